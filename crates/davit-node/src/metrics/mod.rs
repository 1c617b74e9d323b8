//! The node's metrics. Each process adds its counts to the database, so the daemon also reports the command line's work.
//! Every label is one of our own words, never a registry's or a user's.

mod tally;
mod text;

pub(crate) use self::tally::Meter;
pub use self::tally::Tally;
pub use self::text::render;

/// A family of counters, or a histogram.
pub struct Metric {
    /// Also its key in the database.
    name: &'static str,
    help: &'static str,
    /// The name of its one label, and the values that show from the start: a rate misses a series' first event.
    label: Option<(&'static str, &'static [&'static str])>,
}

/// Upper bounds in seconds, from a tiny image on loopback to a huge one on a slow link.
const BUCKETS: [f64; 12] = [0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 900.0];

const KINDS: (&str, &[&str]) = ("kind", &["disk", "blob", "manifest", "signatures", "download", "temporary"]);

pub(crate) const HITS: Metric =
    Metric { name: "davit_rootdisk_cache_hits_total", help: "Root disks that were found in the cache.", label: None };
pub(crate) const MISSES: Metric =
    Metric { name: "davit_rootdisk_cache_misses_total", help: "Root disks that had to be built.", label: None };
const DOWNLOADED: Metric =
    Metric { name: "davit_image_downloaded_bytes_total", help: "Bytes of layers downloaded.", label: None };
const PULL_ERRORS: Metric = Metric {
    name: "davit_image_pull_errors_total",
    help: "Images that could not be fetched or verified.",
    label: Some(("cause", &["network_error", "not_found", "denied", "verification_failed", "invalid_content"])),
};
const BUILD_ERRORS: Metric = Metric {
    name: "davit_rootdisk_build_errors_total",
    help: "Root disks that could not be built.",
    label: Some(("cause", &["disk_full", "invalid_content", "storage_error"])),
};
pub(crate) const EVICTIONS: Metric =
    Metric { name: "davit_cache_evictions_total", help: "Items removed from the cache.", label: Some(KINDS) };
pub(crate) const EVICTED_BYTES: Metric =
    Metric { name: "davit_cache_evicted_bytes_total", help: "Bytes freed by eviction.", label: Some(KINDS) };
pub(crate) const STARTS: Metric = Metric {
    name: "davit_instance_starts_total",
    help: "Requests to create an instance, by ok or the reason of the failure.",
    label: Some(("result", &["ok", "image_pull_failed", "rootfs_build_failed", "disk_full", "cancelled"])),
};
const COUNTERS: [Metric; 8] = [HITS, MISSES, DOWNLOADED, PULL_ERRORS, BUILD_ERRORS, EVICTIONS, EVICTED_BYTES, STARTS];

const PULL_TIME: Metric = Metric {
    name: "davit_image_pull_duration_seconds",
    help: "From the start of a build to the last byte that it downloaded.",
    label: None,
};
const BUILD_TIME: Metric = Metric {
    name: "davit_rootdisk_build_duration_seconds",
    help: "From the start of a build, which overlaps its download, to the synced disk.",
    label: None,
};
const HISTOGRAMS: [Metric; 2] = [PULL_TIME, BUILD_TIME];

/// In the database a histogram is a counter for each bucket, not cumulative and labelled by its bound, and these two.
const COUNT: &str = "count";
const SUM: &str = "sum";
