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
