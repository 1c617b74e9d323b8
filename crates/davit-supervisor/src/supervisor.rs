//! The main loop. It does its small file operations in place, which holds up nothing else: the OpAMP client, the
//! downloads and the operator's listeners are tasks on other threads.

use std::time::Duration;

use davit_base::Result;
use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use crate::blocklist::Subject;
use crate::failure::Failure;
use crate::opamp::{Inbox, ServerCommands};
use crate::operator::control::RollbackRequest;
use crate::own_telemetry::OwnTelemetry;
use crate::remote_config::{self, RemoteConfigs};
use crate::runner::Runner;
use crate::upgrade::{Follower, Offer, Upgrader};

/// How often the loop looks whether a failed offer deserves another try, as after an edit of a local file.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);

pub struct Supervisor {
    pub runner: Runner,
    pub upgrader: Upgrader,
    pub configs: RemoteConfigs,
    pub own_telemetry: OwnTelemetry,
    pub follower: Option<Follower>,
    pub inbox: Inbox,
    pub rollbacks: mpsc::Receiver<RollbackRequest>,
    pub hangups: Signal,
    /// The server has answered since the start.
    pub has_had_contact: bool,
}

impl Supervisor {
    pub async fn run(&mut self) -> Result<()> {
        let mut recheck = tokio::time::interval(RECHECK_INTERVAL);
        recheck.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                () = self.runner.shutdown.requested() => return Ok(()),
                event = self.runner.agent.next_event() => {
                    self.runner.agent.handle(event).await;
                    continue;
                }
                Ok(()) = self.runner.extension.changed() => {
                    self.runner.report_agent();
                    continue;
                }
                Some(request) = self.rollbacks.recv() => self.roll_back(request).await?,
                Some(()) = self.hangups.recv() => self.reload().await,
                event = self.upgrader.next_event() => self.upgrader.handle(&mut self.runner, event),
                commands = self.inbox.next() => self.apply(commands).await,
                release = next_check(&mut self.follower) => self.follow(release),
                _ = recheck.tick() => self.runner.storage.retry_failed_write(),
            }
            self.make_due_changes().await?;
        }
    }

    async fn apply(&mut self, commands: ServerCommands) {
        self.has_had_contact |= commands.first_contact;
        if let Some(uid) = commands.instance_uid {
            tracing::info!("the server renames this instance to {uid}");
            self.runner.storage.save_or_warn(|state| state.instance_uid = uid);
            self.runner.report_agent();
        }
        if commands.restart {
            tracing::info!("the server asks for a restart");
            self.runner.restart().await;
        }

        // The config comes first, because a new one lifts the verdict on an upgrade that failed without it.
        if let Some(config) = commands.remote_config {
            self.configs.offer(&mut self.runner, config.into());
            self.configs.waits_for_upgrade |= commands.packages.is_some();
        }
        if let Some(packages) = commands.packages {
            self.upgrader.offer_packages(&mut self.runner, &packages);
        }
        if let Some(offer) = commands.own_telemetry {
            self.own_telemetry.offer(&mut self.runner, offer).await;
        }
    }

    fn follow(&mut self, release: Option<Offer>) {
        let Some(follower) = &mut self.follower else { return };
        match follower.take_if_due(&mut self.runner, release) {
            Some(offer) => self.upgrader.offer(&mut self.runner, offer),
            None => self.upgrader.withdraw(&self.runner),
        }
    }

    /// Runs the trials that are due, one at a time. Each can make another due.
    async fn make_due_changes(&mut self) -> Result<()> {
        while !self.runner.shutdown.is_requested() {
            self.upgrader.reconsider(&mut self.runner);
            self.configs.waits_for_upgrade &= self.upgrader.is_under_way();

            // A first config that fails leaves the agent on the fallback, which is better than on nothing.
            let has_config = self.configs.wanted().is_some() || self.runner.storage.state().failed_config.is_some();
            if self.runner.uses_fallback && self.has_had_contact && !has_config {
                tracing::info!("the server is reached, so the fallback config is no longer used");
                self.runner.uses_fallback = false;
                self.runner.restart().await;
            }
            if !self.configs.apply_if_due(&mut self.runner).await && !self.install_if_due().await? {
                break;
            }
        }
        Ok(())
    }

    /// Tries a staged upgrade, together with the server's config if that is not in force. Returns whether it did.
    ///
    /// A new upgrade and a new config pass or fail together. Where one of them has failed before, it may well be the
    /// cause again, so the other then gets a try without it.
    async fn install_if_due(&mut self) -> Result<bool> {
        let Some(offer) = self.upgrader.staged_offer().cloned() else { return Ok(false) };
        let runner = &mut self.runner;
        let awaits_config = runner.awaits_config().await;
        let wanted = self.configs.wanted().filter(|wanted| !wanted.stored.files.is_empty());
        let mut new_config = None;
        if let Some(wanted) = wanted {
            match runner.command_line.configs.write(wanted).map_err(Failure::from) {
                Ok(()) => new_config = Some(wanted.stored.clone()),
                // The config is at fault, and fails by itself afterwards.
                Err(Failure::Rejected(_)) => {}
                // A trial without the config would make a local error the verdict on an upgrade that needs it.
                Err(failure) => {
                    self.upgrader.fail_staged(runner, &failure);
                    return Ok(true);
                }
            }
        }
        if awaits_config && new_config.is_none() {
            self.upgrader.report_awaiting_config(runner);
            return Ok(std::mem::take(&mut self.configs.waits_for_upgrade));
        }

        let state = runner.storage.state();
        let upgrade_failed_before = state.failure_of(&offer).is_some_and(|failed| failed.blocklisted_under.is_some());
        let config_failed_before = new_config.as_ref().is_some_and(|config| state.failure_of_config(config).is_some());
        let or_config_in_force = new_config.is_none() || (config_failed_before && !awaits_config);
        let Some(outcome) = self.upgrader.install(runner, new_config, or_config_in_force).await? else {
            return Ok(false);
        };

        self.configs.waits_for_upgrade = false;
        match (outcome.upgrade, outcome.config) {
            (Ok(()), Some(verdict)) => self.configs.conclude(runner, Subject::Config, verdict),
            (Err(_), Some(Err(failure @ Failure::Trial(_))))
                if !(upgrade_failed_before || config_failed_before || awaits_config) =>
            {
                self.configs.conclude(runner, Subject::ConfigWithUpgrade, Err(failure));
            }
            _ => {}
        }
        remote_config::prune_or_warn(runner);
        Ok(true)
    }

    async fn roll_back(&mut self, request: RollbackRequest) -> Result<()> {
        tracing::info!("the operator asks for a rollback");
        let verdict = self.upgrader.roll_back(&mut self.runner).await?;
        // The operator may have stopped waiting.
        let _ = request.send(verdict.map_err(Failure::into_error));
        Ok(())
    }

    /// On SIGHUP. The agent is never restarted for it, and gets the signal only if it is known to reload on it.
    async fn reload(&mut self) {
        tracing::info!("reloading on SIGHUP");
        if let Some(follower) = &self.follower {
            follower.check_now();
        }
        if self.runner.config.agent.use_hup_config_reload
            && let Err(failure) = self.runner.reload_local_files().await
        {
            tracing::warn!("the agent does not reload: {failure}");
        }
    }
}

async fn next_check(follower: &mut Option<Follower>) -> Option<Offer> {
    match follower {
        Some(follower) => follower.next_check().await,
        None => std::future::pending().await,
    }
}
