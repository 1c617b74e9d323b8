//! The files that describe cached disks.
//!
//! | File | Holds |
//! |---|---|
//! | `<algorithm>/<image>.meta.json` | An [`ImageRecord`] for the flat disk `<image>.ext4` |
//! | `<algorithm>/<image>.stack.json` | An [`ImageRecord`] that lists a stack. Pins and leases name it as if it were a disk. |
//! | `stacked/<key>.meta.json` | A [`PartRecord`] for `<key>.ext4`, one disk of any number of stacks |
//!
//! Any `.ext4` may have its hash tree beside it, as `.verity`.

use std::path::{Path, PathBuf};

use davit_base::{Error, Result};
use davit_disk::{DiskSummary, LaneMaps, Meta};
use davit_oci::Digest;
use davit_store::{StateDir, durable, files};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const STACK_SUFFIX: &str = ".stack.json";

#[derive(Serialize, Deserialize)]
pub struct ImageRecord {
    #[serde(flatten)]
    pub meta: Meta,
    /// The keys of a stack's disks, lowest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stack: Vec<Digest>,
    #[serde(default, skip_serializing_if = "LaneMaps::is_empty")]
    pub lanes: LaneMaps,
}

#[derive(Serialize, Deserialize)]
pub struct PartRecord {
    pub rootdisk_key: String,
    pub rootdisk_format_version: String,
    #[serde(flatten)]
    pub summary: DiskSummary,
    pub lanes: LaneMaps,
}

/// Returns `None` if the file is missing or cannot be parsed.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    Ok(files::read_optional(path)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
}

pub fn write(path: &Path, record: &impl Serialize) -> Result<()> {
    durable::write(path, &serde_json::to_vec_pretty(record).map_err(Error::storage)?)
}

pub fn is_stack(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(STACK_SUFFIX.as_bytes())
}

/// The metadata file of the root disk at `disk`. A stack's record is its own.
pub fn meta_path(disk: &Path) -> PathBuf {
    if is_stack(disk) { disk.to_owned() } else { disk.with_extension("meta.json") }
}

pub fn hash_tree_path(disk: &Path) -> PathBuf {
    disk.with_extension("verity")
}

pub fn part_path(state_dir: &StateDir, key: &Digest) -> PathBuf {
    state_dir.stacked_disks().join(format!("{}.ext4", key.hex()))
}
