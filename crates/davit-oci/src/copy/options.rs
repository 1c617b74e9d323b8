//! What a copy is asked to do, and what it did.

use davit_base::progress::Progress;
use serde::Serialize;

/// Enough transfers to fill a link with a long round trip, and few enough for a registry's rate limit.
pub const DEFAULT_JOBS: usize = 6;

#[derive(Clone, Debug)]
pub struct Options {
    /// The manifest's tag at the source, after which its sidecars may be named. By default none.
    pub source_tag: Option<String>,
    /// Its tag at the target. By default none.
    pub tag: Option<String>,
    /// Whether signatures, sidecars and other referrers come along. By default they do.
    pub referrers: bool,
    /// Transfers at a time. By default [`DEFAULT_JOBS`].
    pub jobs: usize,
    pub progress: Progress,
}

impl Default for Options {
    fn default() -> Self {
        Self { source_tag: None, tag: None, referrers: true, jobs: DEFAULT_JOBS, progress: Progress::default() }
    }
}

/// What a copy did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Summary {
    /// All that the copy covers, whether or not the target had them.
    pub manifests: usize,
    /// Of those, the signatures, sidecars and other referrers.
    pub referrers: usize,
    pub blobs_copied: usize,
    pub blobs_mounted: usize,
    pub blobs_present: usize,
    /// Layers that the source does not hold, and names by a URL.
    pub blobs_foreign: usize,
    pub bytes_copied: u64,
}
