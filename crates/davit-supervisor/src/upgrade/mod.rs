//! Upgrades. This file decides what becomes of an offer; `fetch` gets it ready while the old agent runs, `trial`
//! switches to it or back, and `status` tells the server.

mod artifact;
mod executable;
mod fetch;
pub mod fuzzing;
mod offer;
mod signers;
mod startup;
mod status;
mod tarball;
mod trial;
mod version;

use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, ErrorKind, Result, retry::Backoff};
use davit_host::Host;
use davit_oci::Digest;
use davit_packages::PackagesConfig;
use davit_trust::TrustOptions;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::Config;
use crate::opamp::messages::{PackageStage, PackagesAvailable};
use crate::state::{Failed, Label, Storage};
use crate::supervisor::Supervisor;
use fetch::{Fetcher, Ready};
use offer::{Content, Offer};

/// The waits before an offer that failed through no fault of its own is tried again.
const COOL_DOWN: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(3600));

pub struct Upgrades {
    /// Stands for the config file and the trust that goes with it.
    pub settings: Digest,
    fetcher: Arc<Fetcher>,
    work: Work,
    /// The version of an agent that no offer has installed.
    own_version: String,
    /// When the failed offer in the state may be tried again.
    cool_at: Instant,
    cool_down: Backoff,
}

enum Work {
    Idle,
    Waiting(Offer),
    /// Dropping the set cancels its one task.
    Fetching(Offer, JoinSet<Result<Ready>>),
}

pub enum Step {
    Due(Offer),
    Fetched(Offer, Result<Ready>),
}

impl Work {
    fn offer(&mut self) -> Option<&mut Offer> {
        match self {
            Self::Idle => None,
            Self::Waiting(offer) | Self::Fetching(offer, _) => Some(offer),
        }
    }
}

impl Upgrades {
    pub fn new(
        config: &Arc<Config>,
        host: Host,
        packages: PackagesConfig,
        flags: TrustOptions,
        storage: &Storage,
    ) -> Result<Self> {
        let (trust, trust_digest) = signers::trust(config, &host, flags)?;
        let described = config.agent.description.identifying_attributes.get("service.version");
        Ok(Self {
            settings: Digest::of(format!("{} {trust_digest}", config.digest).as_bytes()),
            fetcher: Arc::new(Fetcher {
                config: Arc::clone(config),
                host,
                packages,
                trust,
                downloads: storage.downloads(),
            }),
            work: Work::Idle,
            own_version: config.agent.version.as_ref().or(described).cloned().unwrap_or_default().0,
            cool_at: Instant::now(),
            cool_down: Backoff::new(COOL_DOWN.0, COOL_DOWN.1),
        })
    }

    /// The next thing to pass to [`Supervisor::advance_upgrade`]. Dropping the future loses nothing.
    pub async fn next_step(&mut self) -> Step {
        let step = match &mut self.work {
            Work::Idle => std::future::pending().await,
            Work::Waiting(offer) => {
                sleep_until(self.cool_at).await;
                Step::Due(offer.clone())
            }
            Work::Fetching(offer, task) => {
                // A bug that some package sets off must not take the running agent down with it.
                let joined = task.join_next().await.and_then(Result::ok);
                Step::Fetched(offer.clone(), joined.unwrap_or_else(|| Err(Error::invalid("davit failed to read it"))))
            }
        };
        self.work = Work::Idle;
        step
    }
}

impl Supervisor {
    /// Empty if nothing tells.
    pub(crate) fn version(&self) -> &str {
        self.storage.state().installed.as_ref().map_or(&self.upgrades.own_version, |installed| &installed.label.version)
    }

    /// A server may repeat an offer in every message. Whatever it offers last replaces what it offered before.
    pub(crate) fn offer_packages(&mut self, available: &PackagesAvailable) {
        let offer = match Offer::read(available) {
            Ok(offer) => offer,
            Err(reason) => {
                self.upgrades.work = Work::Idle;
                return self.report_refusal(available, &reason);
            }
        };
        if let Some(current) = self.upgrades.work.offer().filter(|it| it.label.fingerprint == offer.label.fingerprint) {
            *current = offer;
            return;
        }
        self.upgrades.work = Work::Idle;
        let state = self.storage.state();
        if let Some(failed) = state.failed.as_ref().filter(|failed| failed.label.fingerprint == offer.label.fingerprint)
        {
            let is_barred = self.bars(&failed.barred_under);
            if !is_barred && self.upgrades.cool_at <= Instant::now() {
                return self.begin(offer);
            }
            self.report_package(Some(&offer.label), PackageStage::InstallFailed, &failed.cause);
            if !is_barred {
                self.upgrades.work = Work::Waiting(offer);
            }
        } else if state.installed.as_ref().is_some_and(|installed| is_same(&installed.label, &offer.label)) {
            self.already_installed(offer.label);
        } else {
            self.upgrades.cool_down.reset();
            self.begin(offer);
        }
    }

    /// The server may give the same content new hashes. It cannot give it another version, which nothing would check.
    fn already_installed(&mut self, offered: Label) {
        let (label, state) = (Label { version: self.version().to_owned(), ..offered.clone() }, self.storage.state());
        if state.failed.is_some() || state.installed.as_ref().is_some_and(|installed| installed.label != label) {
            self.storage.note(|state| {
                state.failed = None;
                state.installed.iter_mut().for_each(|installed| installed.label = label.clone());
            });
        }
        self.report_package(Some(&offered), PackageStage::Installed, "");
    }

    fn begin(&mut self, offer: Offer) {
        if self.config.agent.package.refuse_downgrade
            && let Err(error) = version::refuse_older(&offer.label.version, self.version())
        {
            return self.record_failure(&offer.label, &error, 0);
        }
        match &offer.content {
            Content::Tarball(tarball) => {
                tracing::info!(
                    "downloading {} from {}",
                    offer.label.version,
                    davit_remote::raw::redacted(&tarball.url)
                );
            }
            Content::Artifact { reference, .. } => {
                tracing::info!("downloading {} from {reference}", offer.label.version)
            }
        }
        self.report_package(Some(&offer.label), PackageStage::Downloading, "");
        let (fetcher, wanted) = (Arc::clone(&self.upgrades.fetcher), offer.clone());
        let (mut task, meter) = (JoinSet::new(), self.download_meter(&offer.label));
        let agent = self.storage.state().agent_type.as_ref().map(|known| known.agent.clone());
        task.spawn(async move { fetcher.fetch(&wanted, agent, meter).await });
        self.upgrades.work = Work::Fetching(offer, task);
    }

    /// An error ends the supervisor: the old version could not be put back, and the next start must try again.
    pub(crate) async fn advance_upgrade(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Due(offer) => self.begin(offer),
            Step::Fetched(offer, Ok(ready)) => self.try_upgrade(offer.label, ready).await?,
            Step::Fetched(offer, Err(error)) => {
                self.record_failure(&offer.label, &error, self.interruptions(&offer.label));
                // A server that has seen its hash echoed has no reason to offer again.
                if error.kind() == ErrorKind::Network {
                    self.upgrades.work = Work::Waiting(offer);
                }
            }
        }
        Ok(())
    }

    fn interruptions(&self, label: &Label) -> u32 {
        let failed = self.storage.state().failed.as_ref();
        failed.filter(|failed| failed.label.fingerprint == label.fingerprint).map_or(0, |failed| failed.interruptions)
    }

    /// Ends an attempt, once the old version is in place.
    fn record_failure(&mut self, label: &Label, error: &Error, interruptions: u32) {
        let cause = error.to_string();
        tracing::warn!("{} is not installed: {cause}", label.version);
        let failed =
            Failed { label: label.clone(), cause: cause.clone(), interruptions, barred_under: self.bar_for(error) };
        self.storage.note(|state| (state.trial, state.failed) = (None, Some(failed)));
        if error.kind() == ErrorKind::Cancelled {
            return self.report_remembered();
        }
        self.upgrades.cool_at = Instant::now() + self.upgrades.cool_down.delay();
        self.report_package(Some(label), PackageStage::InstallFailed, &cause);
    }
}

fn is_same(installed: &Label, offered: &Label) -> bool {
    installed.fingerprint == offered.fingerprint
        || (!offered.content_hash.0.is_empty() && installed.content_hash == offered.content_hash)
}
