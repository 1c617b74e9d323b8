//! How much an archive may make davit read, so that a bomb gets a quick refusal.

use std::fmt;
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

/// The cause of an error for passing a [`Budget`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitExceeded {
    Entries(u64),
    Bytes(u64),
    Metadata(u64),
}

impl fmt::Display for LimitExceeded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Entries(limit) => write!(f, "there are more entries than the limit of {limit}"),
            Self::Bytes(limit) => write!(f, "it unpacks to more than the limit of {}", Size(limit)),
            Self::Metadata(limit) => write!(f, "its names and attributes pass the limit of {}", Size(limit)),
        }
    }
}

impl std::error::Error for LimitExceeded {}

fn spend(counter: &AtomicU64, amount: u64, limit: u64, exceeded: fn(u64) -> LimitExceeded) -> Result<()> {
    let add = |spent: u64| Some(spent.saturating_add(amount));
    let (Ok(before) | Err(before)) = counter.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
    if before.saturating_add(amount) > limit {
        return Err(Error::invalid(exceeded(limit)).with_source(exceeded(limit)));
    }
    Ok(())
}

impl Budget {
    pub fn new(limits: Limits) -> Self {
        Self(Arc::new(Spent { limits, entries: 0.into(), bytes: 0.into(), metadata: 0.into() }))
    }

    /// Whether the limit on entries or bytes has been passed.
    pub fn is_exceeded(&self) -> bool {
        let Spent { limits, entries, bytes, .. } = &*self.0;
        entries.load(Ordering::Relaxed) > limits.entries || bytes.load(Ordering::Relaxed) > limits.bytes
    }

    pub fn spend_entry(&self) -> Result<()> {
        spend(&self.0.entries, 1, self.0.limits.entries, LimitExceeded::Entries)
    }

    pub fn spend_bytes(&self, bytes: u64) -> Result<()> {
        spend(&self.0.bytes, bytes, self.0.limits.bytes, LimitExceeded::Bytes)
    }

    pub fn spend_metadata(&self, bytes: u64) -> Result<()> {
        let limit = self.0.limits.entries.saturating_mul(METADATA_PER_ENTRY).saturating_add(METADATA_BASE);
        spend(&self.0.metadata, bytes, limit, LimitExceeded::Metadata)
    }
}
