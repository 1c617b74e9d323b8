//! What one operation counts, saved in a single transaction at its end.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use davit_base::progress::{Event, Progress};
use davit_base::{Error, ErrorKind, task};
use davit_store::StateDir;
use davit_store::database::{Change, Counter, Database};

use super::{BUCKETS, BUILD_ERRORS, BUILD_TIME, COUNT, DOWNLOADED, Metric, PULL_ERRORS, PULL_TIME, SUM};
use davit_host::Host;

/// Its clones count together.
#[derive(Clone, Default)]
pub struct Tally(Arc<Mutex<Vec<Change>>>);

impl Tally {
    pub(crate) fn change(&self, change: Change) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(change);
    }

    fn count(&self, metric: &Metric, label: &str, value: f64) {
        self.change(Change::Add(Counter { name: metric.name.to_owned(), label: label.to_owned(), value }));
    }

    pub(crate) fn add(&self, metric: &Metric, label: &str, amount: u64) {
        self.count(metric, label, amount as f64);
    }

    fn observe(&self, histogram: &Metric, took: Duration) {
        let seconds = took.as_secs_f64();
        if let Some(bound) = BUCKETS.into_iter().find(|bound| seconds <= *bound) {
            self.add(histogram, &bound.to_string(), 1);
        }
        self.add(histogram, COUNT, 1);
        self.count(histogram, SUM, seconds);
    }

    /// Counts a failure to get a root disk, unless it was the caller's doing.
    pub(crate) fn failed(&self, error: &Error) {
        if !matches!(error.kind(), ErrorKind::Cancelled | ErrorKind::Usage) {
            let built = matches!(error.reason(), "rootfs_build_failed" | "disk_full");
            self.add(if built { &BUILD_ERRORS } else { &PULL_ERRORS }, Error::new(error.kind(), "").reason(), 1);
        }
    }

    /// Nothing depends on the database, so a failure is a warning. On a full disk it is not even that: the operation's
    /// own error says so already.
    pub(crate) async fn save(&self, root: &StateDir) {
        let (changes, root) =
            (std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner)), root.clone());
        if changes.is_empty() {
            return;
        }
        match task::blocking(move || Database::open(&root)?.apply(&changes)).await {
            Err(error) if error.kind() != ErrorKind::DiskFull => {
                tracing::warn!("{error}{}", error.hint_text().map(|hint| format!("; {hint}")).unwrap_or_default());
            }
            _ => {}
        }
    }
}

#[derive(Default)]
struct Downloads {
    bytes: AtomicU64,
    /// Since the start.
    last_micros: AtomicU64,
}

/// Watches one build. Its bytes count however it ends.
pub(crate) struct Meter {
    tally: Tally,
    start: Instant,
    downloads: Arc<Downloads>,
}

impl Meter {
    /// With the host that the build must use.
    pub fn start(host: &Host, tally: &Tally) -> (Host, Self) {
        let (start, downloads, shown) = (Instant::now(), Arc::<Downloads>::default(), host.progress.clone());
        let meter = Self { tally: tally.clone(), start, downloads: Arc::clone(&downloads) };
        let progress = Progress::new(move |event| {
            if let Event::Transfer { fresh, .. } = event {
                downloads.bytes.fetch_add(fresh, Ordering::Relaxed);
                let micros = start.elapsed().as_micros().try_into().unwrap_or(u64::MAX);
                downloads.last_micros.fetch_max(micros, Ordering::Relaxed);
            }
            shown.send(event);
        });
        (Host { progress, ..host.clone() }, meter)
    }

    pub fn built(&self) {
        self.tally.observe(&BUILD_TIME, self.start.elapsed());
        if let micros @ 1.. = self.downloads.last_micros.load(Ordering::Relaxed) {
            self.tally.observe(&PULL_TIME, Duration::from_micros(micros));
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.tally.add(&DOWNLOADED, "", self.downloads.bytes.load(Ordering::Relaxed));
    }
}
