//! The limits on one package.

use davit_base::units::Size;
use serde::Deserialize;

/// The `[packages]` table of `davit.toml`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct PackagesConfig {
    /// For one package, both as it is downloaded and as it is unpacked.
    pub max_bytes: Size,
    pub max_entries: u64,
}

impl Default for PackagesConfig {
    /// Enough for an agent that brings a whole language runtime, many times over.
    fn default() -> Self {
        Self { max_bytes: Size(8 << 30), max_entries: 200_000 }
    }
}
