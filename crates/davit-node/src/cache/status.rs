//! Whether the node can take new starts.
//!
//! It is degraded while eviction cannot bring the cache within its limits, or cannot make as much room as the last
//! refused build needed.

use std::collections::{BTreeMap, HashSet};
use std::fs;

use davit_base::Result;
use davit_base::units::Size;
use serde::Serialize;

use super::degraded;
use super::handle::Cache;
use super::item::Kind;
use super::pool::Pools;
use super::snapshot::CacheSnapshot;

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

        let message = lack_of_space(cache, &snapshot, &pools, needed_bytes)?;
        if message.is_none() && needed_bytes.is_some() {
            degraded::clear(&cache.state_dir);
        }

        let bytes_by_kind = Kind::ALL.map(|kind| (kind.name(), snapshot.bytes_where(|item| item.kind == kind)));
        let usage = Usage {
            bytes: snapshot.bytes(),
            bytes_by_kind: bytes_by_kind.into(),
            pinned_bytes: snapshot.pinned_bytes(),
            max_bytes: cache.config.max_bytes.map(|size| size.0),
        };
        Ok(Self {
            status: if message.is_some() { "degraded" } else { "ready" },
            reason: message.is_some().then_some("disk_full"),
            message,
            node: node_name.unwrap_or_else(host_name),
            time: jiff::Timestamp::now(),
            instances: snapshot.instances,
            cache: usage,
            pools,
        })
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
