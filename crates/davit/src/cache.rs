//! The cache of root disks and blobs in the library's API.

use davit_base::units::Size;
use davit_node::maintenance::GcRequest;

use crate::{Client, Result};

/// How full the cache is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStatus {
    /// The space that it takes.
    pub bytes: u64,
    /// The part of that which instances pin.
    pub pinned_bytes: u64,
    /// The space that is left on its file system.
    pub free_bytes: u64,
    /// Why this host should get no more instances, or `None` if it is ready.
    pub degraded: Option<String>,
}

/// The result of [`Client::collect_garbage`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collected {
    /// The space that was freed.
    pub freed_bytes: u64,
    /// The space that the cache still takes.
    pub bytes: u64,
    /// False if what is pinned or in use keeps the cache above the target.
    pub reached_target: bool,
}

impl Client {
    /// The cache's size and the host's readiness, as `davit cache status` gives them.
    pub async fn cache_status(&self) -> Result<CacheStatus> {
        let status = self.run(|services| async move { services.node().status().await }).await?;
        Ok(CacheStatus {
            bytes: status.cache.bytes,
            pinned_bytes: status.cache.pinned_bytes,
            free_bytes: status.pools.cache.free_bytes,
            degraded: status.message,
        })
    }

    /// Removes leftovers, and evicts what is neither pinned nor in use, as `davit cache gc` does. It stops at
    /// `max_bytes`, or with `None` at the configured target.
    pub async fn collect_garbage(&self, max_bytes: Option<u64>) -> Result<Collected> {
        let request = GcRequest { max_bytes: max_bytes.map(Size), dry_run: false };
        let collected = self.run(|services| async move { services.node().maintenance().gc(request).await }).await?;
        Ok(Collected {
            freed_bytes: collected.freed_bytes,
            bytes: collected.bytes,
            reached_target: collected.reached_target,
        })
    }
}
