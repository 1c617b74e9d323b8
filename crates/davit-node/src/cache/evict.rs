//! Removes what nobody holds: garbage always, and the rest least recently used first, until a target is met.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result, fault};
use davit_store::{GcLock, Lock, StateDir, durable};
use serde::Serialize;

use super::disk_meta::{hash_tree_path, is_stack, meta_path};
use super::item::{Item, Kind};
use super::pins::PinSource;
use super::pool::Pool;
use super::snapshot::CacheSnapshot;
use super::stale_locks;
use crate::metrics::{self, MetricsBatch};

/// The kernel frees a file's blocks at its last close, which takes a while for a large one. So up to this many removed
/// files are kept open until the `GcLock` is released and starts can go on.
const MAX_DEFERRED_CLOSES: usize = 128;

/// How far an eviction goes.
pub struct EvictionTarget {
    /// The size that the cache must come down to.
    pub max_bytes: u64,
    /// The free space that its file system must come up to.
    pub free_bytes: u64,
    /// Also remove partial downloads, and the blobs that no manifest names.
    pub remove_unreferenced: bool,
    /// An item to remove in any case, unless it is held.
    pub damaged: Option<PathBuf>,
    /// Names that count as leased.
    pub spared: HashSet<String>,
    pub dry_run: bool,
}

impl Default for EvictionTarget {
    fn default() -> Self {
        Self {
            max_bytes: u64::MAX,
            free_bytes: 0,
            remove_unreferenced: false,
            damaged: None,
            spared: HashSet::new(),
            dry_run: false,
        }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Collected {
    pub dry_run: bool,
    pub removed: Vec<Item>,
    pub freed_bytes: u64,
    /// What the cache holds afterwards.
    pub bytes: u64,
    /// False if what is pinned or in use keeps the cache above the size that was asked for.
    pub reached_target: bool,
    /// The first removal that failed.
    #[serde(skip)]
    pub(super) failure: Option<Error>,
}

impl Collected {
    /// Turns a failed removal into an error.
    pub(crate) fn into_result(mut self) -> Result<Self> {
        match self.failure.take() {
            Some(error) => Err(error),
            None => Ok(self),
        }
    }
}

impl EvictionTarget {
    /// Blocks. An item that cannot be removed is skipped, or it would come first every time and end all eviction.
    pub(super) fn evict(
        &self,
        gc_lock: GcLock,
        state_dir: &StateDir,
        pins: &dyn PinSource,
        batch: &MetricsBatch,
    ) -> Result<Collected> {
        let snapshot = CacheSnapshot::take(state_dir, pins, &self.spared)?;
        let free_bytes = Pool::at(&state_dir.rootdisks())?.free_bytes;
        if self.dry_run {
            return Ok(self.collect(&snapshot, free_bytes, |_| Ok(true)));
        }

        let mut remover = Remover::new(state_dir, pins, batch);
        let mut collected = self.collect(&snapshot, free_bytes, |item| remover.remove(item));
        if let Err(error) = stale_locks::remove(state_dir) {
            collected.failure.get_or_insert(error);
        }
        drop(gc_lock);
        drop(remover);
        Ok(collected)
    }

    fn is_garbage(&self, item: &Item, snapshot: &CacheSnapshot) -> bool {
        if item.kind == Kind::Temporary || self.damaged.as_ref() == Some(&item.path) {
            return true;
        }
        let is_unreferenced = match (item.kind, &item.digest) {
            (Kind::Blob | Kind::LayerIndex, Some(digest)) => !snapshot.referenced_blobs.contains(digest),
            (kind, _) => kind == Kind::Download,
        };
        self.remove_unreferenced && is_unreferenced
    }

    fn collect(
        &self,
        snapshot: &CacheSnapshot,
        free_bytes: u64,
        mut remove: impl FnMut(&Item) -> Result<bool>,
    ) -> Collected {
        let evictable = snapshot.items.iter().filter(|item| !item.is_held());
        let (garbage, useful): (Vec<_>, Vec<_>) = evictable.partition(|item| self.is_garbage(item, snapshot));
        let over_size = snapshot.bytes().saturating_sub(self.max_bytes);
        let bytes_to_free = over_size.max(self.free_bytes.saturating_sub(free_bytes));

        let mut collected = Collected { dry_run: self.dry_run, ..Collected::default() };
        for (position, &item) in garbage.iter().chain(&useful).enumerate() {
            if position >= garbage.len() && collected.freed_bytes >= bytes_to_free {
                break;
            }
            match remove(item) {
                Ok(true) => {
                    collected.freed_bytes += item.bytes;
                    collected.removed.push(item.clone());
                }
                Ok(false) => {}
                Err(error) => {
                    collected.failure.get_or_insert(error);
                }
            }
        }
        collected.bytes = snapshot.bytes() - collected.freed_bytes;
        collected.reached_target = collected.bytes <= self.max_bytes;
        collected
    }
}

struct Remover<'a> {
    state_dir: &'a StateDir,
    pins: &'a dyn PinSource,
    batch: &'a MetricsBatch,
    deferred_closes: Vec<File>,
    has_synced_pins: bool,
}

impl<'a> Remover<'a> {
    fn new(state_dir: &'a StateDir, pins: &'a dyn PinSource, batch: &'a MetricsBatch) -> Self {
        Self { state_dir, pins, batch, deferred_closes: Vec::new(), has_synced_pins: false }
    }

    /// Returns false if the item turns out to be in use.
    fn remove(&mut self, item: &Item) -> Result<bool> {
        let was_pinned = item.kind.is_disk() || item.path.starts_with(self.state_dir.instances());
        if was_pinned && !self.has_synced_pins {
            self.pins.fsync_removals()?;
            self.has_synced_pins = true;
        }
        if self.deferred_closes.len() < MAX_DEFERRED_CLOSES
            && let Ok(file) = File::open(&item.path)
        {
            self.deferred_closes.push(file);
        }

        match (item.kind, &item.digest) {
            (Kind::Download, Some(digest)) => {
                // Not every download has a lease, so this one may have resumed since the snapshot.
                let Some(_lock) = Lock::try_exclusive(&self.state_dir.blob_lock(digest))? else { return Ok(false) };
                remove_unsynced(&item.path)?;
            }
            (Kind::Temporary, None) => {
                // The snapshot may have seen the file between its creation and its lock.
                let Some(_lock) = durable::abandoned(&item.path) else { return Ok(false) };
                remove_unsynced(&item.path)?;
            }
            (Kind::Disk | Kind::StackedDisk, _) => {
                // Remove the disk first, since a disk that exists must have its metadata.
                durable::remove(&item.path)?;
                if !is_stack(&item.path) {
                    remove_unsynced(&meta_path(&item.path))?;
                    durable::discard(&hash_tree_path(&item.path))?;
                }
            }
            _ => remove_unsynced(&item.path)?,
        }
        self.report(item);
        Ok(true)
    }

    fn report(&self, item: &Item) {
        match (item.kind, &item.digest) {
            (Kind::Disk, Some(digest)) => {
                tracing::info!(resolved_digest = %digest, bytes = item.bytes, "evicted a root disk");
            }
            _ => tracing::debug!(bytes = item.bytes, "evicted {}", item.path.display()),
        }
        self.batch.add(&metrics::EVICTIONS, item.kind.name(), 1);
        self.batch.add(&metrics::EVICTED_BYTES, item.kind.name(), item.bytes);
    }
}

/// No fsync is needed: a file that comes back after a power cut is still whole.
fn remove_unsynced(path: &Path) -> Result<()> {
    fault::step("remove", path).at("remove", path)?;
    durable::discard(path)
}

#[cfg(test)]
mod tests {
    use davit_oci::Digest;

    use super::*;
    use crate::cache::testing::TestCache;

    async fn evicted(test: &TestCache, target: EvictionTarget) -> Vec<PathBuf> {
        let collected = test.cache.evict(target, &MetricsBatch::default()).await.unwrap();
        collected.removed.into_iter().map(|item| item.path).collect()
    }

    #[tokio::test]
    async fn the_least_recently_used_disk_goes_first_and_a_pinned_one_never() {
        let test = TestCache::new();
        let pinned = test.add_disk("pinned", 300);
        let old = test.add_disk("old", 200);
        let new = test.add_disk("new", 100);
        test.pin(&pinned);

        let one_byte_less = test.cache.list().await.unwrap().bytes - 1;
        let target = EvictionTarget { max_bytes: one_byte_less, ..EvictionTarget::default() };
        assert_eq!(evicted(&test, target).await, [old]);
        assert_eq!(evicted(&test, EvictionTarget { max_bytes: 0, ..EvictionTarget::default() }).await, [new]);
        assert!(pinned.exists());
    }

    #[tokio::test]
    async fn a_dry_run_removes_nothing() {
        let test = TestCache::new();
        let disk = test.add_disk("a", 0);
        let target = EvictionTarget { max_bytes: 0, dry_run: true, ..EvictionTarget::default() };
        assert_eq!(evicted(&test, target).await.len(), 1);
        assert!(disk.exists());
    }

    #[test]
    fn a_download_that_resumes_after_the_snapshot_stays() {
        let test = TestCache::new();
        let state_dir = &test.cache.state_dir;
        let digest = Digest::of(b"");
        durable::write(&state_dir.partial(&digest), b"part").unwrap();
        let item = CacheSnapshot::take(state_dir, &*test.pins, &HashSet::new()).unwrap().items.remove(0);

        let batch = MetricsBatch::default();
        let mut remover = Remover::new(state_dir, &*test.pins, &batch);
        let download = Lock::try_exclusive(&state_dir.blob_lock(&digest)).unwrap();
        assert!(!remover.remove(&item).unwrap() && item.path.exists());
        drop(download);
        assert!(remover.remove(&item).unwrap() && !item.path.exists());
    }
}
