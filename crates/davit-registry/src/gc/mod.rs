//! Garbage collection, while any number of replicas take pushes. `store::claims` says why that is safe.
//!
//! It goes through each repository, and then removes the content that none links any more.

mod collector;
mod evict;
mod expiry;
mod graph;
mod policy;
mod repository;

use std::collections::{HashMap, HashSet};

use davit_base::{Error, Result};
use davit_oci::Digest;
use serde::Serialize;

use crate::config::ServeConfig;
use crate::storage::StorageLocation;
use crate::store::{Store, layout, uploads};
use collector::Collector;
pub use evict::{evict, measure};
pub use policy::Policy;

/// What a collection removed, or in a dry run would have.
#[derive(Debug, Default, Serialize)]
pub struct Collected {
    /// The tags that expired, each as `repository:tag`. `None` if there are no retention rules.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<Vec<String>>,
    /// Each as `repository@digest`.
    pub manifests: Vec<String>,
    /// Files of content, manifests among them.
    pub blobs: usize,
    pub freed_bytes: u64,
}

/// One collection, by a process that does not serve. It gives up early at `stop`.
pub async fn collect_garbage(
    config: &ServeConfig,
    storage: &StorageLocation,
    dry_run: bool,
    stop: impl Future<Output = ()>,
) -> Result<Collected> {
    crate::retention::check(&config.retention)?;
    let policy = Policy { gc: &config.gc, retention: &config.retention, immutable_tags: &config.immutable_tags };

    // Opening it to write would make a registry out of a misspelt folder.
    let reader = Store::new(storage.open(true).await?, true);
    if dry_run {
        let collector = Collector::dry_run(&reader);
        return collector.run(stop, sweep(&collector, policy)).await;
    }

    let store = Store::new(storage.open(false).await?, false);
    uploads::expire(&store, config.upload_expiry.0).await?;
    collect(&store, policy, stop).await?.ok_or_else(|| {
        Error::storage(format!("another collection is running on {storage}"))
            .hint("wait for it to end; one that was killed or failed is forgotten after a minute")
    })
}

/// Runs one collection. `None` if another collection is running.
pub async fn collect(store: &Store, policy: Policy<'_>, stop: impl Future<Output = ()>) -> Result<Option<Collected>> {
    store.storage.release_reserve().await;
    let Some(collector) = Collector::start(store).await? else { return Ok(None) };
    let collected = collector.run(stop, sweep(&collector, policy)).await?;
    store.storage.stock_reserve().await;
    Ok(Some(collected))
}

async fn sweep(collector: &Collector<'_>, policy: Policy<'_>) -> Result<Collected> {
    // This clears away the claims that earlier collections left, even if there is no garbage.
    collector.announce(HashSet::new()).await?;
    let mut tags = Vec::new();
    let mut manifests = Vec::new();
    let mut kept = HashSet::new();
    for name in collector.store.repositories(&[layout::MANIFESTS, layout::LAYERS]).await? {
        let removed = repository::collect(collector, &name, policy, &mut kept).await?;
        tags.extend(removed.expired_tags.iter().map(|tag| format!("{name}:{tag}")));
        manifests.extend(removed.manifests.iter().map(|digest| format!("{name}@{digest}")));
    }

    let mut unlinked = HashMap::new();
    for object in collector.store.storage.walk(layout::BLOBS).await? {
        if let Some(digest) = layout::digest_of_data(&object.key)
            && object.age() >= policy.gc.grace.0
            && !kept.contains(&digest)
        {
            unlinked.insert(digest, object.size);
        }
    }
    let tags = (!policy.retention.is_empty()).then_some(tags);
    Ok(Collected { tags, manifests, ..remove_content(collector, &unlinked).await? })
}

/// Removes content that no repository linked when it was scanned, given with its size.
async fn remove_content(collector: &Collector<'_>, unlinked: &HashMap<Digest, u64>) -> Result<Collected> {
    let keys = unlinked.keys().map(|digest| (digest.clone(), layout::data(digest))).collect();
    let removed = collector.remove_unclaimed(keys).await?;
    let freed_bytes = removed.iter().filter_map(|digest| unlinked.get(digest)).sum();
    Ok(Collected { blobs: removed.len(), freed_bytes, ..Collected::default() })
}
