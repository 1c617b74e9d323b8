//! The supervisor's YAML file. It has the shape of the OpenTelemetry Collector supervisor's, with some keys added.
//!
//! A key that davit does not act on gets a warning. Under `agent.package` and `agent.health`, where a misspelling
//! would change what is trusted or when an upgrade is undone, it is an error.

mod package;
mod source;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use davit_base::text;
use davit_base::units::{HumanDuration, Size};
use davit_base::{IoContext, Result};
use davit_oci::Digest;
use davit_packages::Id;
use davit_remote::TlsFiles;
use davit_store::durable;
use serde::{Deserialize, Deserializer};

pub use package::{Cosign, Package};
use source::SourceFile;
pub use values::{ConfigPath, Text};
use values::{HeaderValues, Interval, WebUrl, or_default, resolve_unless_url};

/// In `config_files`: where the server's files go among the local ones.
pub const REMOTE_CONFIG: &str = "$REMOTE_CONFIG";

#[derive(Deserialize)]
pub struct Config {
    pub(crate) server: Server,
    #[serde(default, deserialize_with = "or_default")]
    pub(crate) capabilities: Capabilities,
    #[serde(default, deserialize_with = "or_default")]
    pub(crate) storage: Storage,
    pub(crate) agent: Agent,
    /// The digest of the file's text. An offer that failed is tried again once this has changed.
    #[serde(skip, default = "empty_digest")]
    pub(crate) digest: Digest,
}

fn empty_digest() -> Digest {
    Digest::of(b"")
}

#[derive(Deserialize)]
pub struct Server {
    pub endpoint: WebUrl<true>,
    #[serde(default, deserialize_with = "or_default")]
    pub headers: BTreeMap<String, HeaderValues>,
    #[serde(default, deserialize_with = "or_default")]
    pub tls: Tls,
    #[serde(default = "half_a_minute")]
    pub polling_interval: Interval,
    #[serde(default = "half_a_minute")]
    pub heartbeat_interval: Interval,
    #[serde(default = "recommended_message_size")]
    pub max_message_size: Size,
}

/// The specification's default for both intervals.
fn half_a_minute() -> Interval {
    Interval(Duration::from_secs(30))
}

fn recommended_message_size() -> Size {
    Size(64 << 20)
}

#[derive(Default, Deserialize)]
pub struct Tls {
    ca_file: Option<ConfigPath>,
    cert_file: Option<ConfigPath>,
    key_file: Option<ConfigPath>,
}

impl Tls {
    pub fn files(&self) -> TlsFiles {
        let path = |path: &Option<ConfigPath>| path.clone().map(|path| path.0);
        TlsFiles { ca_file: path(&self.ca_file), cert_file: path(&self.cert_file), key_file: path(&self.key_file) }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Capabilities {
    #[serde(alias = "accepts_package_available")]
    pub accepts_packages: bool,
    pub accepts_remote_config: bool,
    pub accepts_restart_command: bool,
    pub reports_effective_config: Option<bool>,
    pub reports_health: Option<bool>,
    pub reports_heartbeat: Option<bool>,
    pub reports_remote_config: Option<bool>,
}

#[derive(Deserialize)]
#[serde(default)]
pub struct Storage {
    pub directory: ConfigPath,
}

impl Default for Storage {
    fn default() -> Self {
        Self { directory: ConfigPath("/var/lib/otelcol/supervisor".into()) }
    }
}

#[derive(Deserialize)]
#[serde(default)]
pub struct Agent {
    /// Exactly one of this and `agent_type` is set.
    pub executable: Option<ConfigPath>,
    /// A file, or an `oci://` reference.
    #[serde(rename = "type")]
    pub agent_type: Option<Text>,
    /// The agent id under which `agent_type` is installed; by default its name.
    pub id: Option<Id>,
    #[serde(deserialize_with = "or_default")]
    pub variables: BTreeMap<String, Text>,
    #[serde(deserialize_with = "or_default")]
    pub args: Vec<Text>,
    #[serde(deserialize_with = "or_default")]
    pub env: BTreeMap<String, Text>,
    #[serde(deserialize_with = "or_default")]
    pub config_files: Vec<ConfigPath>,
    config_flag: Option<Text>,
    #[serde(deserialize_with = "or_default")]
    pub description: Description,
    pub version: Option<Text>,
    #[serde(deserialize_with = "or_default")]
    pub version_args: Vec<Text>,
    pub stop_timeout: HumanDuration,
    #[serde(deserialize_with = "or_default")]
    pub health: Health,
    #[serde(deserialize_with = "or_default")]
    pub package: Package,
    /// The older place of `package.verifier.cosign`.
    signature: Option<Cosign>,
    /// Logs are always passed through.
    passthrough_logs: bool,
}

impl Default for Agent {
    fn default() -> Self {
        Self {
            executable: None,
            agent_type: None,
            id: None,
            variables: BTreeMap::new(),
            args: Vec::new(),
            env: BTreeMap::new(),
            config_files: Vec::new(),
            config_flag: None,
            description: Description::default(),
            version: None,
            version_args: Vec::new(),
            stop_timeout: HumanDuration(Duration::from_secs(10)),
            health: Health::default(),
            package: Package::default(),
            signature: None,
            passthrough_logs: true,
        }
    }
}

impl Agent {
    pub fn environment(&self) -> BTreeMap<String, String> {
        self.env.iter().map(|(name, value)| (name.clone(), value.0.clone())).collect()
    }

    /// The version that the file gives for the operator's own executable, or an empty string.
    pub fn stated_version(&self) -> &str {
        let described = self.description.identifying_attributes.get("service.version");
        self.version.as_ref().or(described).map_or("", |version| version)
    }

    /// What goes before each config file on the agent's command line. An agent type says all of its own.
    pub fn config_flag(&self) -> Option<&str> {
        let usual = self.executable.is_some().then_some("--config");
        self.config_flag.as_deref().or(usual).filter(|flag| !flag.is_empty())
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Description {
    #[serde(deserialize_with = "or_default")]
    pub identifying_attributes: BTreeMap<String, Text>,
    #[serde(deserialize_with = "or_default")]
    pub non_identifying_attributes: BTreeMap<String, Text>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Health {
    pub url: Option<WebUrl<false>>,
    pub stable_for: HumanDuration,
    start_timeout: Option<HumanDuration>,
    pub interval: Interval,
}

impl Default for Health {
    fn default() -> Self {
        let stable_for = HumanDuration(Duration::from_secs(10));
        let interval = Interval(Duration::from_secs(5));
        Self { url: None, stable_for, start_timeout: None, interval }
    }
}

impl Health {
    /// Whoever lengthens `stable_for` has a slow agent, so by default this follows it.
    pub fn start_timeout(&self) -> Duration {
        self.start_timeout.map_or((3 * self.stable_for.0).max(Duration::from_secs(5)), |timeout| timeout.0)
    }
}

/// A config, and the keys in its file that nothing read.
struct WithUnknownKeys(Config, Vec<String>);

impl<'de> Deserialize<'de> for WithUnknownKeys {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let mut unknown_keys = Vec::new();
        let config = serde_ignored::deserialize(from, |key| unknown_keys.push(key.to_string().replace(".?", "")))?;
        Ok(Self(config, unknown_keys))
    }
}

impl Config {
    /// Relative paths in the file start at its folder.
    pub fn read(path: &Path) -> Result<Self> {
        let text = text::read(path)?;
        let WithUnknownKeys(mut config, unknown_keys) = text::parse_yaml(&text, path.display())?;
        config.digest = Digest::of(text.as_bytes());
        let file = SourceFile { path, text: &text };
        config.validate(&file)?;
        for key in unknown_keys {
            file.warn_ignored(&key, "this key");
        }
        config.resolve_paths(durable::parent(&std::path::absolute(path).at("find", path)?));
        Ok(config)
    }

    /// Checks the keys against each other.
    fn validate(&mut self, file: &SourceFile<'_>) -> Result<()> {
        let agent = &mut self.agent;
        let is_typed = match (&agent.executable, &agent.agent_type) {
            (None, None) => {
                return Err(file.error("agent.executable", "it is missing").hint("set it, or agent.type"));
            }
            (Some(_), Some(_)) => return Err(file.error("agent.type", "agent.executable is set too")),
            (_, agent_type) => agent_type.is_some(),
        };
        for (is_ignored, key, what) in [
            (!is_typed && !agent.variables.is_empty(), "agent.variables", "it without agent.type"),
            (!is_typed && agent.id.is_some(), "agent.id", "it without agent.type"),
            (is_typed && !agent.version_args.is_empty(), "agent.version_args", "it beside agent.type"),
            (!agent.passthrough_logs, "agent.passthrough_logs", "`false`"),
        ] {
            if is_ignored {
                file.warn_ignored(key, what);
            }
        }
        for placeholder in ["$OPAMP_EXTENSION_CONFIG", "$OWN_TELEMETRY_CONFIG"] {
            if agent.config_files.extract_if(.., |path| path.0 == Path::new(placeholder)).count() > 0 {
                file.warn_ignored("agent.config_files", placeholder);
            }
        }
        agent.package.validate(agent.signature.take(), file)
    }

    fn resolve_paths(&mut self, base: &Path) {
        let Tls { ca_file, cert_file, key_file } = &mut self.server.tls;
        let mut paths = vec![&mut self.storage.directory];
        paths.extend([ca_file, cert_file, key_file, &mut self.agent.executable].into_iter().flatten());
        paths.extend(self.agent.config_files.iter_mut().filter(|file| file.0 != Path::new(REMOTE_CONFIG)));
        for path in paths {
            path.0 = base.join(&path.0).components().collect::<PathBuf>();
        }

        if let Some(agent_type) = &mut self.agent.agent_type {
            resolve_unless_url(agent_type, base);
        }
        self.agent.package.resolve_paths(base);
    }
}
