//! The cache with its limits and the source of its pins.

use std::collections::HashSet;
use std::sync::Arc;

use davit_base::{Result, task};
use davit_store::{GcLock, StateDir};
use serde::Serialize;

use super::config::CacheConfig;
use super::evict::{Collected, EvictionTarget};
use super::item::Item;
use super::pins::PinSource;
use super::pool::Pool;
use super::snapshot::CacheSnapshot;
use crate::metrics::MetricsBatch;

/// Cloning is cheap.
#[derive(Clone)]
pub struct Cache {
    pub(crate) state_dir: StateDir,
    pub(crate) config: CacheConfig,
    pins: Arc<dyn PinSource>,
}

#[derive(Debug, Serialize)]
pub struct Listing {
    pub bytes: u64,
    /// In the order of eviction.
    pub items: Vec<Item>,
}

impl Cache {
    pub(crate) fn new(state_dir: StateDir, config: CacheConfig, pins: Arc<dyn PinSource>) -> Self {
        Self { state_dir, config, pins }
    }

    pub async fn list(&self) -> Result<Listing> {
        let snapshot = self.snapshot(HashSet::new()).await?;
        Ok(Listing { bytes: snapshot.bytes(), items: snapshot.items })
    }

    /// The names in `spared` count as leased.
    pub(super) async fn snapshot(&self, spared: HashSet<String>) -> Result<CacheSnapshot> {
        let cache = self.clone();
        task::blocking(move || CacheSnapshot::take(&cache.state_dir, &*cache.pins, &spared)).await
    }

    pub(crate) async fn evict(&self, target: EvictionTarget, batch: &MetricsBatch) -> Result<Collected> {
        let gc_lock = GcLock::acquire(&self.state_dir).await?;
        let cache = self.clone();
        let batch = batch.clone();
        task::blocking(move || target.evict(gc_lock, &cache.state_dir, &*cache.pins, &batch)).await
    }

    pub(crate) fn pool(&self) -> Result<Pool> {
        Pool::at(&self.state_dir.rootdisks())
    }

    /// The bytes that the file system would have beyond its minimum, with everything evicted that can be. `None` if it
    /// would still be below the minimum.
    pub(super) fn disk_headroom(&self, snapshot: &CacheSnapshot) -> Result<Option<u64>> {
        let pool = self.pool()?;
        let free_bytes = pool.free_bytes.saturating_add(snapshot.evictable_bytes());
        Ok(free_bytes.checked_sub(self.config.min_free(pool)))
    }

    /// The smaller of the disk's headroom and the headroom under `max_bytes`. `None` if either limit stays exceeded.
    pub(super) fn headroom(&self, snapshot: &CacheSnapshot) -> Result<Option<u64>> {
        let under_max = self.config.max().checked_sub(snapshot.pinned_bytes());
        Ok(self.disk_headroom(snapshot)?.min(under_max))
    }
}
