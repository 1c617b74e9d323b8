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
pub struct Budget {
    limits: Limits,
    total: Arc<Counters>,
    /// The part of the total that was spent through this budget and its clones. See [`Budget::share`].
    own: Arc<Counters>,
}

#[derive(Debug, Default)]
struct Counters {
    entries: AtomicU64,
    bytes: AtomicU64,
    metadata: AtomicU64,
}

/// What one archive took of a budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spent {
    pub entries: u64,
    pub bytes: u64,
    pub metadata: u64,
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

/// Adds to a counter without overflow, and returns the sum.
fn add(counter: &AtomicU64, amount: u64) -> u64 {
    let sum = |spent: u64| Some(spent.saturating_add(amount));
    let (Ok(before) | Err(before)) = counter.fetch_update(Ordering::Relaxed, Ordering::Relaxed, sum);
    before.saturating_add(amount)
}

fn check(spent: u64, limit: u64, exceeded: fn(u64) -> LimitExceeded) -> Result<()> {
    if spent > limit {
        return Err(Error::invalid(exceeded(limit)).with_source(exceeded(limit)));
    }
    Ok(())
}

impl Budget {
    pub fn new(limits: Limits) -> Self {
        Self { limits, total: Arc::default(), own: Arc::default() }
    }

    /// A budget that draws on this one, and whose [`Budget::spent`] starts at zero.
    #[must_use]
    pub fn share(&self) -> Self {
        Self { own: Arc::default(), ..self.clone() }
    }

    /// A separate budget with the same limits, of which nothing is spent.
    #[must_use]
    pub fn renewed(&self) -> Self {
        Self::new(self.limits)
    }

    pub fn spent(&self) -> Spent {
        Spent {
            entries: self.own.entries.load(Ordering::Relaxed),
            bytes: self.own.bytes.load(Ordering::Relaxed),
            metadata: self.own.metadata.load(Ordering::Relaxed),
        }
    }

    /// Whether the limit on entries or bytes has been passed.
    pub fn is_exceeded(&self) -> bool {
        self.total.entries.load(Ordering::Relaxed) > self.limits.entries
            || self.total.bytes.load(Ordering::Relaxed) > self.limits.bytes
    }

    /// Spends what an archive took when it was read before.
    pub fn spend(&self, spent: Spent) -> Result<()> {
        self.spend_entries(spent.entries)?;
        self.spend_bytes(spent.bytes)?;
        self.spend_metadata(spent.metadata)
    }

    pub fn spend_entry(&self) -> Result<()> {
        self.spend_entries(1)
    }

    fn spend_entries(&self, entries: u64) -> Result<()> {
        add(&self.own.entries, entries);
        check(add(&self.total.entries, entries), self.limits.entries, LimitExceeded::Entries)
    }

    pub fn spend_bytes(&self, bytes: u64) -> Result<()> {
        add(&self.own.bytes, bytes);
        check(add(&self.total.bytes, bytes), self.limits.bytes, LimitExceeded::Bytes)
    }

    pub fn spend_metadata(&self, bytes: u64) -> Result<()> {
        let limit = self.limits.entries.saturating_mul(METADATA_PER_ENTRY).saturating_add(METADATA_BASE);
        add(&self.own.metadata, bytes);
        check(add(&self.total.metadata, bytes), limit, LimitExceeded::Metadata)
    }
}
