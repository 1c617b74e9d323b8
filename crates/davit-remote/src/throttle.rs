//! Spaces out the requests to a registry that answers 429, so that parallel work slows down as a whole.
//!
//! The gap doubles with each 429 and shrinks a little with each other response, as TCP's window does the other way.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::sync::lock;

/// The gap grows to this many times its first value.
const MAX_GROWTH: u32 = 25;

const SHRINK: f64 = 0.9;

/// A gap that has not grown for this long is dropped.
const LIFETIME: Duration = Duration::from_secs(60);

pub(crate) struct Throttle {
    first_gap: Duration,
    gap: Mutex<Option<Gap>>,
    /// Requests wait in line for this, and hold it while they sleep.
    last_sent: tokio::sync::Mutex<Instant>,
}

#[derive(Clone, Copy)]
struct Gap {
    length: Duration,
    grown_at: Instant,
}

impl Throttle {
    pub fn new(first_gap: Duration) -> Self {
        Self { first_gap, gap: Mutex::default(), last_sent: Instant::now().into() }
    }

    /// Waits until the next request may go, and returns that time.
    pub async fn wait(&self) -> Instant {
        if self.gap().is_none() {
            return Instant::now();
        }
        let mut last_sent = self.last_sent.lock().await;
        if let Some(gap) = self.gap() {
            tokio::time::sleep(gap.length.saturating_sub(last_sent.elapsed())).await;
        }
        *last_sent = Instant::now();
        *last_sent
    }

    /// Records a 429. Requests that were under way together count once.
    pub fn slow_down(&self, sent_at: Instant) {
        let length = match self.gap() {
            Some(gap) if sent_at < gap.grown_at => return,
            Some(gap) => gap.length.saturating_mul(2).min(self.first_gap.saturating_mul(MAX_GROWTH)),
            None => self.first_gap,
        };
        *lock(&self.gap) = Some(Gap { length, grown_at: Instant::now() });
    }

    pub fn speed_up(&self) {
        if let Some(gap) = &mut *lock(&self.gap) {
            gap.length = gap.length.mul_f64(SHRINK);
        }
    }

    fn gap(&self) -> Option<Gap> {
        lock(&self.gap).filter(|gap| gap.length >= self.first_gap / 4 && gap.grown_at.elapsed() < LIFETIME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gap_doubles_once_for_a_burst_and_fades_with_successes() {
        let first_gap = Duration::from_secs(1);
        let throttle = Throttle::new(first_gap);
        let length = || throttle.gap().map(|gap| gap.length);
        let burst = Instant::now() - first_gap;

        throttle.slow_down(burst);
        throttle.slow_down(burst);
        assert_eq!(length(), Some(first_gap));
        throttle.slow_down(Instant::now());
        assert_eq!(length(), Some(first_gap * 2));
        for _ in 0..25 {
            throttle.speed_up();
        }
        assert_eq!(length(), None);
    }
}
