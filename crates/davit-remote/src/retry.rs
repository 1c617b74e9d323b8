//! How often an operation is attempted, and the waits in between.

use std::time::Duration;

use davit_base::retry::Backoff;

use crate::config::NetworkConfig;
use crate::error::{Attempt, Failure};

/// Where the backoff stops doubling.
const MAX_BACKOFF: Duration = Duration::from_secs(15);

/// The retries that one operation has left.
pub(crate) struct Retries {
    allowed: u32,
    used: u32,
    backoff: Backoff,
}

impl Retries {
    pub fn new(network: &NetworkConfig) -> Self {
        let first = network.retry_delay.0;
        Self { allowed: network.retries.unwrap_or(4), used: 0, backoff: Backoff::new(first, MAX_BACKOFF.max(first)) }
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
        if !failure.retryable || self.used >= self.allowed {
            return Err(failure);
        }
        self.used += 1;

        let retry_after = failure.http.as_ref().and_then(|http| http.retry_after);
        let delay = self.backoff.delay().max(retry_after.unwrap_or_default());
        tracing::info!("{}; retry {} of {} in {delay:.1?}", failure.error, self.used, self.allowed);
        tokio::time::sleep(delay).await;
        Ok(())
    }

    /// Gives all retries back, after real progress.
    pub fn reset(&mut self) {
        self.used = 0;
        self.backoff.reset();
    }
}
