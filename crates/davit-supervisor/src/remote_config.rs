//! Decides what becomes of a config from the server.
//!
//! A config counts only once the agent has passed a trial on it. Until then the state names the previous config's
//! folder, so neither a rollback nor the recovery from a kill needs a write.

use crate::config_files::OfferedConfig;
use crate::failure::Failure;
use crate::opamp::messages::{ConfigStage, RemoteConfigStatus};
use crate::runner::Runner;
use crate::state::{FailedConfig, OpaqueHash, StoredConfig};

#[derive(Default)]
pub struct RemoteConfigs {
    /// The state's failed config failed in this process. Whatever the cause, this process does not try it again.
    failed_in_this_run: bool,
}

impl RemoteConfigs {
    pub async fn offer(&mut self, runner: &mut Runner, offered: OfferedConfig) {
        let StoredConfig { hash, digest, files } = &offered.stored;
        let state = runner.storage.state();
        if let Some(failed) = &state.failed_config
            && failed.hash == *hash
            && failed.digest == *digest
            && (self.failed_in_this_run || runner.is_blocklisted(&failed.blocklisted_under))
        {
            return report(runner, hash, ConfigStage::Failed, &failed.cause);
        }

        let is_in_force = state.config.as_ref().map_or(files.is_empty(), |applied| applied.digest == *digest);
        if is_in_force {
            return adopt_hash(runner, &offered);
        }

        tracing::info!("applying a config from the server");
        report(runner, hash, ConfigStage::Applying, "");
        match run_trial(runner, &offered).await {
            Ok(()) => {
                tracing::info!("the config is applied");
                runner.report_effective_config();
                report(runner, hash, ConfigStage::Applied, "");
            }
            Err(Failure::Interrupted) => report_stored(runner),
            Err(failure) => {
                self.failed_in_this_run = true;
                record_failure(runner, &offered.stored, &failure);
            }
        }
        prune_or_warn(runner);
    }
}

/// At the start: forgets a config whose files are gone, removes unused ones, and reports what is in force.
pub fn recover(runner: &mut Runner) {
    if let Some(config) = &runner.storage.state().config
        && !runner.configs.folder(config).is_dir()
    {
        tracing::warn!("the config from the server is gone from {}", runner.configs.0.display());
        runner.storage.save_or_warn(|state| state.config = None);
    }
    prune_or_warn(runner);
    report_stored(runner);
}

/// Accepts a config whose content is in force already, perhaps under another hash. The agent is not restarted.
fn adopt_hash(runner: &mut Runner, offered: &OfferedConfig) {
    let state = runner.storage.state();
    let has_hash = state.config.as_ref().is_some_and(|applied| applied.hash == offered.stored.hash);
    if !has_hash || state.failed_config.is_some() {
        if let Err(error) = runner.configs.write(offered) {
            tracing::warn!("{error}");
        }
        runner.storage.save_or_warn(|state| state.apply_config(&offered.stored));
    }
    report(runner, &offered.stored.hash, ConfigStage::Applied, "");
}

/// After a failure the agent runs on the previous config again.
async fn run_trial(runner: &mut Runner, offered: &OfferedConfig) -> Result<(), Failure> {
    runner.configs.write(offered)?;
    runner.run_with(Some(&offered.stored)).await;

    let mut result = runner.agent.run_trial(&runner.shutdown).await;
    if result.is_ok() {
        result = runner.storage.commit(|state| state.apply_config(&offered.stored)).map_err(Failure::Local);
    }
    if result.is_err() {
        runner.restart().await;
    }
    result
}

fn record_failure(runner: &mut Runner, config: &StoredConfig, failure: &Failure) {
    let cause = failure.to_string();
    tracing::warn!("the config is not applied: {cause}");
    let failed = FailedConfig {
        hash: config.hash.clone(),
        digest: config.digest.clone(),
        cause: cause.clone(),
        blocklisted_under: runner.blocklist_key(failure),
    };
    runner.storage.save_or_warn(|state| state.failed_config = Some(failed));
    report(runner, &config.hash, ConfigStage::Failed, &cause);
}

fn prune_or_warn(runner: &Runner) {
    if let Err(error) = runner.configs.prune(runner.storage.state().config.as_ref()) {
        tracing::warn!("{error}");
    }
}

/// Reports what the state says. A server resends its config only if it sees another hash, so a failure that deserves
/// another try is left out.
fn report_stored(runner: &Runner) {
    let state = runner.storage.state();
    let failed = state.failed_config.as_ref().filter(|failed| runner.is_blocklisted(&failed.blocklisted_under));
    match (failed, &state.config) {
        (Some(failed), _) => report(runner, &failed.hash, ConfigStage::Failed, &failed.cause),
        (None, Some(applied)) => report(runner, &applied.hash, ConfigStage::Applied, ""),
        (None, None) => report(runner, &OpaqueHash::default(), ConfigStage::Unset, ""),
    }
}

fn report(runner: &Runner, hash: &OpaqueHash, stage: ConfigStage, cause: &str) {
    let status = RemoteConfigStatus {
        last_remote_config_hash: hash.0.clone(),
        status: stage.into(),
        error_message: cause.to_owned(),
    };
    runner.reporter.update(|report| report.remote_config_status = Some(status));
}
