//! How much an archive may make davit read, so that a bomb gets a quick refusal.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use davit_base::{Error, Result, units::Size};

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub entries: u64,
    /// Bytes after decompression. The holes of a sparse entry are not stored, and do not count.
    pub bytes: u64,
}

/// What is left of the limits. Clones share it, so the layers of one image draw on one budget.
#[derive(Clone, Debug)]
pub struct Budget(Arc<Spent>);

#[derive(Debug)]
struct Spent {
    limits: Limits,
    entries: AtomicU64,
    bytes: AtomicU64,
    metadata: AtomicU64,
}

/// The bytes of names, link targets, attributes and sparse maps that one entry may have on average. Callers keep
/// these in memory. Real archives have under 100.
const METADATA_PER_ENTRY: u64 = 256;

/// Allowed on top of that, so that a low limit on entries leaves room for a few large ones.
const METADATA_BASE: u64 = 16 << 20;

fn spend(counter: &AtomicU64, amount: u64, limit: u64) -> bool {
    let add = |spent: u64| Some(spent.saturating_add(amount));
    counter
        .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add)
        .is_ok_and(|before| before.saturating_add(amount) <= limit)
}

impl Budget {
    pub fn new(limits: Limits) -> Self {
        Self(Arc::new(Spent { limits, entries: 0.into(), bytes: 0.into(), metadata: 0.into() }))
    }

    /// Whether an error came from passing the limit on entries or bytes.
    pub fn is_exceeded(&self) -> bool {
        let Spent { limits, entries, bytes, .. } = &*self.0;
        entries.load(Ordering::Relaxed) > limits.entries || bytes.load(Ordering::Relaxed) > limits.bytes
    }

    pub fn spend_entry(&self) -> Result<()> {
        let limit = self.0.limits.entries;
        let fits = spend(&self.0.entries, 1, limit);
        fits.then_some(()).ok_or_else(|| Error::invalid(format!("there are more entries than the limit of {limit}")))
    }

    pub fn spend_bytes(&self, bytes: u64) -> Result<()> {
        let limit = self.0.limits.bytes;
        let fits = spend(&self.0.bytes, bytes, limit);
        fits.then_some(())
            .ok_or_else(|| Error::invalid(format!("it unpacks to more than the limit of {}", Size(limit))))
    }

    pub fn spend_metadata(&self, bytes: u64) -> Result<()> {
        let limit = self.0.limits.entries.saturating_mul(METADATA_PER_ENTRY).saturating_add(METADATA_BASE);
        let fits = spend(&self.0.metadata, bytes, limit);
        fits.then_some(())
            .ok_or_else(|| Error::invalid(format!("its names and attributes pass the limit of {}", Size(limit))))
    }
}
