//! Decides what becomes of a config from the server.
//!
//! A config counts only once the agent has passed a trial on it. Until then the state names the previous config's
//! folder, so neither a rollback nor the recovery from a kill needs a write.

use davit_base::retry::Backoff;
use tokio::time::Instant;

use crate::blocklist::Subject;
use crate::command_line::Setup;
use crate::config_store::OfferedConfig;
use crate::failure::{Failure, retry_backoff};
use crate::opamp::messages::{ConfigStage, RemoteConfigStatus};
use crate::runner::Runner;
use crate::state::{FailedConfig, OpaqueHash, StoredConfig};

pub struct RemoteConfigs {
    /// The server's latest config, while it is not in force. One that failed is kept for its next try.
    wanted: Option<OfferedConfig>,
    /// The wanted config came with an upgrade, and is tried when that is ready.
    pub waits_for_upgrade: bool,
    /// When a config that failed through no fault of its own may be tried again.
    retry_at: Instant,
    backoff: Backoff,
}

impl RemoteConfigs {
    pub fn new() -> Self {
        Self { wanted: None, waits_for_upgrade: false, retry_at: Instant::now(), backoff: retry_backoff() }
    }

    /// Takes note of the server's latest config. [`RemoteConfigs::apply_if_due`] tries it.
    pub fn offer(&mut self, runner: &mut Runner, offered: OfferedConfig) {
        let StoredConfig { hash, digest, files } = &offered.stored;
        runner.offered_config = Some(digest.clone());
        let state = runner.storage.state();
        if state.config.as_ref().map_or(files.is_empty(), |applied| applied.digest == *digest) {
            self.wanted = None;
            return adopt_hash(runner, &offered);
        }

        let is_repeat =
            self.wanted.as_ref().is_some_and(|wanted| wanted.stored.hash == *hash && wanted.stored.digest == *digest);
        if !is_repeat {
            self.retry_at = Instant::now();
            self.backoff.reset();
            match state.failure_of_config(&offered.stored) {
                Some(failed) if runner.circumstances().blocks_config(&failed.blocklisted_under) => {
                    report(runner, hash, ConfigStage::Failed, &failed.cause);
                }
                _ => report(runner, hash, ConfigStage::Applying, ""),
            }
            self.wanted = Some(offered);
        }
    }

    pub fn wanted(&self) -> Option<&OfferedConfig> {
        self.wanted.as_ref()
    }

    /// Tries the wanted config, unless it is blocklisted or has to wait. Returns whether there was a trial.
    pub async fn apply_if_due(&mut self, runner: &mut Runner) -> bool {
        let Some(wanted) = self.wanted.clone() else {
            // After a restart the content of a failed config is gone, so the server must be made to send it again.
            if runner.storage.state().failed_config.is_some() {
                report_stored(runner);
            }
            return false;
        };
        let failed = runner.storage.state().failure_of_config(&wanted.stored);
        let is_blocklisted =
            failed.is_some_and(|failed| runner.circumstances().blocks_config(&failed.blocklisted_under));
        if is_blocklisted || self.waits_for_upgrade || Instant::now() < self.retry_at {
            return false;
        }

        tracing::info!("applying a config from the server");
        report(runner, &wanted.stored.hash, ConfigStage::Applying, "");
        let result = apply(runner, &wanted).await;
        self.conclude(runner, Subject::Config, result);
        true
    }

    /// Records and reports how the wanted config's trial ended.
    pub fn conclude(&mut self, runner: &mut Runner, subject: Subject, result: Result<(), Failure>) {
        let Some(wanted) = self.wanted.take() else { return };
        match result {
            Ok(()) => {
                tracing::info!("the config is applied");
                runner.report_in_force();
                report(runner, &wanted.stored.hash, ConfigStage::Applied, "");
            }
            Err(Failure::Interrupted) => report_stored(runner),
            Err(failure) => {
                if !record_failure(runner, &wanted.stored, subject, &failure) {
                    self.retry_at = Instant::now() + self.backoff.delay();
                }
                self.wanted = Some(wanted);
            }
        }
        prune_or_warn(runner);
    }
}

/// At the start: forgets a config whose files are gone, removes unused ones, and reports what is in force.
pub fn recover(runner: &mut Runner) {
    let configs = &runner.command_line.configs;
    if let Some(config) = &runner.storage.state().config
        && configs.is_lost(config)
    {
        tracing::warn!("the config from the server is gone from {}", configs.0.display());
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
        if let Err(error) = runner.command_line.configs.write(offered) {
            tracing::warn!("{error}");
        }
        runner.storage.save_or_warn(|state| state.apply_config(&offered.stored));
    }
    report(runner, &offered.stored.hash, ConfigStage::Applied, "");
}

async fn apply(runner: &mut Runner, offered: &OfferedConfig) -> Result<(), Failure> {
    runner.command_line.configs.write(offered)?;
    let commit = |runner: &mut Runner| {
        runner.storage.commit(|state| state.apply_config(&offered.stored))?;
        runner.uses_fallback = false;
        Ok(())
    };
    if !offered.stored.files.is_empty() {
        return try_setup(runner, &runner.setup_with(&offered.stored), commit).await;
    }

    // An empty config withdraws the last one. There is nothing to go back to, so it cannot fail a trial: an agent that
    // cannot run on what is left stays stopped. The agent is watched so that the server learns which it is.
    commit(runner)?;
    runner.restart().await;
    if runner.agent.run_trial(runner.config.agent.config_trial(), &runner.shutdown).await.is_err() {
        runner.agent.resume();
    }
    Ok(())
}

/// Puts the agent on trial with another setup, and calls `commit` if it passes. After a failure the agent runs on the
/// setup in force.
pub async fn try_setup(
    runner: &mut Runner,
    setup: &Setup,
    commit: impl FnOnce(&mut Runner) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let paths = runner.prepare(setup).await?;
    runner.validate(&paths, None).await?;
    runner.switch_to(setup, paths, true).await;

    let verdict = runner.agent.run_trial(runner.config.agent.config_trial(), &runner.shutdown).await;
    let result = verdict.and_then(|()| commit(runner));
    if result.is_err() {
        runner.restart().await;
    }
    result
}

/// Returns whether the config is now blocklisted.
fn record_failure(runner: &mut Runner, config: &StoredConfig, subject: Subject, failure: &Failure) -> bool {
    let cause = failure.to_string();
    tracing::warn!("the config is not applied: {cause}");
    let blocklisted_under = runner.circumstances().key(subject, failure);
    let is_blocklisted = blocklisted_under.is_some();
    let failed = FailedConfig {
        hash: config.hash.clone(),
        digest: config.digest.clone(),
        cause: cause.clone(),
        blocklisted_under,
    };
    runner.storage.save_or_warn(|state| state.failed_config = Some(failed));
    report(runner, &config.hash, ConfigStage::Failed, &cause);
    is_blocklisted
}

pub fn prune_or_warn(runner: &Runner) {
    if let Err(error) = runner.command_line.configs.prune(runner.storage.state().config.as_ref()) {
        tracing::warn!("{error}");
    }
}

/// Reports what the state says. A server resends its config only if it sees another hash, so a failure that deserves
/// another try is left out.
fn report_stored(runner: &Runner) {
    let state = runner.storage.state();
    let failed =
        state.failed_config.as_ref().filter(|failed| runner.circumstances().blocks_config(&failed.blocklisted_under));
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
