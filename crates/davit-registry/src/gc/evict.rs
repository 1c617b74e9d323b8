//! Keeps a mirror under its size cap by removing what was used longest ago.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use davit_base::Result;
use davit_oci::Digest;

use super::collector::Collector;
use super::{Collected, remove_content, repository};
use crate::mirror::MirrorConfig;
use crate::store::Store;
use crate::store::layout::{self, Entry};

/// A manifest counts as used this much later than it was. It is small, and a pull needs it until its last layer.
const MANIFEST_BONUS: Duration = Duration::from_secs(24 * 3600);

/// Content that only mirrored repositories have.
struct CachedContent {
    size: u64,
    used: SystemTime,
    /// The keys to remove with the content: its blob links, and what removing it as a manifest leaves behind.
    links: Vec<String>,
    /// The repositories that have the content as a manifest.
    manifest_in: Vec<String>,
}

async fn scan(store: &Store, config: &MirrorConfig) -> Result<HashMap<Digest, CachedContent>> {
    let content = store.storage.walk(layout::BLOBS).await?;
    let sizes: HashMap<Digest, u64> =
        content.iter().filter_map(|object| Some((layout::digest_of_data(&object.key)?, object.size))).collect();
    let mut cached = HashMap::new();
    let mut not_mirrored = HashSet::new();
    for name in store.repositories(&[layout::MANIFESTS, layout::LAYERS]).await? {
        let entries = repository::entries(store.repository(&name)).await?;
        if config.origin(&name).is_none() {
            not_mirrored.extend(repository::linked(&entries));
            continue;
        }
        let mut notes = Vec::new();
        for (entry, object) in entries {
            let (digest, is_manifest) = match entry {
                Entry::Layer(digest) => (digest, false),
                Entry::Revision(digest) => (digest, true),
                Entry::Referrer { referrer } => {
                    notes.push((referrer, object.key));
                    continue;
                }
                _ => continue,
            };
            let Some(&size) = sizes.get(&digest) else { continue };
            let used = object.modified + if is_manifest { MANIFEST_BONUS } else { Duration::ZERO };
            let link = if is_manifest { store.repository(&name).keys.deleted(&digest) } else { object.key };
            let content = cached.entry(digest).or_insert(CachedContent {
                size,
                used,
                links: Vec::new(),
                manifest_in: Vec::new(),
            });
            content.used = content.used.max(used);
            content.links.push(link);
            if is_manifest {
                content.manifest_in.push(name.clone());
            }
        }
        for (digest, key) in notes {
            cached.entry(digest).and_modify(|content| content.links.push(key));
        }
    }

    cached.retain(|digest, _| !not_mirrored.contains(digest));
    Ok(cached)
}

/// The bytes that mirrored repositories alone hold.
pub async fn measure(store: &Store, config: &MirrorConfig) -> Result<u64> {
    Ok(scan(store, config).await?.values().map(|cached| cached.size).sum())
}

/// Brings the mirror down to `target` bytes. `None` if another collection is running.
pub async fn evict(
    store: &Store,
    config: &MirrorConfig,
    target: u64,
    stop: impl Future<Output = ()>,
) -> Result<Option<Collected>> {
    let Some(collector) = Collector::start(store).await? else { return Ok(None) };
    let evict = async {
        let mut cached: Vec<_> = scan(store, config).await?.into_iter().collect();
        cached.sort_by_key(|(_, cached)| cached.used);
        let mut left: u64 = cached.iter().map(|(_, cached)| cached.size).sum();
        cached.retain(|(_, cached)| {
            let is_evicted = left > target;
            left -= cached.size;
            is_evicted
        });
        for (digest, cached) in cached.iter().filter(|(_, cached)| !cached.manifest_in.is_empty()) {
            if !collector.announce([digest.clone()].into()).await?.contains(digest) {
                for name in &cached.manifest_in {
                    collector
                        .delete(async { store.repository(name).manifests().remove(digest).await.map(drop) })
                        .await?;
                }
            }
        }
        let mut links = Vec::new();
        for (digest, cached) in &cached {
            links.extend(cached.links.iter().map(|link| (digest.clone(), link.clone())));
        }
        collector.remove_unclaimed(links).await?;
        remove_content(&collector, &cached.into_iter().map(|(digest, cached)| (digest, cached.size)).collect()).await
    };
    collector.run(stop, evict).await.map(Some)
}
