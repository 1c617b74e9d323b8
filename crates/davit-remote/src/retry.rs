//! How often an operation is attempted, and the waits in between.
//!
//! If `retries` is configured, it is the number for every failure. Otherwise each failure gets [`DEFAULT_RETRIES`], and
//! one that tends to pass by itself gets more, until its [`Patience`] has run out.

use std::time::{Duration, Instant};

use davit_base::retry::Backoff;

use crate::config::NetworkConfig;
use crate::error::{Attempt, Failure, Patience};

/// With the default delay, these take three seconds at most.
const DEFAULT_RETRIES: u32 = 4;

/// Where the backoff stops doubling.
const MAX_BACKOFF: Duration = Duration::from_secs(15);

/// While davit waits for a restart, it asks at least once in this many `retry_delay`s.
const MAX_RESTART_DELAYS: u32 = 10;

/// The retries that one operation has left.
pub(crate) struct Retries {
    configured: Option<u32>,
    first_delay: Duration,
    used: u32,
    first_failure: Option<Instant>,
    backoff: Backoff,
}

impl Retries {
    pub fn new(network: &NetworkConfig) -> Self {
        let first_delay = network.retry_delay.0;
        let backoff = Backoff::new(first_delay, MAX_BACKOFF.max(first_delay));
        Self { configured: network.retries, first_delay, used: 0, first_failure: None, backoff }
    }

    /// For an operation that has a way to go on without success.
    #[must_use]
    pub fn at_most(self, retries: u32) -> Self {
        Self { configured: Some(self.configured.unwrap_or(retries).min(retries)), ..self }
    }

    /// Repeats `attempt` until it succeeds, fails for good, or no retry is left.
    pub async fn run<T, F: Future<Output = Attempt<T>>>(&mut self, attempt: impl Fn() -> F) -> Attempt<T> {
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(failure) => self.wait(failure).await?,
            }
        }
    }

    /// Waits until the next attempt is due, or returns the failure if there is to be none.
    pub async fn wait(&mut self, failure: Failure) -> Attempt<()> {
        let Some(delay) = self.next_delay(&failure) else { return Err(failure) };
        self.used += 1;

        let retry_after = failure.http.as_ref().and_then(|http| http.retry_after);
        let delay = delay.max(retry_after.unwrap_or_default());
        let of = self.configured.map(|allowed| format!(" of {allowed}")).unwrap_or_default();
        tracing::info!("{}; retry {}{of} in {delay:.1?}", failure.error, self.used);
        tokio::time::sleep(delay).await;
        Ok(())
    }

    /// Gives all retries back, after real progress.
    pub fn reset(&mut self) {
        self.used = 0;
        self.first_failure = None;
        self.backoff.reset();
    }

    fn next_delay(&mut self, failure: &Failure) -> Option<Duration> {
        if !failure.retryable {
            return None;
        }
        let failing_for = self.first_failure.get_or_insert_with(Instant::now).elapsed();
        if self.used < self.configured.unwrap_or(DEFAULT_RETRIES) {
            return Some(self.backoff.delay());
        }
        if self.configured.is_some() {
            return None;
        }

        let patience = self.first_delay.saturating_mul(patience_in_delays(failure.patience));
        let time_left = patience.checked_sub(failing_for)?;
        let delay = self.backoff.delay().min(time_left);
        match failure.patience {
            Patience::Throttled => Some(delay),
            _ => Some(delay.min(self.first_delay.saturating_mul(MAX_RESTART_DELAYS))),
        }
    }
}

/// How long to keep trying, in multiples of `retry_delay`. With its default these are 7, 20 and 60 seconds.
fn patience_in_delays(patience: Patience) -> u32 {
    match patience {
        Patience::Normal => 0,
        Patience::NeverAnswered => 35,
        Patience::Restarting => 100,
        Patience::Throttled => 300,
    }
}
