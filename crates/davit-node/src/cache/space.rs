//! Makes room around one build or start, and fails with `disk_full` where there can be none.
//!
//! There are two limits: the cache's size, and the free space of its file system. While neither is exceeded, each step
//! here costs a `statvfs`, and with `max_bytes` set also a `stat` of each cached file.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};

use davit_base::units::Size;
use davit_base::{Error, ErrorKind, Result};
use davit_store::durable::Staged;
use davit_store::{Lease, files};
use davit_trust::Admitted;

use super::degraded;
use super::evict::EvictionTarget;
use super::handle::Cache;
use super::item::{Item, Kind, disk_name, touch};
use super::pool::Pools;
use super::scan::scan;
use super::shared_blocks;
use super::snapshot::CacheSnapshot;
use crate::blocking::with_state_dir;
use crate::metrics::MetricsBatch;

/// Room for a file system's own metadata, a record and a lease. A new scratch disk takes about a quarter of this.
const SLACK: u64 = 1 << 20;

/// Layers unpack to about this many times their size.
const USUAL_COMPRESSION_RATIO: u64 = 3;

const FREE_SPACE_HINT: &str = "eviction cannot free enough: delete instances, or make room on that file system";

/// What a build leaves in the cache.
pub struct CacheResult {
    /// The lease names of the disk, or of a stack and its disks.
    pub names: Vec<String>,
    /// The size of the layers that take no new space: their stacked disks exist, or reflinks will share their data.
    pub cached_layer_bytes: u64,
}

/// Finds the space for one image's build.
pub struct SpaceManager<'a> {
    cache: &'a Cache,
    batch: &'a MetricsBatch,
    /// The lease names of what the build leaves in the cache: the disk and its manifests.
    results: HashSet<String>,
    /// The lease names of the image's layers and config.
    blobs: Vec<String>,
    /// The size of the blobs that are not cached.
    download_bytes: u64,
    /// The size of all the blobs if their disk goes into the cache, and otherwise zero.
    unpack_bytes: u64,
    /// Set when `max_bytes` refused the finished disk, as opposed to the file system running full.
    exceeded_max_bytes: AtomicBool,
}

impl<'a> SpaceManager<'a> {
    /// `result` is `None` if the disk does not go into the cache. The blobs that are cached count as used now.
    pub fn new(
        cache: &'a Cache,
        admitted: &Admitted,
        result: Option<CacheResult>,
        max_unpacked: Size,
        batch: &'a MetricsBatch,
    ) -> Self {
        let mut blobs = Vec::new();
        let mut download_bytes: u64 = 0;
        let mut unpack_bytes: u64 = 0;
        for blob in admitted.manifest().blobs() {
            let path = cache.state_dir.blob(&blob.digest);
            if path.exists() {
                touch(&path);
            } else if !cache.state_dir.layer_index(&blob.digest).exists() {
                download_bytes = download_bytes.saturating_add(blob.size);
            }
            unpack_bytes = unpack_bytes.saturating_add(blob.size);
            blobs.push(blob.digest.to_string());
        }
        unpack_bytes = result.as_ref().map_or(0, |result| unpack_bytes.saturating_sub(result.cached_layer_bytes));

        // The build refuses such an image with a better reason, and a false size must not empty the cache.
        if download_bytes.max(unpack_bytes) > max_unpacked.0 {
            download_bytes = 0;
            unpack_bytes = 0;
        }

        let mut results =
            HashSet::from([admitted.top().digest().to_string(), admitted.manifest().digest().to_string()]);
        if let Some(result) = result {
            results.extend(result.names);
        }
        Self { cache, batch, results, blobs, download_bytes, unpack_bytes, exceeded_max_bytes: AtomicBool::new(false) }
    }

    fn lease_names(&self) -> HashSet<String> {
        self.results.iter().chain(&self.blobs).cloned().collect()
    }

    /// Keeps the build's inputs and results from eviction.
    pub async fn lease(&self) -> Result<Lease> {
        Lease::take(&self.cache.state_dir, self.lease_names()).await
    }

    /// Evicts for the build. A build that would not fit in an empty cache fails here, before anything is evicted.
    pub async fn before_build(&self) -> Result<()> {
        let min_bytes = self.download_bytes.saturating_add(self.unpack_bytes);
        let likely_bytes =
            self.unpack_bytes.saturating_mul(USUAL_COMPRESSION_RATIO).saturating_add(self.download_bytes);
        let Some(target) = eviction_target(self.cache, min_bytes, likely_bytes.saturating_add(SLACK)).await? else {
            return Ok(());
        };

        let snapshot = self.cache.snapshot(self.lease_names()).await?;
        if min_bytes > self.cache.disk_headroom(&snapshot)?.unwrap_or(0) {
            return Err(self.refuse_for_free_space(&snapshot, min_bytes));
        }
        if self.unpack_bytes > 0 && snapshot.pinned_bytes() >= self.cache.config.max() {
            return Err(self.refuse_for_max_bytes(&snapshot, self.unpack_bytes));
        }
        evict_or_warn(self.cache, EvictionTarget { spared: self.lease_names(), ..target }, self.batch).await?;
        Ok(())
    }

    /// Refuses finished disks that do not fit under `max_bytes` beside the pinned ones.
    pub async fn check_fits(&self, disks: &[&Staged]) -> Result<()> {
        if self.cache.config.max_bytes.is_none() || eviction_target(self.cache, 0, 0).await?.is_none() {
            return Ok(());
        }
        let snapshot = self.cache.snapshot(HashSet::new()).await?;
        let mut charged = shared_blocks::Charged::default();
        for pinned in snapshot.items.iter().filter(|item| item.kind.is_disk() && item.is_held()) {
            charged.add_file(&pinned.path);
        }
        let own_bytes = |disk: &&Staged| files::allocated(disk.path()).saturating_sub(charged.add_file(disk.path()));
        let bytes: u64 = disks.iter().map(own_bytes).sum();

        // A damaged disk that this one replaces counts as pinned, because the build's own lease names it.
        let replaced_bytes = snapshot.bytes_where(|item| self.results.contains(&disk_name(&item.path)));
        if snapshot.pinned_bytes().saturating_sub(replaced_bytes) + bytes <= self.cache.config.max() {
            return Ok(());
        }
        self.exceeded_max_bytes.store(true, Ordering::Relaxed);
        Err(self.refuse_for_max_bytes(&snapshot, bytes))
    }

    /// Succeeds if it freed something, so that the build is worth another try. Each call doubles the free space.
    pub async fn evict_after_enospc(&self, error: Error) -> Result<()> {
        if self.exceeded_max_bytes.load(Ordering::Relaxed) {
            self.after_build(false).await;
            return Err(error);
        }

        let free_bytes = self.cache.pool()?.free_bytes.saturating_mul(2).saturating_add(SLACK);
        let target = EvictionTarget { free_bytes, spared: self.lease_names(), ..EvictionTarget::default() };
        let removed = evict_or_warn(self.cache, target, self.batch).await?;
        if removed.iter().any(|item| item.kind != Kind::Temporary) {
            tracing::info!("{error}; trying again after an eviction");
            return Ok(());
        }

        // The build's real need is unknown, so record a little more than the space that was too small.
        let snapshot = self.cache.snapshot(HashSet::new()).await?;
        let headroom = self.cache.headroom(&snapshot)?.unwrap_or(0);
        degraded::mark(&self.cache.state_dir, (headroom + headroom / 8).saturating_add(SLACK));
        Err(error.hint(FREE_SPACE_HINT))
    }

    /// Evicts if a limit is exceeded now.
    pub async fn after_build(&self, disk_added: bool) {
        if disk_added {
            degraded::clear(&self.cache.state_dir);
        }
        evict_if_over_limit(self.cache, self.results.clone(), self.batch).await;
    }

    fn refuse_for_free_space(&self, snapshot: &CacheSnapshot, needed_bytes: u64) -> Error {
        degraded::mark(&self.cache.state_dir, needed_bytes);
        let message = format!(
            "no room in {} for the {} or more that the image needs; {} is pinned",
            self.cache.state_dir.path().display(),
            Size(needed_bytes),
            Size(snapshot.pinned_bytes())
        );
        Error::new(ErrorKind::DiskFull, message).hint(FREE_SPACE_HINT)
    }

    fn refuse_for_max_bytes(&self, snapshot: &CacheSnapshot, needed_bytes: u64) -> Error {
        degraded::mark(&self.cache.state_dir, needed_bytes);
        let message = format!(
            "no room for a disk of {}: the cache may have {}, and {} is pinned",
            Size(needed_bytes),
            Size(self.cache.config.max()),
            Size(snapshot.pinned_bytes())
        );
        Error::new(ErrorKind::DiskFull, message)
            .hint("delete instances, or raise `max_bytes` under [cache] in davit.toml")
    }
}

/// Nothing depends on this eviction, so a failure is only logged.
pub async fn evict_if_over_limit(cache: &Cache, spared: HashSet<String>, batch: &MetricsBatch) {
    let evicted = match eviction_target(cache, 0, 0).await {
        Ok(Some(target)) => evict_or_warn(cache, EvictionTarget { spared, ..target }, batch).await,
        Ok(None) => return,
        Err(error) => Err(error),
    };
    if let Err(error) = evicted {
        tracing::warn!("cannot evict: {error}");
    }
}

/// Makes sure that the volume pool has its minimum free, so that a new guest can write. Eviction helps only if the cache
/// is on the same file system, and never takes `disk` or what describes it.
pub async fn reserve_for_scratch(cache: &Cache, disk: String, batch: &MetricsBatch) -> Result<()> {
    let pools = Pools::of(&cache.state_dir)?;
    let needed_bytes = cache.config.min_free(pools.volume).max(SLACK);
    if pools.volume.free_bytes >= needed_bytes {
        return Ok(());
    }

    let spared = HashSet::from([disk]);
    let evictable_bytes = cache.snapshot(spared.clone()).await?.evictable_bytes();
    if pools.share_a_file_system() && pools.volume.free_bytes.saturating_add(evictable_bytes) >= needed_bytes {
        let target = EvictionTarget { free_bytes: needed_bytes.saturating_mul(2), spared, ..EvictionTarget::default() };
        evict_or_warn(cache, target, batch).await?;
    }

    let free_bytes = Pools::of(&cache.state_dir)?.volume.free_bytes;
    if free_bytes >= needed_bytes {
        return Ok(());
    }
    let message = format!(
        "no room for a scratch disk: {} has {} free, and must keep {}",
        cache.state_dir.instances().display(),
        Size(free_bytes),
        Size(needed_bytes)
    );
    Err(Error::new(ErrorKind::DiskFull, message).hint(FREE_SPACE_HINT))
}

/// The eviction that makes room for `cached_bytes` more in the cache and `written_bytes` more on its file system.
/// `None` if they exceed no limit.
async fn eviction_target(cache: &Cache, cached_bytes: u64, written_bytes: u64) -> Result<Option<EvictionTarget>> {
    let limits = &cache.config;
    let pool = cache.pool()?;
    let mut target: Option<EvictionTarget> = None;
    if pool.free_bytes < limits.min_free(pool).saturating_add(written_bytes) {
        target.get_or_insert_default().free_bytes = limits.target_free(pool).saturating_add(written_bytes);
    }
    if limits.max_bytes.is_some() {
        let items = with_state_dir(&cache.state_dir, |state_dir| {
            let mut items = scan(state_dir)?;
            shared_blocks::discount(&mut items);
            Ok(items)
        })
        .await?;
        let bytes: u64 = items.iter().map(|item| item.bytes).sum();
        if bytes.saturating_add(cached_bytes) > limits.max() {
            target.get_or_insert_default().max_bytes = limits.target().saturating_sub(cached_bytes);
        }
    }
    Ok(target)
}

/// Returns the removed items. An item that could not be removed is only a warning, since the rest may be enough.
async fn evict_or_warn(cache: &Cache, target: EvictionTarget, batch: &MetricsBatch) -> Result<Vec<Item>> {
    let collected = cache.evict(target, batch).await?;
    if let Some(error) = collected.failure {
        tracing::warn!("cannot evict: {error}");
    }
    Ok(collected.removed)
}
