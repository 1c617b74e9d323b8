//! The switch to a new version, its trial, and the rollback.
//!
//! | Step | After a kill or a power cut here, the next start |
//! |---|---|
//! | The new version is staged, and the old one saved | removes both; nothing has changed |
//! | `trial` is written to the state | finds nothing to undo, and reports the interruption |
//! | The agent is stopped, and the versions are swapped | restores the old one, and reports the interruption |
//! | The new agent fails, and `trial.failure` is written | restores the old one, and reports that failure |
//! | The new agent passes, and `installed` replaces `trial` | runs the new one, and reports it |
//!
//! A config that is tried with the new version is put in force by that same last write.

use std::path::Path;
use std::time::Duration;

use davit_base::{Result, retry::Backoff};
use davit_oci::Digest;
use davit_packages::Staged;

use super::executable::{Executable, Restored};
use super::fetch::Fetcher;
use super::offer::Origin;
use super::staged::{StagedUpgrade, deployment_commands, deployment_digest};
use super::version::{self, Banner};
use crate::collector::detect;
use crate::command_line::{ConfigPaths, Setup};
use crate::failure::Failure;
use crate::runner::Runner;
use crate::state::{Installed, OfferId, OpaqueHash, RollbackTarget, StoredConfig, Trial};

/// A version that takes the whole machine down never gets a verdict. This many interruptions count as a failed trial.
const MAX_INTERRUPTIONS: u32 = 3;
/// The supervisor gives up after this many attempts to restore the old version.
const MAX_RESTORE_ATTEMPTS: u32 = 6;

/// Whether the new version passed its trial.
pub type Verdict = Result<(), Failure>;

pub struct Attempt {
    pub offer: OfferId,
    pub origin: Origin,
    /// A config from the server that is not in force. The new version is tried on it first.
    pub new_config: Option<StoredConfig>,
    /// Whether the new version is tried on the config in force, if it fails on `new_config` or there is none.
    pub or_config_in_force: bool,
}

pub struct Outcome {
    pub upgrade: Verdict,
    /// The offer's version, or the one that the release turned out to have.
    pub version: String,
    /// How the new version fared on the new config, if it got that far.
    pub config: Option<Verdict>,
}

/// The one step that is left once the journal is written.
enum Swap {
    Executable(Executable),
    AgentType(Box<Staged>),
}

/// A config on which the new version is to be tried.
struct Round {
    setup: Setup,
    paths: ConfigPaths,
    is_new_config: bool,
}

/// Tries a staged upgrade, and leaves the version that won running. An error means that the rollback failed.
pub async fn run(runner: &mut Runner, fetcher: &Fetcher, attempt: Attempt, staged: StagedUpgrade) -> Result<Outcome> {
    let had_extension = runner.command_line.has_extension;
    let mut trial = TrialRun { runner, fetcher, attempt, config_verdict: None };
    let upgrade = trial.run(staged).await;
    let TrialRun { runner, config_verdict, attempt, .. } = trial;
    let version = attempt.offer.version;
    let Err(mut failure) = upgrade else { return Ok(Outcome { upgrade, version, config: config_verdict }) };

    runner.command_line.has_extension = had_extension;
    if let Some(mut journal) = runner.storage.state().trial.clone() {
        if let Failure::Trial(cause) = &failure {
            journal.failure = Some(cause.clone());
        }
        runner.storage.save_or_warn(|state| state.trial = Some(journal.clone()));
        runner.agent.stop().await;
        failure = roll_back(runner, fetcher, &journal, failure).await?;
        runner.restart().await;
    }
    Ok(Outcome { upgrade: Err(failure), version, config: config_verdict })
}

struct TrialRun<'a> {
    runner: &'a mut Runner,
    fetcher: &'a Fetcher,
    attempt: Attempt,
    config_verdict: Option<Verdict>,
}

impl TrialRun<'_> {
    /// After a failure, the state has a journal if there is anything to undo.
    async fn run(&mut self, staged: StagedUpgrade) -> Verdict {
        let (digest, old, swap, rounds) = match staged {
            StagedUpgrade::Executable { executable, candidate, old } => {
                let digest = candidate.digest.clone();
                let old_digest = executable.digest_since(old)?;
                executable.commit_candidate(candidate)?;
                let new_path = executable.new_path();
                self.check_version(&new_path).await?;
                if self.attempt.origin.is_release() && digest == old_digest {
                    return self.record_without_restart(digest);
                }

                self.runner.command_line.has_extension =
                    detect::has_opamp_extension(&self.fetcher.config, &new_path).await?;
                let rounds = self.prepare_rounds(Some(&new_path)).await?;
                if executable.has_file_capabilities() {
                    tracing::warn!(
                        "{} has file capabilities, and its successor will have none; grant them to the service instead",
                        executable.0.display()
                    );
                }
                executable.save_old()?;
                let old = RollbackTarget::Executable { path: executable.0.clone(), digest: old_digest };
                (digest, old, Swap::Executable(executable), rounds)
            }
            StagedUpgrade::AgentType(staged) => {
                let deployment = staged.deployment();
                let own_version = deployment.agent_type.as_ref().and_then(|name| name.version.clone());
                if let Some(version) = own_version.filter(|_| !self.attempt.origin.states_version()) {
                    self.attempt.offer.version = version;
                }
                let state = self.fetcher.packages().state(&deployment.agent).await?;
                let old = RollbackTarget::AgentType { agent: deployment.agent.clone(), state: Box::new(state) };
                let digest = deployment_digest(deployment);
                (digest, old, Swap::AgentType(staged), self.prepare_rounds(None).await?)
            }
        };

        let offer = self.attempt.offer.clone();
        let interruptions = self.runner.storage.state().interruptions_of(&offer);
        let journal = Trial { new: Installed { offer, digest }, old, interruptions, failure: None };
        self.runner.storage.commit(|state| state.trial = Some(journal.clone()))?;
        self.switch(&journal, swap, rounds).await
    }

    /// Holds the stated version against the one that the new executable prints, or takes that if none is stated.
    async fn check_version(&mut self, program: &Path) -> Verdict {
        let agent = &self.fetcher.config.agent;
        let is_ordered = agent.package.refuse_downgrade;
        match self.attempt.origin {
            Origin::Server => {
                if let Some(banner) = Banner::query(agent, program).await? {
                    banner.confirm(&self.attempt.offer.version, is_ordered)?;
                }
            }
            Origin::UnversionedRelease => {
                match Banner::query(agent, program).await? {
                    Some(banner) => self.attempt.offer.version = banner.version()?.to_owned(),
                    None if is_ordered => return Err(version::none_signed().into()),
                    None => {}
                }
                if is_ordered {
                    version::refuse_downgrade(&self.attempt.offer.version, self.runner.version())?;
                }
            }
            Origin::VersionedRelease | Origin::Rollback => {}
        }
        Ok(())
    }

    /// A host that starts to follow a tag often runs its release already.
    fn record_without_restart(&mut self, digest: Digest) -> Verdict {
        let installed = Installed { offer: self.attempt.offer.clone(), digest };
        Ok(self.runner.storage.commit(|state| {
            state.installed = Some(installed);
            state.failed_upgrade = None;
        })?)
    }

    /// Writes each config's files and, with `validate_config`, has the new `program` check them while the old one runs.
    async fn prepare_rounds(&mut self, program: Option<&Path>) -> Result<Vec<Round>, Failure> {
        let mut setups = Vec::new();
        if let Some(config) = &self.attempt.new_config {
            setups.push((self.runner.setup_with(config), true));
        }
        if self.attempt.or_config_in_force {
            setups.push((self.runner.setup_in_force(), false));
        }

        let mut rounds = Vec::new();
        let mut last_failure = None;
        for (setup, is_new_config) in setups {
            let paths = self.runner.prepare(&setup).await?;
            match self.runner.validate(&paths, program).await {
                Ok(()) => rounds.push(Round { setup, paths, is_new_config }),
                Err(failure @ Failure::Trial(_)) => {
                    if is_new_config {
                        self.config_verdict = Some(Err(failure.clone()));
                    }
                    last_failure = Some(failure);
                }
                Err(failure) => return Err(failure),
            }
        }
        match last_failure {
            Some(failure) if rounds.is_empty() => Err(failure),
            _ => Ok(rounds),
        }
    }

    async fn switch(&mut self, journal: &Trial, swap: Swap, rounds: Vec<Round>) -> Verdict {
        tracing::info!("switching to {}", journal.new.offer.version);
        let mut unsynced = None;
        match swap {
            Swap::Executable(executable) => {
                self.runner.agent.stop().await;
                executable.swap()?;
                unsynced = Some(executable);
            }
            // Each version has its own folder, so the old one can run until the new one starts.
            Swap::AgentType(staged) => {
                self.runner.command_line.commands = deployment_commands(&staged.switch().await?.deployment)
            }
        }

        let mut verdict = Err(Failure::Interrupted);
        for round in rounds {
            self.runner.switch_to(&round.setup, round.paths, false).await;
            if let Some(executable) = unsynced.take() {
                executable.fsync_folder()?;
            }
            verdict =
                self.runner.agent.run_trial(self.fetcher.config.agent.upgrade_trial(), &self.runner.shutdown).await;
            if round.is_new_config {
                self.config_verdict = Some(verdict.clone());
            }
            match &verdict {
                Ok(()) => return self.commit(journal, round.is_new_config),
                Err(Failure::Trial(_)) => {}
                Err(_) => break,
            }
        }
        verdict
    }

    fn commit(&mut self, journal: &Trial, with_new_config: bool) -> Verdict {
        let previous = self.replaced_executable(journal).filter(|_| self.fetcher.config.agent.package.keeps_previous());
        let is_rollback = self.attempt.origin == Origin::Rollback;
        let new_config = self.attempt.new_config.as_ref().filter(|_| with_new_config);
        self.runner.storage.commit(|state| {
            let replaced = state.installed.replace(journal.new.clone());
            state.rolled_back = replaced.filter(|_| is_rollback).map(|replaced| replaced.offer.fingerprint);
            state.previous = previous;
            state.trial = None;
            // Going back is no reason to try a later release again that has failed.
            state.failed_upgrade.take_if(|failed| !is_rollback || failed.offer.has_same_content(&journal.new.offer));
            state.followed = None;
            if let Some(config) = new_config {
                state.apply_config(config);
            }
        })?;
        self.runner.uses_fallback &= !with_new_config;
        Ok(())
    }

    fn replaced_executable(&self, journal: &Trial) -> Option<Installed> {
        let RollbackTarget::Executable { digest, .. } = &journal.old else { return None };
        let installed = self.runner.storage.state().installed.clone().filter(|installed| installed.digest == *digest);
        // The operator's own executable came with no offer.
        let offer = OfferId {
            version: self.runner.local_version.clone(),
            hash: OpaqueHash::default(),
            all_packages_hash: OpaqueHash::default(),
            content_hash: OpaqueHash::default(),
            fingerprint: digest.clone(),
        };
        Some(installed.unwrap_or(Installed { offer, digest: digest.clone() }))
    }
}

/// Undoes the upgrade of a journal that an earlier run left open, and returns the failure to report.
pub async fn undo_interrupted(runner: &mut Runner, fetcher: &Fetcher, journal: &Trial) -> Result<Failure> {
    let failure = match &journal.failure {
        Some(cause) => Failure::Trial(cause.clone()),
        None if journal.interruptions < MAX_INTERRUPTIONS => Failure::Interrupted,
        None => Failure::Trial(format!("the upgrade was interrupted {} times", journal.interruptions)),
    };
    roll_back(runner, fetcher, journal, failure).await
}

/// Removes the version that lost. The journal must be closed by now.
pub async fn remove_unused_version(runner: &Runner, fetcher: &Fetcher) {
    if let Some(executable) = fetcher.executable() {
        let previous =
            runner.storage.state().previous.as_ref().filter(|_| runner.config.agent.package.keeps_previous());
        if let Err(error) = executable.remove_leftovers(previous.map(|previous| &previous.digest)) {
            tracing::warn!("{error}");
        }
    } else if let Some(configured) = &runner.storage.state().agent_type {
        fetcher.packages().prune_or_warn(&configured.agent).await;
    }
}

/// Restores the old version after `failure`, and returns the failure to report.
async fn roll_back(runner: &mut Runner, fetcher: &Fetcher, journal: &Trial, failure: Failure) -> Result<Failure> {
    tracing::info!("going back from {}", journal.new.offer.version);
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
    let mut attempts = 1;
    loop {
        match restore(runner, fetcher, journal).await {
            Ok(Restored::Yes) => return Ok(failure),
            Ok(Restored::OldVersionLost) => {
                runner.storage.save_or_warn(|state| state.installed = Some(journal.new.clone()));
                runner.report_agent();
                let cause = format!("{failure}: it stays in place, because the saved version is gone or damaged");
                return Ok(Failure::Trial(cause));
            }
            Err(error) if attempts == MAX_RESTORE_ATTEMPTS => {
                return Err(error.context("cannot put the old version back"));
            }
            Err(error) => tracing::warn!("{error}"),
        }
        attempts += 1;
        backoff.wait().await;
    }
}

async fn restore(runner: &mut Runner, fetcher: &Fetcher, journal: &Trial) -> Result<Restored> {
    match &journal.old {
        RollbackTarget::Executable { path, digest } => Executable(path.clone()).restore(digest, &journal.new.digest),
        // Somebody uninstalled the old version while it ran.
        RollbackTarget::AgentType { state, .. } if !state.has_commands() => Ok(Restored::OldVersionLost),
        RollbackTarget::AgentType { agent, state } => {
            match fetcher.packages().restore(agent, (**state).clone()).await {
                Ok(outcome) => {
                    runner.command_line.commands = deployment_commands(&outcome.deployment);
                    Ok(Restored::Yes)
                }
                Err(error) if error.is_not_found() => Ok(Restored::OldVersionLost),
                Err(error) => Err(error),
            }
        }
    }
}
