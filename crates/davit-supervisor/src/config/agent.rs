//! `agent`: what to run, on which config files, and how to tell that it is healthy.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use davit_base::units::HumanDuration;
use davit_base::{Id, Result};
use serde::{Deserialize, Deserializer};
use uuid::Uuid;

use super::expand::Scope;
use super::package::{Cosign, Package};
use super::source::SourceFile;
use super::values::{
    ConfigPath, Interval, Text, WebUrl, optional, optional_id, optional_path, optional_url, or_default,
    resolve_unless_url, strict,
};

const DEFAULT_STOP_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_STABLE_FOR: Duration = Duration::from_secs(10);
const DEFAULT_PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// The default of the collector's supervisor.
const DEFAULT_BOOTSTRAP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Agent {
    /// Exactly one of this and `agent_type` is set.
    #[serde(deserialize_with = "optional_path")]
    pub executable: Option<ConfigPath>,
    /// A file, or an `oci://` reference.
    #[serde(rename = "type")]
    pub agent_type: Option<Text>,
    /// The agent id under which `agent_type` is installed; by default its name.
    #[serde(deserialize_with = "optional_id")]
    pub id: Option<Id>,
    #[serde(deserialize_with = "strict")]
    pub variables: BTreeMap<String, Text>,
    #[serde(deserialize_with = "or_default")]
    pub args: Vec<Text>,
    #[serde(deserialize_with = "or_default")]
    env: BTreeMap<String, Text>,
    instance_id: Text,
    #[serde(deserialize_with = "or_default")]
    pub description: Description,
    version: Option<Text>,
    #[serde(deserialize_with = "strict")]
    pub version_args: Vec<Text>,
    #[serde(deserialize_with = "optional")]
    stop_timeout: Option<HumanDuration>,
    #[serde(deserialize_with = "strict")]
    pub health: Health,
    #[serde(deserialize_with = "strict")]
    pub package: Package,
    /// The older place of `package.verifier.cosign`.
    #[serde(deserialize_with = "strict_signature")]
    signature: Option<Cosign>,

    #[serde(deserialize_with = "or_default")]
    pub config_files: Vec<ConfigEntry>,
    config_flag: Option<Text>,
    #[serde(deserialize_with = "or_default")]
    pub startup_fallback_configs: Vec<ConfigPath>,
    /// Whether the agent cannot run before the server has sent a config. Unless it is set, the agent's exit tells.
    #[serde(deserialize_with = "optional")]
    pub requires_config: Option<bool>,
    #[serde(deserialize_with = "optional")]
    config_apply_timeout: Option<Interval>,
    #[serde(deserialize_with = "or_default")]
    pub validate_config: bool,
    #[serde(deserialize_with = "or_default")]
    pub use_hup_config_reload: bool,
    #[serde(deserialize_with = "or_default")]
    pub redact_local_secrets: bool,

    /// Whether the agent has the collector's OpAMP extension. Unless it is set, the executable tells.
    #[serde(deserialize_with = "optional")]
    pub opamp_extension: Option<bool>,
    #[serde(deserialize_with = "or_default")]
    pub opamp_server_port: u16,
    #[serde(deserialize_with = "optional")]
    bootstrap_timeout: Option<Interval>,

    /// Logs are always passed through.
    #[serde(deserialize_with = "optional")]
    passthrough_logs: Option<bool>,
    /// A config that fails is always rolled back.
    #[serde(deserialize_with = "optional")]
    automatic_config_rollback: Option<bool>,
    /// Needs no action, because the kernel ends the agent with its supervisor.
    #[serde(rename = "orphan_detection_interval", deserialize_with = "optional")]
    _orphan_detection_interval: Option<HumanDuration>,
}

fn strict_signature<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Cosign>, D::Error> {
    Scope { is_strict: true, ..Scope::current() }.enter(|| optional(deserializer))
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

    pub fn instance_id(&self) -> Option<Uuid> {
        self.instance_id.parse().ok().filter(|uid: &Uuid| !uid.is_nil())
    }

    /// What goes before each config file on the agent's command line. An agent type states all of its own arguments.
    pub fn config_flag(&self) -> Option<&str> {
        let usual = self.executable.is_some().then_some("--config");
        self.config_flag.as_deref().or(usual).filter(|flag| !flag.is_empty())
    }

    /// The operator's own config files.
    pub fn local_files(&self) -> impl Iterator<Item = &PathBuf> {
        self.config_files.iter().filter_map(|entry| match entry {
            ConfigEntry::File(path) => Some(path),
            _ => None,
        })
    }

    pub fn stop_timeout(&self) -> Duration {
        self.stop_timeout.map_or(DEFAULT_STOP_TIMEOUT, |timeout| timeout.0)
    }

    pub fn bootstrap_timeout(&self) -> Duration {
        self.bootstrap_timeout.map_or(DEFAULT_BOOTSTRAP_TIMEOUT, |timeout| timeout.0)
    }

    pub fn upgrade_trial(&self) -> TrialLimits {
        let stable_for = self.health.stable_for.map_or(DEFAULT_STABLE_FOR, |duration| duration.0);
        // Whoever lengthens `stable_for` has a slow agent, so by default the timeout follows it.
        let default_timeout = stable_for.saturating_mul(3).max(Duration::from_secs(5));
        TrialLimits {
            stable_for,
            start_timeout: self.health.start_timeout.map_or(default_timeout, |timeout| timeout.0),
        }
    }

    pub fn config_trial(&self) -> TrialLimits {
        let Some(Interval(timeout)) = self.config_apply_timeout else { return self.upgrade_trial() };
        let stable_for = self.health.stable_for.map_or(timeout.min(DEFAULT_STABLE_FOR), |duration| duration.0);
        TrialLimits { stable_for, start_timeout: timeout }
    }

    /// Checks the keys against each other.
    pub(super) fn validate(&mut self, file: &SourceFile<'_>) -> Result<()> {
        self.agent_type.take_if(|text| text.is_empty());
        match (&self.executable, &mut self.agent_type) {
            (None, None) => return Err(file.error("agent.executable", "it is missing").hint("set it, or agent.type")),
            (Some(_), Some(_)) => return Err(file.error("agent.type", "agent.executable is set too")),
            (None, Some(agent_type)) => resolve_unless_url(agent_type),
            (Some(_), None) => {}
        }
        if !self.instance_id.is_empty() && self.instance_id().is_none() {
            return Err(file.error("agent.instance_id", "it must be a UUID"));
        }
        if let Some(missing) = self.startup_fallback_configs.iter().find(|path| !path.0.is_file()) {
            return Err(file.error("agent.startup_fallback_configs", format!("{} is not a file", missing.0.display())));
        }

        let is_typed = self.agent_type.is_some();
        let has_no_flag = self.config_flag().is_none();
        for (is_ignored, key, what) in [
            (!is_typed && !self.variables.is_empty(), "agent.variables", "it without agent.type"),
            (!is_typed && self.id.is_some(), "agent.id", "it without agent.type"),
            (is_typed && !self.version_args.is_empty(), "agent.version_args", "it beside agent.type"),
            (is_typed && self.validate_config, "agent.validate_config", "it beside agent.type"),
            (has_no_flag && self.use_hup_config_reload, "agent.use_hup_config_reload", "it without a config flag"),
            (self.passthrough_logs == Some(false), "agent.passthrough_logs", "`false`"),
            (self.automatic_config_rollback == Some(false), "agent.automatic_config_rollback", "`false`"),
        ] {
            if is_ignored {
                file.warn_ignored(key, what);
            }
        }
        self.validate_config &= !is_typed;
        self.use_hup_config_reload &= !has_no_flag;
        self.package.validate(self.signature.take(), file)
    }
}

/// An entry of `config_files`: a file, or the position of files that the supervisor provides.
#[derive(Clone, PartialEq, Eq)]
pub enum ConfigEntry {
    File(PathBuf),
    Remote,
    OpampExtension,
    OwnTelemetry,
}

impl<'de> Deserialize<'de> for ConfigEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match &*Text::deserialize(deserializer)? {
            "" => Err(serde::de::Error::custom("the path is empty")),
            "$REMOTE_CONFIG" => Ok(Self::Remote),
            "$OPAMP_EXTENSION_CONFIG" => Ok(Self::OpampExtension),
            "$OWN_TELEMETRY_CONFIG" => Ok(Self::OwnTelemetry),
            path => Ok(Self::File(ConfigPath::resolve(path).0)),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Description {
    #[serde(deserialize_with = "or_default")]
    pub identifying_attributes: BTreeMap<String, Text>,
    #[serde(deserialize_with = "or_default")]
    pub non_identifying_attributes: BTreeMap<String, Text>,
    /// Passed on to the collector's OpAMP extension.
    #[serde(deserialize_with = "or_default")]
    pub include_resource_attributes: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Health {
    #[serde(deserialize_with = "optional_url")]
    pub url: Option<WebUrl<false>>,
    #[serde(deserialize_with = "optional")]
    stable_for: Option<HumanDuration>,
    #[serde(deserialize_with = "optional")]
    start_timeout: Option<HumanDuration>,
    #[serde(deserialize_with = "optional")]
    interval: Option<Interval>,
}

impl Health {
    pub fn interval(&self) -> Duration {
        self.interval.map_or(DEFAULT_PROBE_INTERVAL, |interval| interval.0)
    }
}

/// What an agent must do to pass a trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrialLimits {
    /// How long it must be healthy without a break.
    pub stable_for: Duration,
    /// How long it may be unhealthy after its start.
    pub start_timeout: Duration,
}
