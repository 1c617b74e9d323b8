//! `cache gc`: an eviction that was asked for, which also tidies the database and the packages.

use davit_base::Result;
use davit_base::units::Size;
use davit_store::database::DatabaseError;
use serde::Deserialize;

use super::evict::Goal;
use super::{Cache, Collected, Pool, with_root};
use crate::instance;
use crate::metrics::Tally;

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct GcRequest {
    /// In place of the configured target.
    pub max_bytes: Option<Size>,
    pub dry_run: bool,
}

impl Cache {
    /// Removes leftovers and the blobs that nothing names, then evicts down to the targets, passed marks or not. What
    /// cannot be removed is an error, once the rest is done.
    pub async fn gc(&self, request: GcRequest) -> Result<Collected> {
        let root = &self.node.host.state_dir;
        let config = &self.node.config;
        let GcRequest { max_bytes, dry_run } = request;
        if !dry_run {
            match with_root(root, instance::reconcile).await {
                // That davit may pin in a way that this one cannot see.
                Err(error) if DatabaseError::TooNew.caused(&error) => return Err(error),
                Err(error) => tracing::warn!("{error}"),
                Ok(()) => {}
            }
        }
        let leftovers = self.node.packages.prune(dry_run).await;
        let goal = Goal {
            max_bytes: max_bytes.map_or(config.cache.target(), |size| size.0),
            free_bytes: config.cache.min_free(Pool::at(root.path())?).saturating_mul(2),
            unneeded: true,
            dry_run,
            ..Goal::default()
        };
        let tally = Tally::default();
        let collected = goal.pursue(root, &tally).await;
        tally.save(root).await;
        let mut collected = collected?.all_or_error()?;
        for leftover in leftovers? {
            collected.freed_bytes += leftover.bytes;
            collected.removed.push(leftover);
        }
        Ok(collected)
    }
}
