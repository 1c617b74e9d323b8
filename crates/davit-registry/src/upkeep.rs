//! What a server does between requests. Every replica does it; none needs another.

use std::time::Duration;

use davit_base::{ErrorKind, Result, units::Size};
use tokio_util::sync::CancellationToken;

use crate::{Registry, gc, store::warn_only};

/// Expired uploads are looked for at least this often.
const UPLOAD_CHECK: Duration = Duration::from_secs(600);

/// Ends at `stop`, as soon as a collection has given up its lease.
pub async fn run(registry: &Registry, stop: &CancellationToken) {
    let Registry { config, store, .. } = registry;
    if config.read_only {
        return;
    }
    let uploads = async {
        while pause(config.upload_expiry.0.min(UPLOAD_CHECK), stop).await {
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
    tokio::join!(uploads, garbage);
}

/// False if the server stops first.
async fn pause(time: Duration, stop: &CancellationToken) -> bool {
    stop.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
}

fn report(registry: &Registry, verb: &str, result: Result<Option<gc::Collected>>) {
    match result {
        Ok(Some(collected)) if collected.blobs > 0 || !collected.manifests.is_empty() => {
            registry.metrics.collected_bytes.inc_by(collected.bytes);
            let (manifests, blobs) = (collected.manifests.len(), collected.blobs);
            tracing::info!(manifests, blobs, "{verb} {}", Size(collected.bytes));
        }
        Err(error) if error.kind() != ErrorKind::Cancelled => tracing::warn!("{error}"),
        _ => {}
    }
}
