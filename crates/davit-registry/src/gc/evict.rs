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
struct Held {
    size: u64,
    used: SystemTime,
    /// Its links as a blob, and what removing it as a manifest leaves behind.
    links: Vec<String>,
    manifest_in: Vec<String>,
}

async fn scan(store: &Store, config: &MirrorConfig) -> Result<HashMap<Digest, Held>> {
    let content = store.storage.walk(layout::BLOBS).await?;
    let sizes: HashMap<Digest, u64> =
        content.iter().filter_map(|object| Some((layout::digest_of_data(&object.key)?, object.size))).collect();
    let (mut held, mut own) = (HashMap::new(), HashSet::new());
    for name in store.repositories(&[layout::MANIFESTS, layout::LAYERS]).await? {
        let entries = repository::entries(store.repository(&name)).await?;
        if config.origin(&name).is_none() {
            own.extend(repository::linked(&entries));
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
            let one = held.entry(digest).or_insert(Held { size, used, links: Vec::new(), manifest_in: Vec::new() });
            one.used = one.used.max(used);
            one.links.push(link);
            one.manifest_in.extend(is_manifest.then(|| name.clone()));
        }
        for (digest, key) in notes {
            held.entry(digest).and_modify(|one| one.links.push(key));
        }
    }
    held.retain(|digest, _| !own.contains(digest));
    Ok(held)
}

/// The bytes that mirrored repositories alone hold.
pub async fn measure(store: &Store, config: &MirrorConfig) -> Result<u64> {
    Ok(scan(store, config).await?.values().map(|held| held.size).sum())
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
        let mut held: Vec<_> = scan(store, config).await?.into_iter().collect();
        held.sort_by_key(|(_, held)| held.used);
        let mut left: u64 = held.iter().map(|(_, held)| held.size).sum();
        held.retain(|(_, held)| {
            let goes = left > target;
            left -= held.size;
            goes
        });
        for (digest, held) in held.iter().filter(|(_, held)| !held.manifest_in.is_empty()) {
            if !collector.announce([digest.clone()].into()).await?.contains(digest) {
                for name in &held.manifest_in {
                    collector.delete(async { store.repository(name).remove_manifest(digest).await.map(drop) }).await?;
                }
            }
        }
        let mut links = Vec::new();
        for (digest, held) in &held {
            links.extend(held.links.iter().map(|link| (digest.clone(), link.clone())));
        }
        collector.remove_unclaimed(links).await?;
        remove_content(&collector, &held.into_iter().map(|(digest, held)| (digest, held.size)).collect()).await
    };
    collector.during(stop, evict).await.map(Some)
}
