//! What a server does between requests. Every replica does it; none needs another.

use std::sync::atomic::Ordering;
use std::time::Duration;

use davit_base::{Error, ErrorKind, Result, retry::Backoff, units::Size};
use tokio_util::sync::CancellationToken;

use crate::{Registry, gc, mirror::Mirror, store::warn_only};

/// Expired uploads are looked for, and a mirror is measured, at least this often.
const LOOK_EVERY: Duration = Duration::from_secs(300);

/// Ends at `stop`, as soon as a collection has given up its lease.
pub async fn run(registry: &Registry, stop: &CancellationToken) {
    let Registry { config, store, .. } = registry;
    if config.read_only {
        return;
    }
    let uploads = async {
        while pause(config.upload_expiry.0.min(LOOK_EVERY), stop).await {
            warn_only(store.expire_uploads(config.upload_expiry.0).await);
        }
    };
    let garbage = async {
        while let Some(interval) = config.gc.interval
            && pause(interval.0, stop).await
        {
            report(registry, "collected", gc::collect(store, &config.gc, stop.cancelled()).await);
        }
    };
    let cap = async {
        if let Some(mirror) = &registry.mirror
            && let Some(cap) = mirror.config.max_bytes
        {
            hold_cap(registry, mirror, cap.0, stop).await;
        }
    };
    tokio::join!(uploads, garbage, cap);
}

async fn hold_cap(registry: &Registry, mirror: &Mirror, cap: u64, stop: &CancellationToken) {
    let measure = || async {
        mirror.held.store(0, Ordering::Relaxed);
        let held = gc::measure(&registry.store, &mirror.config).await?;
        registry.metrics.mirror_bytes.set(held.try_into().unwrap_or(i64::MAX));
        // What was fetched during the scan may count twice, which at worst causes another scan.
        Ok::<_, Error>((held, mirror.held.fetch_add(held, Ordering::Relaxed) + held))
    };
    let mut backoff = Backoff::new(Duration::from_millis(50), LOOK_EVERY);
    while let Some(measured) = stop.run_until_cancelled(measure()).await {
        match measured {
            Ok((_, at_most)) if at_most <= cap => {
                backoff.reset();
                // Other replicas fill the same storage, and tell nobody.
                stop.run_until_cancelled(tokio::time::timeout(LOOK_EVERY, mirror.over_cap.notified())).await;
                continue;
            }
            Ok((held, _)) if held <= cap => {}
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

/// False if the server stops first.
async fn pause(time: Duration, stop: &CancellationToken) -> bool {
    stop.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
}

fn report(registry: &Registry, verb: &str, result: Result<Option<gc::Collected>>) {
    match result {
        Ok(Some(collected)) if collected.blobs > 0 || !collected.manifests.is_empty() => {
            registry.metrics.collected_bytes.inc_by(collected.freed_bytes);
            let (manifests, blobs) = (collected.manifests.len(), collected.blobs);
            tracing::info!(manifests, blobs, "{verb} {}", Size(collected.freed_bytes));
        }
        Err(error) if error.kind() != ErrorKind::Cancelled => tracing::warn!("{error}"),
        _ => {}
    }
}
