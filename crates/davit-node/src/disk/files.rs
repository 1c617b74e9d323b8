//! Where the cache keeps one root disk.
//!
//! A disk is read-only, and never changes once it has its name. Its `.meta.json` gets its name first, so a disk that
//! exists is complete and described. A disk's last use is the modification time of its metadata.

use std::path::PathBuf;

use davit_base::{IoContext, Result};
use davit_disk::{DiskKey, Meta};
use davit_store::{LockName, StateDir, files};
use serde::Serialize;

use crate::cache;

#[derive(Clone, Debug, Serialize)]
pub struct Disk {
    pub path: PathBuf,
    /// False if this call built it.
    pub cached: bool,
    #[serde(flatten)]
    pub meta: Meta,
}

/// The paths that belong to one key.
#[derive(Clone)]
pub struct DiskFiles {
    key_hex: String,
    pub disk: PathBuf,
    pub meta: PathBuf,
    /// Held by the process that builds the disk.
    pub build_lock: PathBuf,
    /// Shared by the processes that wait for that build.
    pub waiters_lock: PathBuf,
}

impl DiskFiles {
    pub fn new(state_dir: &StateDir, key: &DiskKey) -> Self {
        // A later format version must go into this name too, so that a disk in use is never replaced by another.
        let name = format!("{}{}.ext4", key.digest.hex(), key.size_suffix());
        let disk = state_dir.rootdisks().join(key.digest.algorithm().name()).join(name);
        let key_hex = key.hex();
        Self {
            meta: cache::meta_path(&disk),
            disk,
            build_lock: state_dir.lock(LockName::Disk(&key_hex)),
            waiters_lock: state_dir.lock(LockName::DiskWaiters(&key_hex)),
            key_hex,
        }
    }

    /// The disk's name among pins and leases.
    pub fn name(&self) -> String {
        cache::disk_name(&self.disk)
    }

    /// The cached disk. One whose metadata is missing or does not fit it counts as absent.
    pub fn find(&self) -> Result<Option<Disk>> {
        let Some(file) = files::optional(std::fs::metadata(&self.disk)).at("inspect", &self.disk)? else {
            return Ok(None);
        };
        let Some(bytes) = files::read_optional(&self.meta)? else { return Ok(None) };
        let Ok(meta) = serde_json::from_slice::<Meta>(&bytes) else { return Ok(None) };
        if meta.rootdisk_key != self.key_hex || meta.size_bytes != file.len() {
            return Ok(None);
        }
        Ok(Some(Disk { path: self.disk.clone(), cached: true, meta }))
    }
}
