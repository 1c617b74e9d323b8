//! An eviction on request, which also prunes the database and the packages.

use davit_base::Result;
use davit_base::units::Size;
use davit_store::database::DatabaseError;
use serde::Deserialize;

use super::packages::PackageMaintenance;
use crate::blocking::with_state_dir;
use crate::cache::{Cache, Collected, EvictionTarget};
use crate::instance;
use crate::metrics::MetricsBatch;

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct GcRequest {
    /// The size to evict down to, in place of the configured target.
    pub max_bytes: Option<Size>,
    pub dry_run: bool,
}

pub async fn run(cache: &Cache, packages: &dyn PackageMaintenance, request: GcRequest) -> Result<Collected> {
    let GcRequest { max_bytes, dry_run } = request;
    if !dry_run && let Err(error) = with_state_dir(&cache.state_dir, instance::reconcile_database).await {
        // A later davit may pin disks in a way that this one cannot see.
        if DatabaseError::TooNew.caused(&error) {
            return Err(error);
        }
        tracing::warn!("{error}");
    }
    let package_leftovers = packages.prune(dry_run).await;

    let target = EvictionTarget {
        max_bytes: max_bytes.map_or(cache.config.target(), |size| size.0),
        free_bytes: cache.config.target_free(cache.pool()?),
        remove_unreferenced: true,
        dry_run,
        ..EvictionTarget::default()
    };
    let batch = MetricsBatch::default();
    let collected = cache.evict(target, &batch).await;
    batch.save(&cache.state_dir).await;

    let mut collected = collected?.into_result()?;
    for leftover in package_leftovers? {
        collected.freed_bytes += leftover.bytes;
        collected.removed.push(leftover);
    }
    Ok(collected)
}
