//! The cache's limits.

use std::time::Duration;

use davit_base::units::{HumanDuration, Size};
use serde::Deserialize;

use super::pool::Pool;

/// The `[cache]` table of `davit.toml`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CacheConfig {
    /// The high-water mark. With none, only the file system limits the cache.
    pub max_bytes: Option<Size>,
    /// Where eviction stops.
    pub target_bytes: Option<Size>,
    /// The high-water mark of the file system. Eviction stops at twice as much.
    pub min_free_bytes: Option<Size>,
    /// The time limit for one pull and its build.
    pub pull_timeout: HumanDuration,
}

impl Default for CacheConfig {
    fn default() -> Self {
        // Enough for 10 GB at 3 MB/s. A stalled download ends much sooner, by the limits under [network].
        Self {
            max_bytes: None,
            target_bytes: None,
            min_free_bytes: None,
            pull_timeout: HumanDuration(Duration::from_secs(3600)),
        }
    }
}

impl CacheConfig {
    pub(crate) fn max(&self) -> u64 {
        self.max_bytes.map_or(u64::MAX, |size| size.0)
    }

    /// The size at which eviction stops. By default four fifths of the mark, so that one eviction serves several builds.
    pub(crate) fn target(&self) -> u64 {
        self.target_bytes.map_or(self.max() / 5 * 4, |size| size.0.min(self.max()))
    }

    /// The space that must stay free. By default 1 GiB, or a twentieth of a smaller file system.
    pub(crate) fn min_free(&self, pool: Pool) -> u64 {
        self.min_free_bytes.map_or((pool.size_bytes / 20).min(1 << 30), |size| size.0)
    }

    /// The free space at which eviction stops.
    pub(crate) fn target_free(&self, pool: Pool) -> u64 {
        self.min_free(pool).saturating_mul(2)
    }
}
