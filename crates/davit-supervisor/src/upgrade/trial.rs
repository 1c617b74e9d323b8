//! The switch to a new version, its trial, and the rollback.
//!
//! | Step | After a kill or a power cut here, the next start |
//! |---|---|
//! | The new version is staged, and the old one saved | removes both; nothing has changed |
//! | `trial` is written to the state | finds nothing to undo, and reports the interruption |
//! | The agent is stopped, and the versions are swapped | restores the old one, and reports the interruption |
//! | The new agent fails, and `trial.failure` is written | restores the old one, and reports that failure |
//! | The new agent passes, and `installed` replaces `trial` | runs the new one, and reports it |

use std::time::Duration;

use davit_base::{Result, retry::Backoff};
use davit_packages::Staged;

use super::executable::{Executable, Restored};
use super::fetch::Fetcher;
use super::staged::{StagedUpgrade, deployment_commands, deployment_digest};
use super::version;
use crate::failure::Failure;
use crate::runner::Runner;
use crate::state::{Installed, OfferId, RollbackTarget, Trial};

/// A version that takes the whole machine down never gets a verdict. This many interruptions count as a failed trial.
const MAX_INTERRUPTIONS: u32 = 3;
/// The supervisor gives up after this many attempts to restore the old version.
const MAX_RESTORE_ATTEMPTS: u32 = 6;

/// Whether the new version passed its trial.
pub type Verdict = Result<(), Failure>;

/// The one step that is left once the journal is written.
enum Swap {
    Executable(Executable),
    AgentType(Box<Staged>),
}

/// Tries a staged upgrade, and leaves the version that won running. An error means that the rollback failed.
pub async fn run(runner: &mut Runner, fetcher: &Fetcher, offer: &OfferId, staged: StagedUpgrade) -> Result<Verdict> {
    let (mut journal, swap) = match prepare(runner, fetcher, offer, staged).await {
        Ok(prepared) => prepared,
        Err(failure) => return Ok(Err(failure)),
    };
    let Err(failure) = switch(runner, &journal, swap).await else { return Ok(Ok(())) };

    if let Failure::Trial(cause) = &failure {
        journal.failure = Some(cause.clone());
    }
    runner.storage.save_or_warn(|state| state.trial = Some(journal.clone()));
    runner.agent.stop().await;
    let failure = roll_back(runner, fetcher, &journal, failure).await?;
    runner.restart().await;
    Ok(Err(failure))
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
        if let Err(error) = executable.remove_leftovers() {
            tracing::warn!("{error}");
        }
    } else if let Some(configured) = &runner.storage.state().agent_type {
        fetcher.packages().prune_or_warn(&configured.agent).await;
    }
}

/// Does all that can be done while the old agent runs, and then writes the journal.
async fn prepare(
    runner: &mut Runner,
    fetcher: &Fetcher,
    offer: &OfferId,
    staged: StagedUpgrade,
) -> Result<(Trial, Swap), Failure> {
    let interruptions = runner.storage.state().interruptions_of(offer);
    let journal_for =
        |digest, old| Trial { new: Installed { offer: offer.clone(), digest }, old, interruptions, failure: None };

    let (journal, swap) = match staged {
        StagedUpgrade::Executable { executable, candidate, old_digest } => {
            let digest = candidate.digest.clone();
            executable.commit_candidate(candidate)?;
            if let Some(printed) = version::query(&runner.config.agent, &executable.new_path()).await? {
                version::confirm(&offer.version, &printed)?;
            }
            executable.save_old()?;
            let old = RollbackTarget::Executable { path: executable.0.clone(), digest: old_digest };
            (journal_for(digest, old), Swap::Executable(executable))
        }
        StagedUpgrade::AgentType(staged) => {
            let deployment = staged.deployment();
            let state = fetcher.packages().state(&deployment.agent).await?;
            let old = RollbackTarget::AgentType { agent: deployment.agent.clone(), state: Box::new(state) };
            (journal_for(deployment_digest(deployment), old), Swap::AgentType(staged))
        }
    };
    runner.storage.save(|state| state.trial = Some(journal.clone()))?;
    Ok((journal, swap))
}

async fn switch(runner: &mut Runner, journal: &Trial, swap: Swap) -> Verdict {
    tracing::info!("switching to {}", journal.new.offer.version);
    let config = runner.applied_config().cloned();
    match swap {
        Swap::Executable(executable) => {
            runner.agent.stop().await;
            executable.swap()?;
            runner.run_with(config.as_ref()).await;
            executable.fsync_folder()?;
        }
        // Each version has its own folder, so the old one can run until the new one starts.
        Swap::AgentType(staged) => {
            runner.commands = deployment_commands(&staged.switch().await?.deployment);
            runner.run_with(config.as_ref()).await;
        }
    }

    runner.agent.run_trial(&runner.shutdown).await?;
    runner.storage.commit(|state| {
        state.installed = Some(journal.new.clone());
        state.trial = None;
        state.failed_upgrade = None;
    })?;
    Ok(())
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
                runner.report_description();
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
                    runner.commands = deployment_commands(&outcome.deployment);
                    Ok(Restored::Yes)
                }
                Err(error) if error.is_not_found() => Ok(Restored::OldVersionLost),
                Err(error) => Err(error),
            }
        }
    }
}
