//! The settings of disk builds.

use davit_base::units::Size;
use serde::Deserialize;

/// The `[disk]` table of `davit.toml`. No honest image comes near its limits.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct DiskConfig {
    /// The largest size that davit chooses by itself.
    pub max_size: Size,
    /// The most bytes in all the layers together, after decompression.
    pub max_unpacked_bytes: Size,
    /// The most entries in all the layers together. Each costs up to 450 bytes of memory.
    pub max_entries: u64,
    /// Whether the layers stay in the blob cache, for other images that share them. Syncing them takes time.
    pub keep_layers: bool,
}

impl Default for DiskConfig {
    fn default() -> Self {
        Self {
            max_size: Size(128 << 30),
            max_unpacked_bytes: Size(128 << 30),
            max_entries: 4_000_000,
            keep_layers: true,
        }
    }
}
