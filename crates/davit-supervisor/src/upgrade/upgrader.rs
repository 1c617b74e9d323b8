//! Decides what becomes of an offer: whether it is fetched, tried, retried later or left alone.

use std::sync::Arc;

use davit_base::{Error, Result, retry::Backoff, task};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::fetch::Fetcher;
use super::offer::{Offer, Origin};
use super::staged::StagedUpgrade;
use super::trial::{Attempt, Outcome};
use super::{startup, status, trial, version};
use crate::blocklist::Subject;
use crate::failure::{Failure, retry_backoff};
use crate::opamp::messages::{PackageStage, PackagesAvailable};
use crate::runner::Runner;
use crate::state::{FailedUpgrade, OfferId, StoredConfig};

pub struct Upgrader {
    fetcher: Arc<Fetcher>,
    phase: Phase,
    /// When the state's failed offer may be tried again.
    retry_at: Instant,
    backoff: Backoff,
}

enum Phase {
    Idle,
    /// The report is about a blocklisted offer from before the start, of which only the id is known.
    RemembersBlocklisted,
    /// The offer is kept in case its verdict ceases to hold.
    Blocklisted(Offer),
    AwaitingRetry(Offer),
    Fetching(Offer, AbortOnDropHandle<Result<StagedUpgrade>>),
    Staged(Offer, StagedUpgrade),
}

pub enum Event {
    RetryDue(Offer),
    Fetched(Offer, Result<StagedUpgrade>),
}

impl Upgrader {
    pub fn new(fetcher: Arc<Fetcher>) -> Self {
        Self { fetcher, phase: Phase::Idle, retry_at: Instant::now(), backoff: retry_backoff() }
    }

    /// At the start: undoes an upgrade that never ended, and finds the commands to run.
    pub async fn recover(&mut self, runner: &mut Runner) -> Result<()> {
        if let Some(mut journal) = runner.storage.state().trial.clone() {
            journal.interruptions += 1;
            let failure = trial::undo_interrupted(runner, &self.fetcher, &journal).await?;
            self.record_failure(runner, &journal.new.offer, &failure, journal.interruptions);
            trial::remove_unused_version(runner, &self.fetcher).await;
            runner.storage.stock_reserve();
        }
        startup::find_agent(runner, &self.fetcher).await?;

        status::report_stored(runner);
        if is_blocklisted(runner) {
            self.phase = Phase::RemembersBlocklisted;
        }
        Ok(())
    }

    /// A server may repeat an offer in every message. Its latest offer replaces any earlier one.
    pub fn offer_packages(&mut self, runner: &mut Runner, available: &PackagesAvailable) {
        match Offer::parse(available) {
            Ok(offer) => self.offer(runner, offer),
            Err(reason) => {
                self.phase = Phase::Idle;
                status::report_refusal(runner, available, &reason);
            }
        }
    }

    /// Drops the present offer, whose tag has moved on.
    pub fn withdraw(&mut self, runner: &Runner) {
        self.phase = Phase::Idle;
        status::report_stored(runner);
    }

    pub fn offer(&mut self, runner: &mut Runner, offer: Offer) {
        if let Phase::AwaitingRetry(current) | Phase::Fetching(current, _) | Phase::Staged(current, _) = &mut self.phase
            && current.id.fingerprint == offer.id.fingerprint
        {
            *current = offer;
            return;
        }
        self.phase = Phase::Idle;

        let state = runner.storage.state();
        if state.rolled_back.as_ref() == Some(&offer.id.fingerprint) {
            status::report(runner, Some(&offer.id), PackageStage::InstallFailed, "the operator rolled it back");
        } else if let Some(failed) = state.failure_of(&offer.id) {
            if is_blocklisted(runner) {
                status::report(runner, Some(&offer.id), PackageStage::InstallFailed, &failed.cause);
                self.phase = Phase::Blocklisted(offer);
            } else if Instant::now() < self.retry_at {
                status::report(runner, Some(&offer.id), PackageStage::InstallFailed, &failed.cause);
                self.phase = Phase::AwaitingRetry(offer);
            } else {
                self.start_fetch(runner, offer);
            }
        } else if state.installed.as_ref().is_some_and(|installed| installed.offer.has_same_content(&offer.id)) {
            adopt_hashes(runner, &offer);
        } else {
            self.backoff.reset();
            self.start_fetch(runner, offer);
        }
    }

    /// Gives a blocklisted offer its next try, if something that its verdict depended on has changed.
    pub fn reconsider(&mut self, runner: &mut Runner) {
        if !matches!(self.phase, Phase::Blocklisted(_) | Phase::RemembersBlocklisted) || is_blocklisted(runner) {
            return;
        }
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Blocklisted(offer) => self.start_fetch(runner, offer),
            _ => status::report_stored(runner),
        }
    }

    fn start_fetch(&mut self, runner: &mut Runner, offer: Offer) {
        if runner.config.agent.package.refuse_downgrade
            && offer.origin.states_version()
            && let Err(error) = version::refuse_downgrade(&offer.id.version, runner.version())
        {
            return self.fail(runner, offer, &Failure::Rejected(error));
        }
        tracing::info!("downloading {} from {}", offer.id.version, offer.content.redacted_source());
        status::report(runner, Some(&offer.id), PackageStage::Downloading, "");

        let fetcher = Arc::clone(&self.fetcher);
        let wanted = offer.clone();
        let running = runner.version().to_owned();
        let agent = runner.storage.state().agent_type.as_ref().map(|configured| configured.agent.clone());
        let meter = status::DownloadMeter::new(runner.reporter.clone(), &offer.id);
        let task = tokio::spawn(async move { fetcher.fetch(&wanted, &running, agent, meter).await });
        self.phase = Phase::Fetching(offer, AbortOnDropHandle::new(task));
    }

    /// Waits for the next event for [`Upgrader::handle`]. Cancel safe.
    pub async fn next_event(&mut self) -> Event {
        let event = match &mut self.phase {
            Phase::AwaitingRetry(offer) => {
                sleep_until(self.retry_at).await;
                Event::RetryDue(offer.clone())
            }
            Phase::Fetching(offer, task) => {
                // A panic that some package sets off must not take the running agent down with it.
                let result = task.await.unwrap_or_else(|_| Err(Error::invalid("davit failed to read it")));
                Event::Fetched(offer.clone(), result)
            }
            _ => std::future::pending().await,
        };
        self.phase = Phase::Idle;
        event
    }

    pub fn handle(&mut self, runner: &mut Runner, event: Event) {
        match event {
            Event::RetryDue(offer) => self.start_fetch(runner, offer),
            Event::Fetched(offer, Ok(staged)) => self.phase = Phase::Staged(offer, staged),
            Event::Fetched(offer, Err(error)) => self.fail(runner, offer, &error.into()),
        }
    }

    /// Whether an offer is being fetched, or is ready for its trial.
    pub fn is_under_way(&self) -> bool {
        matches!(self.phase, Phase::Fetching(..) | Phase::Staged(..))
    }

    pub fn staged_offer(&self) -> Option<&OfferId> {
        if let Phase::Staged(offer, _) = &self.phase { Some(&offer.id) } else { None }
    }

    /// Gives up on the staged offer before its trial.
    pub fn fail_staged(&mut self, runner: &mut Runner, failure: &Failure) {
        if let Phase::Staged(offer, _) = std::mem::replace(&mut self.phase, Phase::Idle) {
            self.fail(runner, offer, failure);
        }
    }

    pub fn report_awaiting_config(&self, runner: &Runner) {
        status::report(runner, self.staged_offer(), PackageStage::InstallPending, "");
    }

    /// Tries the staged offer with `new_config`, and then, if `or_config_in_force`, without it.
    ///
    /// An error ends the supervisor: the old version could not be restored, and the next start must try again.
    pub async fn install(
        &mut self,
        runner: &mut Runner,
        new_config: Option<StoredConfig>,
        or_config_in_force: bool,
    ) -> Result<Option<Outcome>> {
        let Phase::Staged(mut offer, staged) = std::mem::replace(&mut self.phase, Phase::Idle) else { return Ok(None) };
        status::report(runner, Some(&offer.id), PackageStage::Installing, "");
        let attempt = Attempt { offer: offer.id.clone(), origin: offer.origin, new_config, or_config_in_force };
        let outcome = trial::run(runner, &self.fetcher, attempt, staged).await?;
        offer.id.version.clone_from(&outcome.version);

        match &outcome.upgrade {
            Ok(()) => announce(runner, "installed"),
            Err(failure) => self.fail(runner, offer, failure),
        }
        trial::remove_unused_version(runner, &self.fetcher).await;
        runner.storage.stock_reserve();
        Ok(Some(outcome))
    }

    /// Goes back to the executable that the last upgrade replaced, with a trial like any upgrade's. The outer error is
    /// as for [`Upgrader::install`].
    pub async fn roll_back(&mut self, runner: &mut Runner) -> Result<Result<(), Failure>> {
        let Some(executable) = self.fetcher.executable() else {
            return Ok(Err(Error::usage("only agent.executable can be rolled back this way").into()));
        };
        let Some(previous) =
            runner.storage.state().previous.clone().filter(|_| runner.config.agent.package.keeps_previous())
        else {
            let error = Error::not_found("there is no previous executable");
            return Ok(Err(error
                .hint("an upgrade keeps one with agent.package.follow or agent.package.keep_previous")
                .into()));
        };
        runner.storage.release_reserve_if_needed();
        let staging = task::blocking(move || {
            let candidate = executable.previous(&previous.digest)?;
            StagedUpgrade::executable(executable, candidate)
        });
        let staged = match staging.await {
            Ok(staged) => staged,
            Err(error) => return Ok(Err(error.into())),
        };

        // An offer that is under way would undo the rollback a moment later. It is offered again in due course.
        self.phase = Phase::Idle;
        let attempt = Attempt {
            offer: previous.offer.clone(),
            origin: Origin::Rollback,
            new_config: None,
            or_config_in_force: true,
        };
        let verdict = trial::run(runner, &self.fetcher, attempt, staged).await?.upgrade;
        match &verdict {
            Ok(()) => announce(runner, "rolled_back"),
            Err(failure) => self.record_failure(runner, &previous.offer, failure, 0),
        }
        trial::remove_unused_version(runner, &self.fetcher).await;
        runner.storage.stock_reserve();
        Ok(verdict)
    }

    /// Records a failure, and keeps the offer for its next try.
    fn fail(&mut self, runner: &mut Runner, offer: Offer, failure: &Failure) {
        let interruptions = runner.storage.state().interruptions_of(&offer.id);
        self.record_failure(runner, &offer.id, failure, interruptions);
        self.phase = match failure {
            Failure::Rejected(_) | Failure::Trial(_) => Phase::Blocklisted(offer),
            // A server that has seen its hash echoed has no reason to offer again.
            Failure::Network(_) | Failure::Local(_) => Phase::AwaitingRetry(offer),
            Failure::Unavailable(_) | Failure::Interrupted => Phase::Idle,
        };
    }

    /// Ends a failed attempt. The old version must be in place by now, since this closes the journal.
    fn record_failure(&mut self, runner: &mut Runner, offer: &OfferId, failure: &Failure, interruptions: u32) {
        let cause = failure.to_string();
        tracing::warn!("{} is not installed: {cause}", offer.version);
        count(runner, "failed");
        let blocklisted_under = runner.circumstances().key(Subject::Upgrade, failure);
        let must_cool_down = blocklisted_under.is_none();
        let failed = FailedUpgrade { offer: offer.clone(), cause: cause.clone(), interruptions, blocklisted_under };
        runner.storage.save_or_warn(|state| {
            state.trial = None;
            state.failed_upgrade = Some(failed);
        });

        if matches!(failure, Failure::Interrupted) {
            return status::report_stored(runner);
        }
        self.retry_at = Instant::now();
        if must_cool_down {
            self.retry_at += self.backoff.delay();
        }
        status::report(runner, Some(offer), PackageStage::InstallFailed, &cause);
    }
}

/// Whether the state's failed upgrade is blocklisted.
fn is_blocklisted(runner: &Runner) -> bool {
    let failed = runner.storage.state().failed_upgrade.as_ref();
    failed.is_some_and(|failed| runner.circumstances().blocks_upgrade(&failed.blocklisted_under))
}

fn announce(runner: &mut Runner, result: &str) {
    tracing::info!("{} is installed", runner.version());
    count(runner, result);
    runner.report_in_force();
    status::report_stored(runner);
}

fn count(runner: &Runner, result: &str) {
    runner.reporter.update_local(|status| *status.upgrades.entry(result.to_owned()).or_default() += 1);
}

/// Accepts an offer of the installed content. The server may give it new hashes, but not another version, which
/// nothing would check.
fn adopt_hashes(runner: &mut Runner, offered: &Offer) {
    let adopted = OfferId { version: runner.version().to_owned(), ..offered.id.clone() };
    let state = runner.storage.state();
    let is_recorded = state.installed.as_ref().is_some_and(|installed| installed.offer == adopted);
    if !is_recorded || state.failed_upgrade.is_some() {
        runner.storage.save_or_warn(|state| {
            state.failed_upgrade = None;
            if let Some(installed) = &mut state.installed {
                installed.offer = adopted.clone();
            }
        });
    }
    let echoed = if offered.origin.states_version() { &offered.id } else { &adopted };
    status::report(runner, Some(echoed), PackageStage::Installed, "");
}
