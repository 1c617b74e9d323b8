//! Runs the version and the config that are in force, and reports them. Upgrades and configs both act through this.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use davit_oci::Digest;
use tokio::sync::watch;

use crate::agent::{Agent, ConfigNeed, Launch, Plan, run_to_end};
use crate::blocklist::Circumstances;
use crate::collector::extension::ExtensionReport;
use crate::collector::extension_list::files_in_args;
use crate::command_line::{CommandLine, ConfigPaths, Setup};
use crate::config::Config;
use crate::description;
use crate::effective_config::EffectiveConfigs;
use crate::failure::Failure;
use crate::opamp::Reporter;
use crate::opamp::messages::ConnectionSettingsOffers;
use crate::shutdown::Shutdown;
use crate::state::StoredConfig;
use crate::storage::Storage;

/// A collector checks a config in well under a second, once its executable is in memory.
const VALIDATE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Runner {
    pub config: Arc<Config>,
    pub storage: Storage,
    pub command_line: CommandLine,
    pub agent: Agent,
    pub reporter: Reporter,
    pub shutdown: Shutdown,
    pub extension: watch::Receiver<ExtensionReport>,
    pub effective_configs: EffectiveConfigs,
    /// The version of an agent that no offer has installed.
    pub local_version: String,
    /// The digest of the supervisor's file and of the trust settings.
    pub settings: Digest,
    /// The digest of the last config that the server offered to this process.
    pub offered_config: Option<Digest>,
    pub own_telemetry: Option<ConnectionSettingsOffers>,
    pub uses_fallback: bool,
    /// What the agent was last started or reloaded with.
    pub running_paths: ConfigPaths,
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

    pub fn setup_in_force(&self) -> Setup {
        Setup {
            remote: self.applied_config().cloned(),
            own_telemetry: self.own_telemetry.clone(),
            uses_fallback: self.uses_fallback,
        }
    }

    /// The setup in force, with another config from the server.
    pub fn setup_with(&self, remote: &StoredConfig) -> Setup {
        Setup { remote: Some(remote.clone()), uses_fallback: false, ..self.setup_in_force() }
    }

    /// Restarts the agent on the setup in force, unless the supervisor is about to end. It cannot fail: on a full disk
    /// the agent runs without the files that the supervisor would add.
    pub async fn restart(&mut self) {
        if self.shutdown.is_requested() {
            return;
        }
        let setup = self.setup_in_force();
        let mut paths = self.prepare(&setup).await.unwrap_or_else(|failure| {
            tracing::warn!("{failure}; running the agent on its own config files alone");
            self.command_line.plain_paths(&setup)
        });
        self.agent.stop().await;
        self.link_or_warn(&mut paths);
        self.agent.run(self.plan(&setup, &paths)).await;
        self.running_paths = paths;
        self.report_in_force();
    }

    /// Writes what the agent needs for this setup. The running agent is not affected.
    pub async fn prepare(&mut self, setup: &Setup) -> Result<ConfigPaths, Failure> {
        Ok(self.command_line.prepare(setup, self.storage.state().instance_uid).await?)
    }

    /// Moves the agent to a prepared setup: by SIGHUP if `may_reload` and the agent can, and else by a restart.
    pub async fn switch_to(&mut self, setup: &Setup, mut paths: ConfigPaths, may_reload: bool) {
        self.link_or_warn(&mut paths);
        let plan = self.plan(setup, &paths);
        self.running_paths = paths;
        let wants_reload = may_reload && self.config.agent.use_hup_config_reload;
        if !(wants_reload && self.agent.reload(&plan).await) {
            self.agent.run(plan).await;
        }
    }

    /// Has the agent read its files again, without ever restarting it.
    pub async fn reload_local_files(&mut self) -> Result<(), Failure> {
        let setup = self.setup_in_force();
        let mut paths = self.prepare(&setup).await?;
        self.validate(&paths, None).await?;
        self.link_or_warn(&mut paths);
        let plan = self.plan(&setup, &paths);
        if self.agent.reload(&plan).await {
            self.running_paths = paths;
            self.report_in_force();
        }
        Ok(())
    }

    /// Without links the agent still runs, and its next config restarts it.
    fn link_or_warn(&self, paths: &mut ConfigPaths) {
        if self.config.agent.use_hup_config_reload
            && let Err(error) = self.command_line.use_links(paths)
        {
            tracing::warn!("{error}");
        }
    }

    fn plan(&self, setup: &Setup, paths: &ConfigPaths) -> Plan {
        Plan {
            launches: self.command_line.launches(paths),
            has_extension: paths.has_extension,
            config_need: self.config_need(setup, paths),
        }
    }

    fn config_need(&self, setup: &Setup, paths: &ConfigPaths) -> ConfigNeed {
        let has_config = setup.uses_fallback || setup.remote.as_ref().is_some_and(|remote| !remote.files.is_empty());
        if has_config || !self.config.capabilities.accepts_remote_config {
            return ConfigNeed::None;
        }
        let was_withdrawn = setup.remote.is_some() && paths.files.is_empty();
        match self.config.agent.requires_config {
            Some(false) => ConfigNeed::None,
            Some(true) => ConfigNeed::Certain,
            None if was_withdrawn || paths.is_idle => ConfigNeed::Likely,
            None => ConfigNeed::Possible,
        }
    }

    /// Whether the agent does no work until the server sends a config. It may take a second to tell.
    pub async fn awaits_config(&mut self) -> bool {
        self.agent.awaits_config().await || self.running_paths.is_idle
    }

    /// With `validate_config`, has the agent check a prepared setup. `program` stands in for its executable.
    pub async fn validate(&self, paths: &ConfigPaths, program: Option<&Path>) -> Result<(), Failure> {
        let launches = self.command_line.launches(paths);
        let Some(launch) = launches.first().filter(|_| self.config.agent.validate_config && !paths.files.is_empty())
        else {
            return Ok(());
        };
        let check = Launch {
            program: program.map_or_else(|| launch.program.clone(), Path::to_owned),
            args: [&["validate".to_owned()], &launch.args[..]].concat(),
            ..launch.clone()
        };
        let output = tokio::select! {
            biased;
            () = self.shutdown.requested() => return Err(Failure::Interrupted),
            output = run_to_end(&check, VALIDATE_TIMEOUT) => output.map_err(Failure::of_agent)?,
        };
        match output.failure() {
            _ if self.shutdown.is_requested() => Err(Failure::Interrupted),
            Some(cause) => Err(Failure::Trial(format!("the config is not valid: `validate` {cause}"))),
            None => Ok(()),
        }
    }

    /// Reports the version and the config in force, which the agent must be running on, and removes the generated
    /// files of any other.
    pub fn report_in_force(&mut self) {
        self.report_agent();
        if let Err(error) = self.command_line.generated.prune(&self.running_paths.generated) {
            tracing::warn!("{error}");
        }
    }

    /// Reports what the agent is and what it runs on, with what its OpAMP extension has said.
    pub fn report_agent(&mut self) {
        let extension = self.extension.borrow_and_update().clone();
        let program = self.command_line.commands.first().and_then(|command| command.program.file_name());
        let name = program.unwrap_or_default().to_string_lossy();
        let state = self.storage.state();
        let configured = &self.config.agent.description;
        let description =
            description::describe(configured, extension.description, &name, self.version(), state.instance_uid);

        let is_sent = self.config.server.is_some() && self.config.capabilities.reports_effective_config != Some(false);
        let files = self.command_line.source_files(&self.setup_in_force());
        let effective_config = is_sent.then(|| self.effective_configs.build(files, extension.effective_config));

        self.reporter.update(|report| {
            report.description = Some(description);
            report.effective_config = effective_config;
            report.available_components = extension.components;
        });
        self.reporter.update_local(|status| {
            status.instance_uid = state.instance_uid.to_string();
            let previous = state.previous.as_ref().filter(|_| self.config.agent.package.keeps_previous());
            status.previous_version = previous.map(|previous| previous.offer.version.clone());
        });
    }

    pub fn circumstances(&self) -> Circumstances<'_> {
        let agent = &self.config.agent;
        let mut local_files: Vec<PathBuf> = agent.local_files().cloned().collect();
        let args: Vec<String> = agent.args.iter().map(|arg| arg.0.clone()).collect();
        local_files.extend(files_in_args(&args, agent.config_flag().unwrap_or("--config")));

        // Hashing an executable takes too long to be done this often.
        let describe = |command: &Launch| {
            let stamp = std::fs::metadata(&command.program)
                .ok()
                .map(|file| [file.size().cast_signed(), file.mtime(), file.mtime_nsec()]);
            format!("{} {:?} {stamp:?}", command.program.display(), command.args)
        };
        let state = self.storage.state();
        let installed = state.installed.as_ref().map(|installed| installed.digest.to_string());
        let stored_config = state
            .failed_config
            .as_ref()
            .map(|failed| &failed.digest)
            .or(state.config.as_ref().map(|config| &config.digest));
        Circumstances {
            settings: &self.settings,
            local_files,
            executable: self.command_line.commands.iter().map(describe).chain(installed).collect(),
            wanted_config: self.offered_config.as_ref().or(stored_config),
            failed_upgrade: state.failed_upgrade.as_ref().map(|failed| &failed.offer.fingerprint),
        }
    }
}
