//! Whether the node can take new starts.
//!
//! It is degraded while eviction cannot bring the cache within its limits, or cannot make as much room as the last
//! refused build needed, and while a start could not create its files.

use std::collections::{BTreeMap, HashSet};
use std::fs;

use davit_base::units::Size;
use davit_base::{Error, ErrorKind, Result};
use davit_store::{StateDir, files};
use serde::Serialize;

use super::degraded;
use super::handle::Cache;
use super::item::Kind;
use super::pool::{Pool, Pools};
use super::snapshot::CacheSnapshot;

/// A start creates an instance's four entries, a lock and a lease, and a build about as many again.
const MIN_FREE_INODES: u64 = 12;

#[derive(Clone, Debug, Serialize)]
pub struct Usage {
    pub bytes: u64,
    pub bytes_by_kind: BTreeMap<&'static str, u64>,
    pub pinned_bytes: u64,
    pub max_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    /// `ready` or `degraded`.
    pub status: &'static str,
    pub reason: Option<&'static str>,
    pub message: Option<String>,
    pub node: String,
    pub time: jiff::Timestamp,
    pub instances: u64,
    pub cache: Usage,
    pub pools: Pools,
}

impl Status {
    /// `node_name` takes the place of the host name.
    pub(crate) async fn read(cache: &Cache, node_name: Option<String>) -> Result<Self> {
        let needed_bytes = degraded::needed_bytes(&cache.state_dir);
        let snapshot = cache.snapshot(HashSet::new()).await?;
        let pools = Pools::of(&cache.state_dir)?;

        let lack_of_space = lack_of_space(cache, &snapshot, &pools, needed_bytes)?;
        if lack_of_space.is_none() && needed_bytes.is_some() {
            degraded::clear(&cache.state_dir);
        }
        let obstacle = match lack_of_space {
            Some(message) => Some(Error::new(ErrorKind::DiskFull, message)),
            None => check_folders(&cache.state_dir).err(),
        };

        let bytes_by_kind = Kind::ALL.map(|kind| (kind.name(), snapshot.bytes_where(|item| item.kind == kind)));
        let usage = Usage {
            bytes: snapshot.bytes(),
            bytes_by_kind: bytes_by_kind.into(),
            pinned_bytes: snapshot.pinned_bytes(),
            max_bytes: cache.config.max_bytes.map(|size| size.0),
        };
        let mut status = Self {
            status: "ready",
            reason: None,
            message: None,
            node: node_name.unwrap_or_else(host_name),
            time: jiff::Timestamp::now(),
            instances: snapshot.instances,
            cache: usage,
            pools,
        };
        if let Some(obstacle) = obstacle {
            status.degrade(&obstacle);
        }
        Ok(status)
    }

    /// `obstacle` is the error that a start would get.
    pub(crate) fn degrade(&mut self, obstacle: &Error) {
        self.status = "degraded";
        self.reason = Some(obstacle.reason());
        self.message = Some(obstacle.to_string());
    }
}

/// Says why a start would find no space, if it would.
fn lack_of_space(
    cache: &Cache,
    snapshot: &CacheSnapshot,
    pools: &Pools,
    needed_bytes: Option<u64>,
) -> Result<Option<String>> {
    let Some(headroom) = cache.headroom(snapshot)? else {
        return Ok(Some("eviction cannot bring the cache back within its limits".to_owned()));
    };
    if let Some(needed) = needed_bytes.filter(|needed| headroom < *needed) {
        return Ok(Some(format!("a build needed {} or more, and eviction can make {}", Size(needed), Size(headroom))));
    }
    if !pools.share_a_file_system() && pools.volume.free_bytes < cache.config.min_free(pools.volume) {
        return Ok(Some(format!("the volume pool has only {} free", Size(pools.volume.free_bytes))));
    }
    Ok(None)
}

/// Fails if a start could not create a file in one of the folders that it writes to.
fn check_folders(state_dir: &StateDir) -> Result<()> {
    let mut folders = vec![state_dir.locks(), state_dir.instances()];
    for area in [state_dir.rootdisks(), state_dir.blobs(), state_dir.manifests(), state_dir.downloads()] {
        folders.push(area.join("sha256"));
    }
    for folder in folders {
        files::check_writable(&folder)?;
        if let Some(free) = Pool::at(&folder)?.free_inodes.filter(|free| *free < MIN_FREE_INODES) {
            let message = format!("the file system of {} has only {free} free inodes", folder.display());
            return Err(Error::new(ErrorKind::DiskFull, message));
        }
    }
    Ok(())
}

fn host_name() -> String {
    fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::testing::TestCache;

    #[tokio::test]
    async fn a_node_is_degraded_only_while_its_pinned_disks_exceed_the_limit() {
        let mut test = TestCache::new();
        test.cache.config.max_bytes = Some(Size(4096));
        test.cache.config.min_free_bytes = Some(Size(0));
        let disk = test.add_disk("a", 0);
        assert_eq!(Status::read(&test.cache, None).await.unwrap().status, "ready");

        test.pin(&disk);
        let status = Status::read(&test.cache, None).await.unwrap();
        assert_eq!((status.status, status.instances), ("degraded", 1));
    }
}
