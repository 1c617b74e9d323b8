//! Measures one disk build and its downloads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use davit_base::progress::{Event, Progress};

use super::batch::MetricsBatch;
use super::definitions::{BUILD_TIME, DOWNLOADED, PULL_TIME};

#[derive(Default)]
struct Downloads {
    bytes: AtomicU64,
    /// When the last byte arrived, counted from the start of the build.
    last_micros: AtomicU64,
}

/// Dropping it counts the downloaded bytes, so those of a failed build count too.
pub struct BuildTimer {
    batch: MetricsBatch,
    start: Instant,
    downloads: Arc<Downloads>,
}

impl BuildTimer {
    pub fn start(batch: &MetricsBatch) -> Self {
        Self { batch: batch.clone(), start: Instant::now(), downloads: Arc::default() }
    }

    /// Wraps the build's progress listener, to see its downloads.
    pub fn watch(&self, listener: Progress) -> Progress {
        let start = self.start;
        let downloads = Arc::clone(&self.downloads);
        Progress::new(move |event| {
            if let Event::Transfer { fresh, .. } = event {
                downloads.bytes.fetch_add(fresh, Ordering::Relaxed);
                let micros = start.elapsed().as_micros().try_into().unwrap_or(u64::MAX);
                downloads.last_micros.fetch_max(micros, Ordering::Relaxed);
            }
            listener.send(event);
        })
    }

    /// Records the durations of a build that succeeded.
    pub fn finish(self) {
        self.batch.observe(&BUILD_TIME, self.start.elapsed());
        let micros = self.downloads.last_micros.load(Ordering::Relaxed);
        if micros > 0 {
            self.batch.observe(&PULL_TIME, Duration::from_micros(micros));
        }
    }
}

impl Drop for BuildTimer {
    fn drop(&mut self) {
        self.batch.add(&DOWNLOADED, "", self.downloads.bytes.load(Ordering::Relaxed));
    }
}
