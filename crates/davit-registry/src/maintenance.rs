//! Background work: expiring uploads, collecting garbage, and keeping a mirror under its size cap. Every replica runs
//! it independently.

use std::sync::atomic::Ordering;
use std::time::Duration;

use davit_base::{ErrorKind, Result, retry::Backoff, units::Size};
use tokio_util::sync::CancellationToken;

use crate::gc;
use crate::mirror::Mirror;
use crate::registry::Registry;
use crate::store::{uploads, warn_only};

/// Expired uploads are looked for, and a mirror is measured, at least this often.
const MAX_SCAN_INTERVAL: Duration = Duration::from_secs(300);

/// Ends at `stop`, as soon as a collection has given up its lease.
pub async fn run(registry: &Registry, stop: &CancellationToken) {
    let Registry { config, store, .. } = registry;
    if config.read_only {
        return;
    }

    let uploads = async {
        while pause(config.upload_expiry.0.min(MAX_SCAN_INTERVAL), stop).await {
            warn_only(uploads::expire(store, config.upload_expiry.0).await);
        }
    };

    let garbage = async {
        while let Some(interval) = config.gc.interval
            && pause(interval.0, stop).await
        {
            let retention = registry.retention.get();
            // The server's immutable tags are in the storage.
            let policy = gc::Policy { gc: &config.gc, retention: &retention, immutable_tags: &[] };
            report(registry, "collected", gc::collect(store, policy, stop.cancelled()).await);
        }
    };

    let cap = async {
        if let Some(mirror) = &registry.mirror
            && let Some(cap) = mirror.config.max_bytes
        {
            enforce_size_cap(registry, mirror, cap.0, stop).await;
        }
    };
    tokio::join!(uploads, garbage, cap);
}

struct MirrorUsage {
    /// The bytes that the scan found.
    scanned: u64,
    /// The same, plus what was fetched during the scan. That may count twice, which at worst causes another scan.
    upper_bound: u64,
}

async fn measure_mirror(registry: &Registry, mirror: &Mirror) -> Result<MirrorUsage> {
    mirror.used_bytes.store(0, Ordering::Relaxed);
    let scanned = gc::measure(&registry.store, &mirror.config).await?;
    registry.metrics.mirror_bytes.set(scanned.try_into().unwrap_or(i64::MAX));
    let fetched_meanwhile = mirror.used_bytes.fetch_add(scanned, Ordering::Relaxed);
    Ok(MirrorUsage { scanned, upper_bound: scanned + fetched_meanwhile })
}

async fn enforce_size_cap(registry: &Registry, mirror: &Mirror, cap: u64, stop: &CancellationToken) {
    let mut backoff = Backoff::new(Duration::from_millis(50), MAX_SCAN_INTERVAL);
    while let Some(measured) = stop.run_until_cancelled(measure_mirror(registry, mirror)).await {
        match measured {
            Ok(usage) if usage.upper_bound <= cap => {
                backoff.reset();
                // Other replicas fill the same storage, and tell nobody.
                stop.run_until_cancelled(tokio::time::timeout(MAX_SCAN_INTERVAL, mirror.over_cap.notified())).await;
                continue;
            }
            Ok(usage) if usage.scanned <= cap => {}
            // A tenth is freed beyond the need, so that not every new blob causes a scan.
            Ok(_) => {
                let evicted = gc::evict(&registry.store, &mirror.config, cap - cap / 10, stop.cancelled()).await;
                if matches!(&evicted, Ok(Some(evicted)) if evicted.blobs > 0) {
                    backoff.reset();
                }
                report(registry, "evicted", evicted);
            }
            Err(error) => tracing::warn!("{error}"),
        }
        pause(backoff.delay(), stop).await;
    }
}

/// Sleeps for `time`. Returns false if the server stops first.
async fn pause(time: Duration, stop: &CancellationToken) -> bool {
    stop.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
}

fn report(registry: &Registry, verb: &str, result: Result<Option<gc::Collected>>) {
    if let Ok(Some(collected)) = &result {
        for tag in collected.tags.iter().flatten() {
            tracing::info!("removed {tag}, which has expired");
        }
    }
    match result {
        Ok(Some(collected)) if collected.blobs > 0 || !collected.manifests.is_empty() => {
            registry.metrics.collected_bytes.inc_by(collected.freed_bytes);
            let manifests = collected.manifests.len();
            let blobs = collected.blobs;
            tracing::info!(manifests, blobs, "{verb} {}", Size(collected.freed_bytes));
        }
        Err(error) if error.kind() != ErrorKind::Cancelled => tracing::warn!("{error}"),
        _ => {}
    }
}
