//! The file systems that hold the cache and the scratch disks.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use davit_base::{IoContext, Result};
use davit_store::StateDir;
use serde::Serialize;

/// Stands in for the size of a file system that has none, such as ramfs. It is small enough to add and double.
const UNLIMITED: u64 = u64::MAX >> 12;

/// A file system.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Pool {
    pub size_bytes: u64,
    pub free_bytes: u64,
    /// `None` where the file system has no fixed number of inodes.
    #[serde(skip)]
    pub(crate) free_inodes: Option<u64>,
    #[serde(skip)]
    device: u64,
}

impl Pool {
    /// The file system that holds `folder`, or will once it is created.
    pub(crate) fn at(folder: &Path) -> Result<Self> {
        let path = folder.ancestors().find(|path| path.exists()).unwrap_or(folder);
        let stats = rustix::fs::statvfs(path).at("find the free space of", path)?;
        let device = fs::metadata(path).at("inspect", path)?.dev();
        let free_inodes = (stats.f_files > 0).then_some(stats.f_favail);
        if stats.f_blocks == 0 {
            return Ok(Self { size_bytes: UNLIMITED, free_bytes: UNLIMITED, free_inodes, device });
        }
        Ok(Self {
            size_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
            free_inodes,
            device,
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Pools {
    pub cache: Pool,
    /// Holds the scratch disks.
    pub volume: Pool,
}

impl Pools {
    pub(super) fn of(state_dir: &StateDir) -> Result<Self> {
        Ok(Self { cache: Pool::at(&state_dir.rootdisks())?, volume: Pool::at(&state_dir.instances())? })
    }

    pub(super) fn share_a_file_system(&self) -> bool {
        self.cache.device == self.volume.device
    }
}
