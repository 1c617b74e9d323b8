//! Whether the node can take new starts.
//!
//! It is degraded while the room that eviction could make is less than the last refused build needed, or less than
//! none. That need is the target of the link `degraded` in the root: a link can be made on a disk with no free block.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use davit_base::units::Size;
use davit_base::{IoContext, Result};
use davit_store::StateDir;
use serde::Serialize;

use super::{Cache, Kind, Survey};
use crate::Node;

/// A file system.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Pool {
    pub size_bytes: u64,
    pub free_bytes: u64,
    #[serde(skip)]
    device: u64,
}

impl Pool {
    /// The one that holds `folder`, or will.
    pub(super) fn at(folder: &Path) -> Result<Self> {
        let path = folder.ancestors().find(|path| path.exists()).unwrap_or(folder);
        let facts = rustix::fs::statvfs(path).at("find the free space of", path)?;
        let bytes = |blocks: u64| blocks.saturating_mul(facts.f_frsize);
        // One without a size, such as ramfs, also says that nothing is free.
        let (size_bytes, free_bytes) = match facts.f_blocks {
            0 => (u64::MAX >> 12, u64::MAX >> 12),
            blocks => (bytes(blocks), bytes(facts.f_bavail)),
        };
        Ok(Self { size_bytes, free_bytes, device: fs::metadata(path).at("inspect", path)?.dev() })
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Pools {
    pub cache: Pool,
    /// Holds the scratch disks.
    pub volume: Pool,
}

impl Pools {
    pub(super) fn of(root: &StateDir) -> Result<Self> {
        Ok(Self { cache: Pool::at(root.path())?, volume: Pool::at(&root.instances())? })
    }

    pub(super) fn are_one(&self) -> bool {
        self.cache.device == self.volume.device
    }
}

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

fn marker(root: &StateDir) -> PathBuf {
    root.degraded_marker()
}

/// The caller is about to report a full disk itself, so a failure here adds nothing.
pub(super) fn degrade(root: &StateDir, needed: u64) {
    recover(root);
    let _ = std::os::unix::fs::symlink(needed.to_string(), marker(root));
}

pub(super) fn recover(root: &StateDir) {
    let _ = fs::remove_file(marker(root));
}

/// What the file system would have beyond its minimum, with everything evicted that can be.
pub(super) fn room_on_disk(node: &Node, survey: &Survey) -> Result<Option<u64>> {
    let pool = Pool::at(node.host.state_dir.path())?;
    let free = pool.free_bytes.saturating_add(survey.bytes_of(|item| !item.is_held()));
    Ok(free.checked_sub(node.config.cache.min_free(pool)))
}

/// The same under both marks. `None` if one of them stays passed.
pub(super) fn room(node: &Node, survey: &Survey) -> Result<Option<u64>> {
    Ok(room_on_disk(node, survey)?.min(node.config.cache.max().checked_sub(survey.pinned_bytes())))
}

fn host_name() -> String {
    fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned()
}

impl Cache {
    pub async fn status(&self) -> Result<Status> {
        let root = &self.node.host.state_dir;
        let config = &self.node.config;
        let needed = fs::read_link(marker(root)).ok().and_then(|target| target.to_str()?.parse::<u64>().ok());
        let (survey, pools) = (self.survey(HashSet::new()).await?, Pools::of(root)?);
        let message = match (room(&self.node, &survey)?, needed) {
            (None, _) => Some("eviction cannot bring the cache back within its limits".to_owned()),
            (Some(room), Some(needed)) if room < needed => {
                Some(format!("a build needed {} or more, and eviction can make {}", Size(needed), Size(room)))
            }
            _ if !pools.are_one() && pools.volume.free_bytes < config.cache.min_free(pools.volume) => {
                Some(format!("the volume pool has only {} free", Size(pools.volume.free_bytes)))
            }
            _ => None,
        };
        if message.is_none() && needed.is_some() {
            recover(root);
        }
        let cache = Usage {
            bytes: survey.bytes(),
            bytes_by_kind: Kind::ALL.map(|kind| (kind.name(), survey.bytes_of(|item| item.kind == kind))).into(),
            pinned_bytes: survey.pinned_bytes(),
            max_bytes: config.cache.max_bytes.map(|size| size.0),
        };
        let node = config.daemon.node.clone();
        Ok(Status {
            status: if message.is_some() { "degraded" } else { "ready" },
            reason: message.is_some().then_some("disk_full"),
            message,
            node: node.unwrap_or_else(host_name),
            time: jiff::Timestamp::now(),
            instances: survey.instances,
            cache,
            pools,
        })
    }
}
