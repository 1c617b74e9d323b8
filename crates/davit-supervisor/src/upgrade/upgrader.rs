//! Decides what becomes of an offer: whether it is fetched, tried, retried later or left alone.

use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, Result, retry::Backoff};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::fetch::Fetcher;
use super::offer::Offer;
use super::staged::StagedUpgrade;
use super::{startup, status, trial, version};
use crate::failure::Failure;
use crate::opamp::messages::{PackageStage, PackagesAvailable};
use crate::runner::Runner;
use crate::state::{FailedUpgrade, OfferId};

/// The delay before an offer that failed through no fault of its own is tried again. It doubles each time.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(30);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(3600);

pub struct Upgrader {
    fetcher: Arc<Fetcher>,
    phase: Phase,
    /// When the state's failed offer may be tried again.
    retry_at: Instant,
    backoff: Backoff,
}

enum Phase {
    Idle,
    AwaitingRetry(Offer),
    Fetching(Offer, AbortOnDropHandle<Result<StagedUpgrade>>),
}

pub enum Event {
    RetryDue(Offer),
    Fetched(Offer, Result<StagedUpgrade>),
}

impl Upgrader {
    pub fn new(fetcher: Fetcher) -> Self {
        Self {
            fetcher: Arc::new(fetcher),
            phase: Phase::Idle,
            retry_at: Instant::now(),
            backoff: Backoff::new(FIRST_RETRY_DELAY, MAX_RETRY_DELAY),
        }
    }

    /// At the start: undoes an upgrade that never ended, and finds the commands to run.
    pub async fn recover(&mut self, runner: &mut Runner) -> Result<()> {
        if let Some(mut journal) = runner.storage.state().trial.clone() {
            journal.interruptions += 1;
            let failure = trial::undo_interrupted(runner, &self.fetcher, &journal).await?;
            self.record_failure(runner, &journal.new.offer, &failure, journal.interruptions);
            trial::remove_unused_version(runner, &self.fetcher).await;
        }
        startup::find_agent(runner, &self.fetcher).await?;
        status::report_stored(runner);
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

    fn offer(&mut self, runner: &mut Runner, offer: Offer) {
        if let Phase::AwaitingRetry(current) | Phase::Fetching(current, _) = &mut self.phase
            && current.id.fingerprint == offer.id.fingerprint
        {
            *current = offer;
            return;
        }
        self.phase = Phase::Idle;

        let state = runner.storage.state();
        if let Some(failed) = state.failure_of(&offer.id) {
            let is_blocklisted = runner.is_blocklisted(&failed.blocklisted_under);
            if !is_blocklisted && self.retry_at <= Instant::now() {
                return self.start_fetch(runner, offer);
            }
            status::report(runner, Some(&offer.id), PackageStage::InstallFailed, &failed.cause);
            if !is_blocklisted {
                self.phase = Phase::AwaitingRetry(offer);
            }
        } else if state.installed.as_ref().is_some_and(|installed| installed.offer.has_same_content(&offer.id)) {
            adopt_hashes(runner, &offer.id);
        } else {
            self.backoff.reset();
            self.start_fetch(runner, offer);
        }
    }

    fn start_fetch(&mut self, runner: &mut Runner, offer: Offer) {
        if runner.config.agent.package.refuse_downgrade
            && let Err(error) = version::refuse_downgrade(&offer.id.version, runner.version())
        {
            return self.record_failure(runner, &offer.id, &Failure::Rejected(error), 0);
        }
        tracing::info!("downloading {} from {}", offer.id.version, offer.content.redacted_source());
        status::report(runner, Some(&offer.id), PackageStage::Downloading, "");

        let fetcher = Arc::clone(&self.fetcher);
        let wanted = offer.clone();
        let agent = runner.storage.state().agent_type.as_ref().map(|configured| configured.agent.clone());
        let meter = status::DownloadMeter::new(runner.reporter.clone(), &offer.id);
        let task = tokio::spawn(async move { fetcher.fetch(&wanted, agent, meter).await });
        self.phase = Phase::Fetching(offer, AbortOnDropHandle::new(task));
    }

    /// Waits for the next event for [`Upgrader::handle`]. Cancel safe.
    pub async fn next_event(&mut self) -> Event {
        let event = match &mut self.phase {
            Phase::Idle => std::future::pending().await,
            Phase::AwaitingRetry(offer) => {
                sleep_until(self.retry_at).await;
                Event::RetryDue(offer.clone())
            }
            Phase::Fetching(offer, task) => {
                // A panic that some package sets off must not take the running agent down with it.
                let result = task.await.unwrap_or_else(|_| Err(Error::invalid("davit failed to read it")));
                Event::Fetched(offer.clone(), result)
            }
        };
        self.phase = Phase::Idle;
        event
    }

    /// An error ends the supervisor: the old version could not be restored, and the next start must try again.
    pub async fn handle(&mut self, runner: &mut Runner, event: Event) -> Result<()> {
        match event {
            Event::RetryDue(offer) => self.start_fetch(runner, offer),
            Event::Fetched(offer, Ok(staged)) => self.install(runner, &offer.id, staged).await?,
            Event::Fetched(offer, Err(error)) => {
                let failure = Failure::from(error);
                let interruptions = runner.storage.state().interruptions_of(&offer.id);
                self.record_failure(runner, &offer.id, &failure, interruptions);
                // A server that has seen its hash echoed has no reason to offer again.
                if matches!(failure, Failure::Network(_)) {
                    self.phase = Phase::AwaitingRetry(offer);
                }
            }
        }
        Ok(())
    }

    async fn install(&mut self, runner: &mut Runner, offer: &OfferId, staged: StagedUpgrade) -> Result<()> {
        status::report(runner, Some(offer), PackageStage::Installing, "");
        let interruptions = runner.storage.state().interruptions_of(offer);
        match trial::run(runner, &self.fetcher, offer, staged).await? {
            Ok(()) => {
                tracing::info!("{} is installed", offer.version);
                runner.report_description();
                status::report(runner, Some(offer), PackageStage::Installed, "");
            }
            Err(failure) => self.record_failure(runner, offer, &failure, interruptions),
        }
        trial::remove_unused_version(runner, &self.fetcher).await;
        Ok(())
    }

    /// Ends a failed attempt. The old version must be in place by now, since this closes the journal.
    fn record_failure(&mut self, runner: &mut Runner, offer: &OfferId, failure: &Failure, interruptions: u32) {
        let cause = failure.to_string();
        tracing::warn!("{} is not installed: {cause}", offer.version);
        let blocklisted_under = runner.blocklist_key(failure);
        let failed = FailedUpgrade { offer: offer.clone(), cause: cause.clone(), interruptions, blocklisted_under };
        runner.storage.save_or_warn(|state| {
            state.trial = None;
            state.failed_upgrade = Some(failed);
        });

        if matches!(failure, Failure::Interrupted) {
            status::report_stored(runner);
        } else {
            self.retry_at = Instant::now() + self.backoff.delay();
            status::report(runner, Some(offer), PackageStage::InstallFailed, &cause);
        }
    }
}

/// Accepts an offer of the installed content. The server may give it new hashes, but not another version, which
/// nothing would check.
fn adopt_hashes(runner: &mut Runner, offered: &OfferId) {
    let adopted = OfferId { version: runner.version().to_owned(), ..offered.clone() };
    let state = runner.storage.state();
    let is_recorded = state.installed.as_ref().is_some_and(|installed| installed.offer == adopted);
    if !is_recorded || state.failed_upgrade.is_some() {
        runner.storage.save_or_warn(|state| {
            state.failed_upgrade = None;
            if let Some(installed) = &mut state.installed {
                installed.offer = adopted;
            }
        });
    }
    status::report(runner, Some(offered), PackageStage::Installed, "");
}
