//! Every counter and histogram. A label's value is always one of davit's own words, never a registry's or a user's.

/// A family of counters, or a histogram.
#[derive(Debug)]
pub struct Metric {
    /// The name on the metrics page, which is also the key in the database.
    pub name: &'static str,
    pub help: &'static str,
    pub label: Option<Label>,
}

#[derive(Debug)]
pub struct Label {
    pub name: &'static str,
    /// The series that are shown before their first event, which `rate()` would otherwise miss.
    pub initial_values: &'static [&'static str],
}

/// Upper bounds in seconds, from a tiny image on loopback to a huge one on a slow link.
pub const BUCKETS: [f64; 12] = [0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 900.0];

const KIND: Label =
    Label { name: "kind", initial_values: &["disk", "blob", "manifest", "signatures", "download", "temporary"] };

pub const HITS: Metric =
    Metric { name: "davit_rootdisk_cache_hits_total", help: "Root disks that were found in the cache.", label: None };
pub const MISSES: Metric =
    Metric { name: "davit_rootdisk_cache_misses_total", help: "Root disks that had to be built.", label: None };
pub const DOWNLOADED: Metric =
    Metric { name: "davit_image_downloaded_bytes_total", help: "Bytes of layers downloaded.", label: None };
pub const PULL_ERRORS: Metric = Metric {
    name: "davit_image_pull_errors_total",
    help: "Images that could not be fetched or verified.",
    label: Some(Label {
        name: "cause",
        initial_values: &["network_error", "not_found", "denied", "verification_failed", "invalid_content"],
    }),
};
pub const BUILD_ERRORS: Metric = Metric {
    name: "davit_rootdisk_build_errors_total",
    help: "Root disks that could not be built.",
    label: Some(Label { name: "cause", initial_values: &["disk_full", "invalid_content", "storage_error"] }),
};
pub const EVICTIONS: Metric =
    Metric { name: "davit_cache_evictions_total", help: "Items removed from the cache.", label: Some(KIND) };
pub const EVICTED_BYTES: Metric =
    Metric { name: "davit_cache_evicted_bytes_total", help: "Bytes freed by eviction.", label: Some(KIND) };
pub const STARTS: Metric = Metric {
    name: "davit_instance_starts_total",
    help: "Requests to create an instance, by ok or the reason of the failure.",
    label: Some(Label {
        name: "result",
        initial_values: &["ok", "image_pull_failed", "rootfs_build_failed", "disk_full", "cancelled"],
    }),
};
pub const COUNTERS: [Metric; 8] =
    [HITS, MISSES, DOWNLOADED, PULL_ERRORS, BUILD_ERRORS, EVICTIONS, EVICTED_BYTES, STARTS];

pub const PULL_TIME: Metric = Metric {
    name: "davit_image_pull_duration_seconds",
    help: "From the start of a build to the last byte that it downloaded.",
    label: None,
};
pub const BUILD_TIME: Metric = Metric {
    name: "davit_rootdisk_build_duration_seconds",
    help: "From the start of a build, which overlaps its download, to the synced disk.",
    label: None,
};
pub const HISTOGRAMS: [Metric; 2] = [PULL_TIME, BUILD_TIME];

/// The database stores a histogram as counters: one for each bucket, labelled by its bound and not cumulative, and two
/// with these labels.
pub const COUNT: &str = "count";
pub const SUM: &str = "sum";
