//! The supervisor's YAML file. It has the shape of the OpenTelemetry Collector supervisor's, with some keys added.
//!
//! A key that davit does not act on gets a warning. Under `agent.package` and `agent.health`, where a misspelling
//! would change what is trusted or when an upgrade is undone, it is an error.

mod agent;
mod expand;
mod package;
mod server;
mod source;
mod values;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::{IoContext, Result, text};
use davit_oci::Digest;
use davit_store::durable;
use serde::{Deserialize, Deserializer};

pub use agent::{Agent, ConfigEntry, Description, Health, TrialLimits};
use expand::{Scope, resolve};
pub use package::{Cosign, Follow, Package};
pub use server::{Capabilities, Server};
use source::SourceFile;
pub use values::{Text, WebUrl};
use values::{optional, or_default};

const DEFAULT_STORAGE: &str = "/var/lib/otelcol/supervisor";

#[derive(Deserialize)]
pub struct Config {
    /// Without a server, upgrades come from `agent.package.follow`.
    #[serde(default, deserialize_with = "shared_server")]
    pub(crate) server: Option<Arc<Server>>,
    #[serde(default, deserialize_with = "or_default")]
    pub(crate) capabilities: Capabilities,
    #[serde(default, deserialize_with = "or_default")]
    pub(crate) storage: Storage,
    #[serde(default, deserialize_with = "or_default")]
    pub(crate) healthcheck: Healthcheck,
    pub(crate) agent: Agent,
    /// The digest of the file's text. An offer that failed is tried again once this has changed.
    #[serde(skip, default = "empty_digest")]
    pub(crate) digest: Digest,
}

fn shared_server<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Arc<Server>>, D::Error> {
    Ok(optional(deserializer)?.map(Arc::new))
}

fn empty_digest() -> Digest {
    Digest::of(b"")
}

#[derive(Deserialize)]
#[serde(default)]
pub struct Storage {
    #[serde(deserialize_with = "storage_path")]
    pub directory: PathBuf,
}

impl Default for Storage {
    fn default() -> Self {
        Self { directory: DEFAULT_STORAGE.into() }
    }
}

fn storage_path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let text = Text::deserialize(deserializer)?;
    let has_state = |dir: &Path| dir.join("state.json").exists() || dir.join("persistent_state.yaml").exists();
    let path = if text.is_empty() { DEFAULT_STORAGE } else { &text };
    Ok(resolve(&Scope::current().base, Path::new(path), has_state))
}

/// The supervisor's own HTTP listener.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Healthcheck {
    /// `HOST:PORT`, or empty for no listener.
    pub endpoint: Text,
}

/// A config, and the keys in its file that nothing read.
struct WithUnknownKeys(Config, Vec<String>);

impl<'de> Deserialize<'de> for WithUnknownKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut unknown_keys = Vec::new();
        let config =
            serde_ignored::deserialize(deserializer, |key| unknown_keys.push(key.to_string().replace(".?", "")))?;
        Ok(Self(config, unknown_keys))
    }
}

fn scope_of(path: &Path) -> Result<Scope> {
    let absolute = std::path::absolute(path).at("find", path)?;
    Ok(Scope { base: durable::parent(&absolute).to_owned(), is_strict: false })
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        let text = text::read(path)?;
        scope_of(path)?.enter(|| {
            let WithUnknownKeys(mut config, unknown_keys) = text::parse_yaml(&text, path.display())?;
            config.digest = Digest::of(text.as_bytes());

            let file = SourceFile { path, text: &text };
            config.validate(&file)?;
            for key in unknown_keys {
                file.warn_ignored(&key, "this key");
            }
            Ok(config)
        })
    }

    /// Reads `storage.directory` alone, so the caller needs none of the variables and files that other keys name.
    pub fn read_storage_directory(path: &Path) -> Result<PathBuf> {
        #[derive(Deserialize)]
        struct OnlyStorage {
            #[serde(default, deserialize_with = "or_default")]
            storage: Storage,
        }

        let config: OnlyStorage = scope_of(path)?.enter(|| text::read_yaml(path))?;
        Ok(config.storage.directory)
    }

    pub(crate) fn takes_upgrades(&self) -> bool {
        self.capabilities.accepts_packages || self.agent.package.follow.is_some()
    }

    fn validate(&mut self, file: &SourceFile<'_>) -> Result<()> {
        self.agent.validate(file)?;
        let follows = self.agent.package.follow.is_some();
        match &self.server {
            Some(_) if follows && self.capabilities.accepts_packages => {
                return Err(file
                    .error("agent.package.follow", "capabilities.accepts_packages is set too")
                    .hint("take upgrades either from the tag or from the server"));
            }
            Some(server) => server.tls.validate(file)?,
            None if follows => self.capabilities = Capabilities::default(),
            None => return Err(file.error("server", "it is missing").hint("set it, or agent.package.follow")),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const SERVER: &str = "server: {endpoint: 'ws://127.0.0.1:1'}\n";

    fn read(text: &str) -> Result<Config> {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("args.yaml"), "[-v, 007]").unwrap();
        std::fs::write(dir.path().join("s.yaml"), text).unwrap();
        Config::read(&dir.path().join("s.yaml"))
    }

    #[test]
    fn a_value_of_any_kind_may_be_a_reference() {
        let config = read(&format!(
            "{SERVER}capabilities: {{accepts_remote_config: '${{env:NOT_SET:-true}}', reports_health: '${{NOT_SET}}'}}\n\
             agent:\n  executable: a\n  args: ${{file:args.yaml}}\n  stop_timeout: ${{NOT_SET:-3s}}\n  \
             opamp_server_port: ${{NOT_SET:-4320}}\n  env: {{EMPTY: , UNSET: '${{NOT_SET}}'}}\n"
        ))
        .unwrap();
        assert!(config.capabilities.accepts_remote_config && config.capabilities.reports_health.is_none());
        assert_eq!(config.agent.args.iter().map(|arg| &**arg).collect::<Vec<_>>(), ["-v", "007"]);
        assert_eq!((config.agent.stop_timeout(), config.agent.opamp_server_port), (Duration::from_secs(3), 4320));
        assert!(config.agent.environment().values().all(String::is_empty));
    }

    #[test]
    fn an_empty_value_counts_as_absent() {
        let config = read(
            "server:\n  endpoint: ws://127.0.0.1:1\n  polling_interval:\n  headers: {a: }\n  tls: {ca_file: '', key_pem: }\n\
             capabilities: {accepts_remote_config: }\nstorage: {directory: }\nhealthcheck:\n\
             agent: {executable: a, opamp_server_port: , config_apply_timeout: , instance_id: ''}\n",
        )
        .unwrap();
        assert_eq!(config.storage.directory, Path::new(DEFAULT_STORAGE));
        assert!(config.server.unwrap().tls.load().unwrap() == davit_remote::CustomTls::default());
    }

    #[test]
    fn an_unset_variable_turns_no_check_off() {
        for agent in [
            "package: {verifier: {cosign: {github_workflow_repository: '${NOT_SET}'}}}",
            "signature: {github_workflow_repository: '${NOT_SET}'}",
            "package: {refuse_downgrade: '${NOT_SET}'}",
            "version_args: ['${NOT_SET}']",
        ] {
            let error = read(&format!("{SERVER}agent: {{executable: a, {agent}}}")).err().unwrap();
            assert!(error.to_string().contains("NOT_SET is not set"), "{error}");
        }
    }

    #[test]
    fn keys_that_contradict_each_other_are_refused() {
        let follow = "agent: {executable: a, package: {follow: {reference: 'localhost/a:stable'}}}";
        assert!(read(follow).is_ok());
        for (text, cause) in [
            ("agent: {executable: a}".to_owned(), "server: it is missing"),
            (format!("{SERVER}capabilities: {{accepts_packages: true}}\n{follow}"), "accepts_packages is set too"),
            (follow.replace(":stable", &format!("@sha256:{}", "a".repeat(64))), "a tag in a registry"),
            (format!("{SERVER}agent: {{executable: a, instance_id: seven}}"), "it must be a UUID"),
            (
                format!(
                    "{}, tls: {{min_version: 1.3, max_version: 1.2}}}}\n{follow}",
                    SERVER.trim_end_matches(['}', '\n'])
                ),
                "not below",
            ),
        ] {
            let error = read(&text).err().unwrap();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }

    #[test]
    fn config_apply_timeout_limits_only_the_trial_of_a_config() {
        let agent = read(&format!("{SERVER}agent: {{executable: a, config_apply_timeout: 4s}}")).unwrap().agent;
        let seconds = |limits: TrialLimits| [limits.stable_for.as_secs(), limits.start_timeout.as_secs()];
        assert_eq!([seconds(agent.config_trial()), seconds(agent.upgrade_trial())], [[4, 4], [10, 30]]);
    }
}
