//! Exponential backoff with jitter: the one way that davit waits between attempts.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Backoff {
    min: Duration,
    max: Duration,
    next: Duration,
}

impl Backoff {
    pub fn new(min: Duration, max: Duration) -> Self {
        Self { min, max, next: min }
    }

    /// Returns the next wait: between half and all of a period that doubles each time, so that a fleet spreads out.
    pub fn delay(&mut self) -> Duration {
        let period = self.next.min(self.max);
        self.next = period.saturating_mul(2);
        period.mul_f64(0.5 + fastrand::f64() / 2.0)
    }

    pub async fn wait(&mut self) {
        tokio::time::sleep(self.delay()).await;
    }

    /// Starts again from the shortest wait, after a success.
    pub fn reset(&mut self) {
        self.next = self.min;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_up_to_the_maximum() {
        let mut backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(8));
        for period in [2, 4, 8, 8].map(Duration::from_secs) {
            assert!((period / 2..=period).contains(&backoff.delay()));
        }
        backoff.reset();
        assert!(backoff.delay() <= Duration::from_secs(2));
    }
}
