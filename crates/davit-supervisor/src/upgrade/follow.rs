//! Watches a tag in a registry, and turns each signed release into an offer once this host's turn has come.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use davit_base::Result;
use davit_oci::{Digest, Reference, media::annotation};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use super::fetch::Fetcher;
use super::offer::Offer;
use crate::config::Follow;
use crate::local_status::FollowStatus;
use crate::opamp::Reporter;
use crate::runner::Runner;
use crate::state::{FollowedRelease, OfferId};

pub struct Follower {
    spread: Duration,
    /// What each check found that got an answer: a signed release, or none.
    checks: watch::Receiver<Option<Offer>>,
    check_now: Arc<Notify>,
    /// When this host's wait for the present release ends.
    wait_ends: Option<Instant>,
    _task: AbortOnDropHandle<()>,
}

impl Follower {
    pub fn start(follow: &Follow, fetcher: Arc<Fetcher>, reporter: Reporter) -> Self {
        let reference = follow.reference.to_string();
        reporter.update_local(|status| status.follow = Some(FollowStatus { reference, ..FollowStatus::default() }));

        let (sender, checks) = watch::channel(None);
        let check_now = Arc::new(Notify::new());
        let poller = Poller { follow: follow.clone(), fetcher, reporter, verified: None, last_error: None };
        let task = AbortOnDropHandle::new(tokio::spawn(poller.run(sender, Arc::clone(&check_now))));
        Self { spread: follow.spread(), checks, check_now, wait_ends: None, _task: task }
    }

    pub fn check_now(&self) {
        self.check_now.notify_one();
    }

    /// Waits for the next check's result. Cancel safe.
    pub async fn next_check(&mut self) -> Option<Offer> {
        loop {
            tokio::select! {
                Ok(()) = self.checks.changed() => return self.checks.borrow_and_update().clone(),
                () = sleep_until(self.wait_ends.unwrap_or_else(Instant::now)), if self.wait_ends.is_some() => {
                    // The tag may have been moved back during the wait, so the registry is asked again.
                    self.wait_ends = None;
                    self.check_now();
                }
                else => std::future::pending().await,
            }
        }
    }

    /// Returns the release if this host has waited its share of `spread`.
    pub fn take_if_due(&mut self, runner: &mut Runner, release: Option<Offer>) -> Option<Offer> {
        let remaining = release.as_ref().map_or(Duration::ZERO, |release| self.remaining_wait(runner, release));
        let must_wait = !remaining.is_zero();
        self.wait_ends = must_wait.then(|| Instant::now() + remaining);
        update_status(&runner.reporter, |status| {
            status.install_at = must_wait.then(|| (since_epoch() + remaining).as_secs())
        });
        release.filter(|_| !must_wait)
    }

    fn remaining_wait(&self, runner: &mut Runner, release: &Offer) -> Duration {
        let state = runner.storage.state();
        // A tag that is moved back is the way out of a bad release, so nobody waits for a version that ran here last.
        // The operator's own executable came with no offer, and is known by its version.
        let is_release = |known: &OfferId| {
            known.has_same_content(&release.id)
                || (known.content_hash.0.is_empty() && known.version == release.id.version)
        };
        let has_run_here =
            [&state.installed, &state.previous].into_iter().flatten().any(|known| is_release(&known.offer));
        if self.spread.is_zero() || has_run_here {
            return Duration::ZERO;
        }

        let share = self.spread.mul_f64(host_share(state.instance_uid));
        let now = since_epoch();
        let fingerprint = release.id.fingerprint.clone();
        // A time in the future is from a clock that was wrong.
        let known = state
            .followed
            .as_ref()
            .filter(|known| known.fingerprint == fingerprint && known.first_seen <= now.as_secs());
        let first_seen = known.map_or(now.as_secs(), |known| known.first_seen);
        if known.is_none() {
            tracing::info!("{} is released; this host waits {} s", release.id.version, share.as_secs());
            runner.storage.save_or_warn(|state| state.followed = Some(FollowedRelease { fingerprint, first_seen }));
        }
        Duration::from_secs(first_seen).saturating_add(share).saturating_sub(now)
    }
}

/// A number from 0 to 1 that is always the same for a host, and spread evenly over a fleet.
fn host_share(uid: Uuid) -> f64 {
    let digest = Digest::of(uid.as_bytes());
    f64::from(u32::from_str_radix(&digest.hex()[..8], 16).unwrap_or_default()) / f64::from(u32::MAX)
}

fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn update_status(reporter: &Reporter, change: impl FnOnce(&mut FollowStatus)) {
    reporter.update_local(|status| change(status.follow.get_or_insert_default()));
}

/// The task that asks the registry.
struct Poller {
    follow: Follow,
    fetcher: Arc<Fetcher>,
    reporter: Reporter,
    /// The last release whose signature passed. While the tag names it, a check is one HEAD request.
    verified: Option<(Digest, Offer)>,
    /// So that a lasting problem is logged once.
    last_error: Option<String>,
}

impl Poller {
    async fn run(mut self, checks: watch::Sender<Option<Offer>>, check_now: Arc<Notify>) {
        loop {
            let error = match self.resolve().await {
                Ok(digest) => {
                    let release = self.verify(digest).await;
                    checks.send_replace(release.as_ref().ok().cloned());
                    release.err()
                }
                // An outage says nothing about the tag, so whatever is under way goes on.
                Err(error) => Some(error),
            };
            self.record(error.map(|error| error.to_string()));

            // Hosts that were started together drift apart.
            let delay = self.follow.interval().mul_f64(0.8 + 0.2 * fastrand::f64());
            tokio::select! {
                () = sleep(delay) => {}
                () = check_now.notified() => {}
            }
        }
    }

    async fn resolve(&self) -> Result<Digest> {
        let reference = &self.follow.reference;
        let source = self.fetcher.host.source(&reference.location).await?;
        let digest = source.resolve_tag(reference.tag.as_deref().unwrap_or("latest")).await?;
        update_status(&self.reporter, |status| {
            status.digest = Some(digest.to_string());
            status.checked_at = Some(since_epoch().as_secs());
        });
        Ok(digest)
    }

    /// A refusal is not remembered, since a release is pushed first and signed afterwards.
    async fn verify(&mut self, digest: Digest) -> Result<Offer> {
        if let Some((_, offer)) = self.verified.as_ref().filter(|(known, _)| *known == digest) {
            return Ok(offer.clone());
        }
        let pinned = Reference { digest: Some(digest.clone()), ..self.follow.reference.clone() };
        let admitted = self.fetcher.admit(&pinned).await?;
        let offer = Offer::of_release(pinned, &digest, admitted.annotation(annotation::VERSION));
        self.verified = Some((digest, offer.clone()));
        Ok(offer)
    }

    fn record(&mut self, error: Option<String>) {
        if let Some(cause) = error.as_ref().filter(|_| error != self.last_error) {
            tracing::warn!("no release to install from {}: {cause}", self.follow.reference);
        }
        update_status(&self.reporter, |status| status.error = error.clone());
        self.last_error = error;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_with_neighbouring_uids_spread_over_the_whole_period() {
        let shares: Vec<f64> = (0..1000).map(|host| host_share(Uuid::from_u128(host))).collect();
        for tenth in 0..10 {
            let range = f64::from(tenth) / 10.0..f64::from(tenth + 1) / 10.0;
            let hosts = shares.iter().filter(|share| range.contains(*share)).count();
            assert!((60..140).contains(&hosts), "{hosts} hosts in {range:?}");
        }
    }
}
