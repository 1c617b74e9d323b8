//! The switch to a new version, its trial, and the way back.
//!
//! | Step | After a kill or a power cut here, the next start |
//! |---|---|
//! | The new version is staged, and the old one saved | removes both; nothing has changed |
//! | `trial` is written to the state | finds nothing to undo, and reports the interruption |
//! | The agent is stopped, and the versions are swapped | puts the old one back, and reports the interruption |
//! | The new agent fails, and `trial.failure` is written | puts the old one back, and reports that failure |
//! | The new agent passes, and `installed` replaces `trial` | runs the new one, and reports it |

use std::time::Duration;

use davit_base::{Error, ErrorKind, Result, retry::Backoff};
use davit_packages::Staged;

use super::executable::Executable;
use super::{fetch::Ready, startup, version};
use crate::opamp::messages::PackageStage;
use crate::state::{Installed, Label, Old, Trial};
use crate::supervisor::Supervisor;

/// A version that takes the whole machine down never gets a verdict. After this many tries that is one.
const MAX_INTERRUPTIONS: u32 = 3;
/// The way back gets this many attempts, with these waits, before the supervisor gives up.
const RESTORE: (u32, Duration, Duration) = (6, Duration::from_millis(100), Duration::from_secs(2));

/// The one step that is left once the journal is written.
enum Swap {
    Executable(Executable),
    AgentType(Box<Staged>),
}

impl Supervisor {
    /// At start: undoes an upgrade that never came to its end.
    pub(super) async fn undo_interrupted(&mut self) -> Result<()> {
        let Some(mut trial) = self.storage.state().trial.clone() else { return Ok(()) };
        trial.interruptions += 1;
        let error = match (trial.failure.clone(), trial.interruptions) {
            (Some(cause), _) => Error::new(ErrorKind::Hook, cause),
            (None, ..MAX_INTERRUPTIONS) => interrupted(),
            (None, count) => Error::new(ErrorKind::Hook, format!("the upgrade was interrupted {count} times")),
        };
        let error = self.put_back(&trial, error).await?;
        self.record_failure(&trial.new.label, &error, trial.interruptions);
        self.tidy().await;
        Ok(())
    }

    pub(super) async fn try_upgrade(&mut self, label: Label, ready: Ready) -> Result<()> {
        self.report_package(Some(&label), PackageStage::Installing, "");
        let interruptions = self.interruptions(&label);
        let verdict = match self.prepare(label.clone(), ready).await {
            Ok((trial, swap)) => self.switch_or_go_back(trial, swap).await?,
            Err(error) => Err(error),
        };
        match verdict {
            Ok(()) => {
                tracing::info!("{} is installed", label.version);
                self.describe();
                self.report_package(Some(&label), PackageStage::Installed, "");
            }
            Err(error) => self.record_failure(&label, &error, interruptions),
        }
        self.tidy().await;
        Ok(())
    }

    /// All that can be done while the old agent runs, up to the journal.
    async fn prepare(&mut self, label: Label, ready: Ready) -> Result<(Trial, Swap)> {
        let (digest, old, swap) = match ready {
            Ready::Executable { executable, candidate, old } => {
                let digest = candidate.digest.clone();
                executable.place(candidate)?;
                let own_version = version::ask(&self.config.agent, &executable.new_path()).await?;
                own_version.map_or(Ok(()), |own| version::confirm(&label.version, &own))?;
                executable.save()?;
                let old = Old::Executable { path: executable.0.clone(), digest: old };
                (digest, old, Swap::Executable(executable))
            }
            Ready::AgentType(staged) => {
                let deployment = staged.deployment();
                let state = self.upgrades.fetcher.packages().state(&deployment.agent).await?;
                let old = Old::AgentType { agent: deployment.agent.clone(), state: Box::new(state) };
                (startup::digest(deployment), old, Swap::AgentType(staged))
            }
        };
        let trial =
            Trial { interruptions: self.interruptions(&label), new: Installed { label, digest }, old, failure: None };
        self.storage.save(|state| state.trial = Some(trial.clone()))?;
        Ok((trial, swap))
    }

    /// Gives the verdict on the new version, once the right one is running.
    async fn switch_or_go_back(&mut self, mut trial: Trial, swap: Swap) -> Result<Result<()>> {
        let Err(error) = self.switch(&trial, swap).await else { return Ok(Ok(())) };
        let error = if error.kind() == ErrorKind::Cancelled { interrupted() } else { error };
        trial.failure = (error.kind() == ErrorKind::Hook).then(|| error.to_string());
        self.storage.note(|state| state.trial = Some(trial.clone()));
        self.agent.stop().await;
        let error = self.put_back(&trial, error).await?;
        self.restart().await;
        Ok(Err(error))
    }

    async fn switch(&mut self, trial: &Trial, swap: Swap) -> Result<()> {
        tracing::info!("switching to {}", trial.new.label.version);
        match swap {
            Swap::Executable(executable) => {
                self.agent.stop().await;
                executable.swap()?;
                self.agent.run(self.launches(self.applied_config())).await;
                executable.settle()?;
            }
            // Each version has its own folder, so the old one can run until the new one starts.
            Swap::AgentType(staged) => {
                self.commands = startup::launches(&staged.switch().await?.deployment);
                self.agent.run(self.launches(self.applied_config())).await;
            }
        }
        self.agent.prove(&self.stop).await?;
        let (before, installed) = (self.storage.state().installed.clone(), Some(trial.new.clone()));
        let saved = self.storage.save(|state| (state.installed, state.trial, state.failed) = (installed, None, None));
        saved.inspect_err(|_| self.storage.note(|state| (state.installed, state.trial) = (before, Some(trial.clone()))))
    }

    /// Puts the old version back after `error`, and gives what to tell the server.
    async fn put_back(&mut self, trial: &Trial, error: Error) -> Result<Error> {
        tracing::info!("going back from {}", trial.new.label.version);
        let (mut attempts, mut backoff) = (RESTORE.0, Backoff::new(RESTORE.1, RESTORE.2));
        loop {
            attempts -= 1;
            match self.undo(trial).await {
                Ok(true) => return Ok(error),
                Ok(false) => {
                    self.storage.note(|state| state.installed = Some(trial.new.clone()));
                    self.describe();
                    return Ok(Error::new(
                        ErrorKind::Hook,
                        "it stays in place, because the saved version is gone or damaged",
                    )
                    .context(error));
                }
                Err(fault) if attempts == 0 => return Err(fault.context("cannot put the old version back")),
                Err(fault) => tracing::warn!("{fault}"),
            }
            backoff.wait().await;
        }
    }

    /// False if the new version is all there is.
    async fn undo(&mut self, trial: &Trial) -> Result<bool> {
        match &trial.old {
            Old::Executable { path, digest } => Executable(path.clone()).restore(digest, &trial.new.digest),
            // Somebody uninstalled it while it ran.
            Old::AgentType { state, .. } if !state.has_commands() => Ok(false),
            Old::AgentType { agent, state } => {
                match self.upgrades.fetcher.packages().restore(agent, (**state).clone()).await {
                    Ok(outcome) => self.commands = startup::launches(&outcome.deployment),
                    Err(error) if error.is_not_found() => return Ok(false),
                    Err(error) => return Err(error),
                }
                Ok(true)
            }
        }
    }

    /// Removes the version that lost.
    async fn tidy(&self) {
        if let Some(executable) = self.upgrades.fetcher.executable() {
            executable.tidy().unwrap_or_else(|error| tracing::warn!("{error}"));
        } else if let Some(known) = &self.storage.state().agent_type {
            self.upgrades.fetcher.packages().prune_or_warn(&known.agent).await;
        }
    }
}

fn interrupted() -> Error {
    Error::new(ErrorKind::Cancelled, "the upgrade was interrupted")
}
