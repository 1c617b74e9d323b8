//! Runs the version and the config that are in force, and reports them. Upgrades and configs both act through this.

use std::sync::Arc;

use davit_base::text;
use davit_oci::Digest;

use crate::agent::{Agent, Launch};
use crate::config::Config;
use crate::config_files::ConfigStore;
use crate::description;
use crate::failure::Failure;
use crate::opamp::Reporter;
use crate::opamp::messages::{ConfigFile, ConfigMap, EffectiveConfig};
use crate::shutdown::Shutdown;
use crate::state::StoredConfig;
use crate::storage::Storage;

/// Tells an agent that takes no config flag where the server's files are.
const CONFIG_FOLDER_VARIABLE: &str = "DAVIT_REMOTE_CONFIG_DIR";

pub struct Runner {
    pub config: Arc<Config>,
    pub storage: Storage,
    pub configs: ConfigStore,
    pub agent: Agent,
    pub reporter: Reporter,
    pub shutdown: Shutdown,
    /// The agent's own commands, before the supervisor's file and the server add to them.
    pub commands: Vec<Launch>,
    /// The version of an agent that no offer has installed.
    pub local_version: String,
    /// The digest of the supervisor's file and of the trust settings.
    pub settings: Digest,
}

impl Runner {
    /// The agent's version, or an empty string if it is unknown.
    pub fn version(&self) -> &str {
        match &self.storage.state().installed {
            Some(installed) => &installed.offer.version,
            None => &self.local_version,
        }
    }

    /// The server's config that is in force. Turning the capability off takes it out of force.
    pub fn applied_config(&self) -> Option<&StoredConfig> {
        self.storage.state().config.as_ref().filter(|_| self.config.capabilities.accepts_remote_config)
    }

    /// Restarts the agent on the config in force, unless the supervisor is about to end.
    pub async fn restart(&mut self) {
        if !self.shutdown.is_requested() {
            self.report_effective_config();
            let applied = self.applied_config().cloned();
            self.run_with(applied.as_ref()).await;
        }
    }

    /// Restarts the agent on this config from the server.
    pub async fn run_with(&mut self, remote: Option<&StoredConfig>) {
        self.agent.run(self.launches(remote)).await;
    }

    fn launches(&self, remote: Option<&StoredConfig>) -> Vec<Launch> {
        let agent = &self.config.agent;
        let mut launches = self.commands.clone();
        if let Some(first) = launches.first_mut() {
            first.args.extend(agent.args.iter().map(|arg| arg.0.clone()));
            if let Some(flag) = agent.config_flag() {
                for file in self.configs.agent_files(&agent.config_files, remote) {
                    first.args.extend([flag.to_owned(), file.path.to_string_lossy().into_owned()]);
                }
            }
        }
        for launch in &mut launches {
            launch.env.extend(agent.environment());
            if let Some(remote) = remote {
                let folder = self.configs.folder(remote).to_string_lossy().into_owned();
                launch.env.insert(CONFIG_FOLDER_VARIABLE.to_owned(), folder);
            }
        }
        launches
    }

    pub fn report_description(&self) {
        let program = self.commands.first().and_then(|command| command.program.file_name());
        let name = program.unwrap_or_default().to_string_lossy();
        let uid = self.storage.state().instance_uid;
        let description = description::describe(&self.config.agent.description, &name, self.version(), uid);
        self.reporter.update(|report| report.description = Some(description));
    }

    /// Reports the config files in force, as they are on disk now.
    pub fn report_effective_config(&self) {
        let mut config = ConfigMap::default();
        for file in self.configs.agent_files(&self.config.agent.config_files, self.applied_config()) {
            match text::read_bytes(&file.path) {
                Ok(body) => {
                    config.files.insert(file.name, ConfigFile { body, content_type: file.content_type });
                }
                Err(error) => tracing::warn!("{error}"),
            }
        }
        let effective = Arc::new(EffectiveConfig { config: Some(config) });
        self.reporter.update(|report| report.effective_config = Some(effective));
    }

    /// The digest to store with a failure so that its offer is not tried again, or `None` if the offer is not at fault.
    pub fn blocklist_key(&self, failure: &Failure) -> Option<Digest> {
        match failure {
            Failure::Rejected(_) | Failure::Trial(_) => Some(self.settings.clone()),
            Failure::Network(_) | Failure::Unavailable(_) | Failure::Local(_) | Failure::Interrupted => None,
        }
    }

    /// Whether a stored [`Runner::blocklist_key`] still holds. New settings may have removed the cause.
    pub fn is_blocklisted(&self, key: &Option<Digest>) -> bool {
        key.as_ref() == Some(&self.settings)
    }
}
