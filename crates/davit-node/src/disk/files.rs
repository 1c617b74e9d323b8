//! Where the cache keeps one image's root disk, or its stack.
//!
//! A disk is read-only, and never changes once it has its name. Its `.meta.json` gets its name first, so a disk that
//! exists is complete and described. A stack's record comes after all its disks. The last use of a disk or a stack is
//! the modification time of its metadata.

use std::path::{Path, PathBuf};

use davit_base::{IoContext, Result};
use davit_disk::verity::HashTree;
use davit_disk::{DiskKey, DiskSummary, Meta};
use davit_oci::Digest;
use davit_store::{LockName, StateDir, files};
use serde::Serialize;

use crate::cache;
use crate::cache::disk_meta::{self, ImageRecord, PartRecord, STACK_SUFFIX};

#[derive(Clone, Debug, Serialize)]
pub struct Disk {
    /// The flat disk, or a stack's record. This is what an instance pins.
    pub path: PathBuf,
    /// False if this call built it.
    pub cached: bool,
    #[serde(flatten)]
    pub meta: Meta,
    /// The ext4 files, lowest first. A flat disk has one.
    pub drives: Vec<Drive>,
}

/// One ext4 file.
#[derive(Clone, Debug, Serialize)]
pub struct Drive {
    pub path: PathBuf,
    pub verity: Option<HashTree>,
    #[serde(skip)]
    pub(super) key: String,
    #[serde(skip)]
    pub(super) summary: DiskSummary,
}

impl Drive {
    /// The cached disk at `path`, if it has the length that `summary` states.
    fn find(path: &Path, key: &str, summary: DiskSummary) -> Result<Option<Self>> {
        let found = files::optional(std::fs::metadata(path)).at("inspect", path)?;
        if found.is_none_or(|file| file.len() != summary.size_bytes) {
            return Ok(None);
        }
        let verity = HashTree::open(&disk_meta::hash_tree_path(path), key, summary.size_bytes)?;
        Ok(Some(Self { path: path.to_owned(), verity, key: key.to_owned(), summary }))
    }

    /// The cached disk of a stack with this key.
    pub(crate) fn find_part(state_dir: &StateDir, key: &Digest) -> Result<Option<Self>> {
        let path = disk_meta::part_path(state_dir, key);
        match disk_meta::read::<PartRecord>(&cache::meta_path(&path))? {
            Some(record) if record.rootdisk_key == key.hex() => Self::find(&path, key.hex(), record.summary),
            _ => Ok(None),
        }
    }
}

/// The paths that belong to one key.
#[derive(Clone)]
pub struct DiskFiles {
    state_dir: StateDir,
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
        let suffix = if key.stacked { STACK_SUFFIX } else { ".ext4" };
        let name = format!("{}{}{suffix}", key.digest.hex(), key.size_suffix());
        let disk = state_dir.rootdisks().join(key.digest.algorithm().name()).join(name);
        let key_hex = key.hex();
        Self {
            meta: cache::meta_path(&disk),
            disk,
            build_lock: state_dir.lock(LockName::Disk(&key_hex)),
            waiters_lock: state_dir.lock(LockName::DiskWaiters(&key_hex)),
            key_hex,
            state_dir: state_dir.clone(),
        }
    }

    /// The disk's name among pins and leases.
    pub fn name(&self) -> String {
        cache::disk_name(&self.disk)
    }

    /// The cached disk or stack. It counts as absent if any of its files is missing or does not fit its metadata.
    pub fn find(&self) -> Result<Option<Disk>> {
        let Some(ImageRecord { meta, stack, .. }) = disk_meta::read(&self.meta)? else { return Ok(None) };
        if meta.rootdisk_key != self.key_hex {
            return Ok(None);
        }

        let mut drives = Vec::new();
        for key in &stack {
            drives.push(Drive::find_part(&self.state_dir, key)?);
        }
        if stack.is_empty() {
            drives.push(Drive::find(&self.disk, &self.key_hex, meta.summary())?);
        }
        let drives: Option<Vec<Drive>> = drives.into_iter().collect();
        Ok(drives.map(|drives| Disk { path: self.disk.clone(), cached: true, meta, drives }))
    }

    /// Rewrites the metadata, and keeps what else its file holds.
    pub(super) fn update_meta(&self, meta: Meta) -> Result<()> {
        match disk_meta::read::<ImageRecord>(&self.meta)? {
            Some(record) => disk_meta::write(&self.meta, &ImageRecord { meta, ..record }),
            None => Ok(()),
        }
    }
}
