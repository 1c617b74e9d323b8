//! What one operation counts, saved in a single transaction at its end.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use davit_base::{Error, ErrorKind, Result};
use davit_store::StateDir;
use davit_store::database::{Change, Counter, Database};

use super::definitions::{BUCKETS, BUILD_ERRORS, COUNT, Metric, PULL_ERRORS, SUM};
use crate::blocking::with_state_dir;

/// Clones add to the same batch.
#[derive(Clone, Default)]
pub struct MetricsBatch(Arc<Mutex<Vec<Change>>>);

impl MetricsBatch {
    fn changes(&self) -> MutexGuard<'_, Vec<Change>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds any change to the database, so that it shares the counters' transaction.
    pub fn push(&self, change: Change) {
        self.changes().push(change);
    }

    pub fn add(&self, metric: &Metric, label: &str, amount: u64) {
        self.add_value(metric, label, amount as f64);
    }

    fn add_value(&self, metric: &Metric, label: &str, value: f64) {
        self.push(Change::Add(Counter { name: metric.name.to_owned(), label: label.to_owned(), value }));
    }

    pub fn observe(&self, histogram: &Metric, duration: Duration) {
        let seconds = duration.as_secs_f64();
        if let Some(bound) = BUCKETS.into_iter().find(|bound| seconds <= *bound) {
            self.add(histogram, &bound.to_string(), 1);
        }
        self.add(histogram, COUNT, 1);
        self.add_value(histogram, SUM, seconds);
    }

    /// Counts a failure to get a root disk, unless the caller cancelled or made a mistake.
    pub fn count_failure(&self, error: &Error) {
        if matches!(error.kind(), ErrorKind::Cancelled | ErrorKind::Usage) {
            return;
        }
        let metric = match error.reason() {
            "rootfs_build_failed" | "disk_full" => &BUILD_ERRORS,
            _ => &PULL_ERRORS,
        };
        let cause = Error::new(error.kind(), "").reason();
        self.add(metric, cause, 1);
    }

    /// Nothing depends on the database, so a failure is only a warning. A full disk is not logged at all, since the
    /// operation's own error reports it.
    pub async fn save(&self, state_dir: &StateDir) {
        let changes = std::mem::take(&mut *self.changes());
        if changes.is_empty() {
            return;
        }
        let saved = with_state_dir(state_dir, move |state_dir| Database::open(state_dir)?.apply(&changes)).await;
        if let Err(error) = saved
            && error.kind() != ErrorKind::DiskFull
        {
            match error.hint_text() {
                Some(hint) => tracing::warn!("{error}; {hint}"),
                None => tracing::warn!("{error}"),
            }
        }
    }
}

pub fn read_counters(state_dir: &StateDir) -> Result<Vec<Counter>> {
    Database::open(state_dir)?.counters()
}
