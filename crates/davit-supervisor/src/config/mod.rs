//! The supervisor's YAML file. It has the shape of the OpenTelemetry Collector supervisor's, with some keys added.
//!
//! A key that davit does not act on gets a warning. Under `agent.package` and `agent.health`, where a misspelling
//! would change what is trusted or when an upgrade is undone, it is an error.

mod package;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use davit_base::text::{self, Syntax::Yaml};
use davit_base::units::{HumanDuration, Size};
use davit_base::{Error, IoContext, Result};
use davit_oci::Digest;
use davit_packages::Id;
use davit_remote::TlsFiles;
use davit_store::durable;
use serde::{Deserialize, Deserializer};

use crate::opamp::messages::agent_can;
pub use package::{Cosign, Package};
use values::{Address, ConfigPath, Interval, Text, Values, or_default};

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
    /// Of the file's text. An offer that failed is tried again once this has changed.
    #[serde(skip, default = "nothing")]
    pub(crate) digest: Digest,
}

fn nothing() -> Digest {
    Digest::of(b"")
}

#[derive(Deserialize)]
pub struct Server {
    pub endpoint: Address<true>,
    #[serde(default, deserialize_with = "or_default")]
    pub headers: BTreeMap<String, Values>,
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
        let path = |place: &Option<ConfigPath>| place.clone().map(|place| place.0);
        TlsFiles { ca_file: path(&self.ca_file), cert_file: path(&self.cert_file), key_file: path(&self.key_file) }
    }
}

/// What is accepted is off unless set; what is reported is on unless set.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Capabilities {
    #[serde(alias = "accepts_package_available")]
    pub accepts_packages: bool,
    pub accepts_remote_config: bool,
    accepts_restart_command: bool,
    reports_effective_config: Option<bool>,
    reports_health: Option<bool>,
    reports_heartbeat: Option<bool>,
    reports_remote_config: Option<bool>,
}

impl Capabilities {
    pub fn bits(&self) -> u64 {
        let chosen = [
            (true, agent_can::REPORT_STATUS),
            (self.accepts_packages, agent_can::ACCEPT_PACKAGES | agent_can::REPORT_PACKAGE_STATUSES),
            (self.accepts_remote_config, agent_can::ACCEPT_REMOTE_CONFIG),
            (self.accepts_restart_command, agent_can::ACCEPT_RESTART),
            (self.reports_effective_config.unwrap_or(true), agent_can::REPORT_EFFECTIVE_CONFIG),
            (self.reports_health.unwrap_or(true), agent_can::REPORT_HEALTH),
            (self.reports_heartbeat.unwrap_or(true), agent_can::REPORT_HEARTBEAT),
            (self.reports_remote_config.unwrap_or(self.accepts_remote_config), agent_can::REPORT_REMOTE_CONFIG),
        ];
        chosen.into_iter().filter_map(|(on, bits)| on.then_some(bits)).sum()
    }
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
    pub url: Option<Address<false>>,
    pub stable_for: HumanDuration,
    start_timeout: Option<HumanDuration>,
    pub interval: Interval,
}

impl Default for Health {
    fn default() -> Self {
        let (stable_for, interval) = (HumanDuration(Duration::from_secs(10)), Interval(Duration::from_secs(5)));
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
struct Noting(Config, Vec<String>);

impl<'de> Deserialize<'de> for Noting {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let mut unread = Vec::new();
        let config = serde_ignored::deserialize(from, |key| unread.push(key.to_string().replace(".?", "")))?;
        Ok(Self(config, unread))
    }
}

/// The file as it was written, for messages that name a line. A key has dots between its parts.
struct Written<'a> {
    path: &'a Path,
    text: &'a str,
}

impl Written<'_> {
    fn place(&self, key: &str) -> String {
        Yaml.place(self.text, self.path.display(), &Vec::from_iter(key.split('.')))
    }

    fn mistake(&self, key: &str, cause: impl std::fmt::Display) -> Error {
        Error::usage(cause).context(self.place(key))
    }

    fn idle(&self, key: &str, what: &str) {
        tracing::warn!("{}: davit does not act on {what}", self.place(key));
    }
}

impl Config {
    /// Relative paths in the file start at its folder.
    pub fn read(path: &Path) -> Result<Self> {
        let text = text::read(path)?;
        let Noting(mut config, unread) = text::parse_yaml(&text, path.display())?;
        config.digest = Digest::of(text.as_bytes());
        let file = Written { path, text: &text };
        config.settle(&file)?;
        unread.iter().for_each(|key| file.idle(key, "this key"));
        config.anchor(durable::parent(&std::path::absolute(path).at("find", path)?));
        Ok(config)
    }

    /// Checks the keys against each other.
    fn settle(&mut self, file: &Written<'_>) -> Result<()> {
        let agent = &mut self.agent;
        let is_typed = match (&agent.executable, &agent.agent_type) {
            (None, None) => {
                return Err(file.mistake("agent.executable", "it is missing").hint("set it, or agent.type"));
            }
            (Some(_), Some(_)) => return Err(file.mistake("agent.type", "agent.executable is set too")),
            (_, agent_type) => agent_type.is_some(),
        };
        for (is_idle, key, what) in [
            (!is_typed && !agent.variables.is_empty(), "agent.variables", "it without agent.type"),
            (!is_typed && agent.id.is_some(), "agent.id", "it without agent.type"),
            (is_typed && !agent.version_args.is_empty(), "agent.version_args", "it beside agent.type"),
            (!agent.passthrough_logs, "agent.passthrough_logs", "`false`"),
        ] {
            if is_idle {
                file.idle(key, what);
            }
        }
        for made_by_peer in ["$OPAMP_EXTENSION_CONFIG", "$OWN_TELEMETRY_CONFIG"] {
            if agent.config_files.extract_if(.., |place| place.0 == Path::new(made_by_peer)).count() > 0 {
                file.idle("agent.config_files", made_by_peer);
            }
        }
        agent.package.settle(agent.signature.take(), file)
    }

    fn anchor(&mut self, base: &Path) {
        let (Tls { ca_file, cert_file, key_file }, agent) = (&mut self.server.tls, &mut self.agent);
        let single = [ca_file, cert_file, key_file, &mut agent.executable].into_iter().flatten();
        let local = agent.config_files.iter_mut().filter(|file| file.0 != Path::new(REMOTE_CONFIG));
        for place in single.chain(local).chain([&mut self.storage.directory]) {
            place.0 = base.join(&place.0).components().collect::<PathBuf>();
        }
        agent.agent_type.iter_mut().for_each(|file| anchor_unless_url(file, base));
        agent.package.anchor(base);
    }
}

fn anchor_unless_url(file: &mut Text, base: &Path) {
    if !file.contains("://") {
        file.0 = base.join(&file.0).to_string_lossy().into_owned();
    }
}
