//! `<disk>.meta.json`: what a disk was built from, and what to start in it.

use davit_oci::{Digest, Platform};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Meta {
    pub resolved_digest: Digest,
    /// The SHA-256 of the digest, the format version and, if one was asked for, `-` and the size in bytes.
    pub rootdisk_key: String,
    pub rootdisk_format_version: String,
    pub filesystem_type: String,
    pub size_bytes: u64,
    /// The bytes in use within the file system, including its metadata and journal.
    pub used_bytes: u64,
    pub inodes: u64,
    /// See [`crate::checksum`].
    pub checksum: String,
    pub built_at: jiff::Timestamp,
    pub platform: Platform,
    #[serde(flatten)]
    pub process: Process,
    /// Which version of davit's reading of the config gave `platform` and `process`.
    #[serde(default)]
    pub process_version: u32,
    /// The names of the extended attributes that were left out.
    pub dropped_xattrs: Vec<String>,
}

impl Meta {
    pub fn summary(&self) -> DiskSummary {
        DiskSummary {
            size_bytes: self.size_bytes,
            used_bytes: self.used_bytes,
            inodes: self.inodes,
            checksum: self.checksum.clone(),
        }
    }
}

/// The size and checksum of one ext4 file, with the meanings that they have in [`Meta`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskSummary {
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub inodes: u64,
    pub checksum: String,
}

impl DiskSummary {
    /// The sums over a stack's disks. The checksum is a hash of theirs.
    pub fn of_stack(disks: &[Self]) -> Self {
        let checksums: Vec<&str> = disks.iter().map(|disk| disk.checksum.as_str()).collect();
        Self {
            size_bytes: disks.iter().map(|disk| disk.size_bytes).sum(),
            used_bytes: disks.iter().map(|disk| disk.used_bytes).sum(),
            inodes: disks.iter().map(|disk| disk.inodes).sum(),
            checksum: format!("stack:{}", Digest::of(checksums.join("\n").as_bytes()).hex()),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Process {
    pub entrypoint: Vec<String>,
    pub cmd: Vec<String>,
    pub env: Vec<String>,
    pub user: String,
    pub working_dir: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stop_signal: Option<String>,
}
