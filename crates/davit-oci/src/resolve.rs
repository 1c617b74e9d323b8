//! From an index down to the manifest of one platform.

use std::collections::HashSet;

use davit_base::{Error, Result, units::Size};

use crate::platform::Level;
use crate::{Descriptor, Digest, Manifest, Platform, Source, media};

/// Real indexes nest twice at most.
pub const MAX_NESTING: usize = 8;

/// Nested indexes that one search opens, so that a wide tree cannot keep it busy.
pub const MAX_INDEXES: usize = 256;

/// The entries of all those indexes together, which are kept in memory.
pub const MAX_ENTRIES: usize = 65_536;

/// The bytes of all those indexes together. An index can be large with one entry.
pub const MAX_BYTES: u64 = 16 << 20;

const MAX_PLATFORMS_IN_HINT: usize = 32;

/// An image manifest that an index lists, at any depth.
#[derive(Clone, Debug)]
pub struct Leaf {
    pub descriptor: Descriptor,
    /// The indexes that lead to it, outermost first.
    pub indexes: Vec<Manifest>,
}

/// The image manifests under `index`, in the order listed. Only indexes are fetched, and only those that `enter`
/// accepts.
pub async fn leaves(source: &dyn Source, index: &Manifest, enter: impl Fn(&Descriptor) -> bool) -> Result<Vec<Leaf>> {
    let over_limit = |limit| Error::invalid(format!("index {} lists more than the limit of {limit}", index.digest()));
    let mut pending = entries_in_reverse(&[], index);
    let mut leaves = Vec::new();
    let mut opened = HashSet::new();
    let mut entries = pending.len();
    let mut bytes = index.size();

    while let Some(entry) = pending.pop() {
        if !media::is_index(&entry.descriptor.media_type) {
            leaves.push(entry);
            continue;
        }
        if !enter(&entry.descriptor) || !opened.insert(entry.descriptor.digest.clone()) {
            continue;
        }

        if entry.indexes.len() >= MAX_NESTING || opened.len() > MAX_INDEXES {
            return Err(Error::invalid(format!(
                "index {} passes the limit of {MAX_INDEXES} nested indexes, {MAX_NESTING} deep",
                index.digest()
            )));
        }
        bytes = bytes.saturating_add(entry.descriptor.size);
        if bytes > MAX_BYTES {
            return Err(over_limit(format!("{} of indexes", Size(MAX_BYTES))));
        }

        let nested = source.child(&entry.descriptor).await?;
        entries += nested.manifests().len();
        if entries > MAX_ENTRIES {
            return Err(over_limit(format!("{MAX_ENTRIES} entries")));
        }
        pending.extend(entries_in_reverse(&entry.indexes, &nested));
    }
    Ok(leaves)
}

/// The entries of `index`, last first, so that a stack gives them back in order.
fn entries_in_reverse(parents: &[Manifest], index: &Manifest) -> Vec<Leaf> {
    let indexes = [parents, std::slice::from_ref(index)].concat();
    let entries = index.manifests().iter().rev();
    entries.map(|descriptor| Leaf { descriptor: descriptor.clone(), indexes: indexes.clone() }).collect()
}

/// The path from `top` to the manifest that suits `platform` best: the indexes, outermost first, then that manifest.
/// An entry that names no platform suits any, as a last resort.
pub async fn for_platform(source: &dyn Source, top: Manifest, platform: &Platform) -> Result<Vec<Manifest>> {
    if !top.is_index() {
        return Ok(vec![top]);
    }
    let fit = |entry: &Descriptor| match &entry.platform {
        Some(offered) => platform.rank(offered).map(Fit::Level),
        None => Some(Fit::NoPlatform),
    };
    let leaves = leaves(source, &top, |entry| fit(entry).is_some()).await?;

    // Of equals the first one wins, as image-spec asks, and `max_by_key` takes the last.
    let best = leaves
        .iter()
        .rev()
        .filter(|leaf| media::is_manifest_or_index(&leaf.descriptor.media_type) && fit(&leaf.descriptor).is_some())
        .max_by_key(|leaf| fit(&leaf.descriptor));
    match best {
        Some(leaf) => open(source, leaf).await,
        None => Err(no_manifest_for(platform, &top, &leaves)),
    }
}

/// How well an index's entry suits a platform, worst first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    NoPlatform,
    Level(Level),
}

fn no_manifest_for(platform: &Platform, index: &Manifest, leaves: &[Leaf]) -> Error {
    let error = Error::not_found(format!("index {} has no manifest for {platform}", index.digest()));
    let offered: Vec<String> = leaves
        .iter()
        .filter_map(|leaf| leaf.descriptor.platform.as_ref())
        .filter(|offered| offered.os != "unknown")
        .take(MAX_PLATFORMS_IN_HINT)
        .map(Platform::to_string)
        .collect();
    if offered.is_empty() {
        return error;
    }
    error.hint(format!("choose with --platform among {}", offered.join(", ")))
}

/// The path from `index` to the manifest `digest`, which it must list at some depth.
pub async fn for_digest(source: &dyn Source, index: Manifest, digest: &Digest) -> Result<Vec<Manifest>> {
    if index.digest() == digest {
        return Ok(vec![index]);
    }
    match leaves(source, &index, |_| true).await?.iter().find(|leaf| leaf.descriptor.digest == *digest) {
        Some(leaf) => open(source, leaf).await,
        None => Err(Error::verification(format!("index {} does not list {digest}", index.digest()))),
    }
}

async fn open(source: &dyn Source, leaf: &Leaf) -> Result<Vec<Manifest>> {
    let manifest = source.child(&leaf.descriptor).await?;
    if manifest.is_index() {
        return Err(Error::invalid(format!("{} is listed as an image manifest, but is an index", manifest.digest())));
    }
    Ok(leaf.indexes.iter().cloned().chain([manifest]).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::Memory;

    fn image(source: &Memory, platform: &str) -> Descriptor {
        let config = source.add_blob(media::CONFIG, platform.to_owned());
        let manifest = Manifest::from_json(&json!({"schemaVersion": 2, "config": config, "layers": []})).unwrap();
        source.add_manifest(&manifest, None);
        Descriptor { platform: Some(platform.parse().unwrap()), ..manifest.descriptor() }
    }

    fn index(source: &Memory, entries: &[Descriptor]) -> Manifest {
        let index = Manifest::from_json(&json!({"schemaVersion": 2, "manifests": entries})).unwrap();
        source.add_manifest(&index, None);
        index
    }

    #[tokio::test]
    async fn descends_nested_indexes_and_never_picks_an_attestation() {
        let source = Memory::new();
        let amd64 = image(&source, "linux/amd64");
        let inner = index(&source, &[image(&source, "unknown/unknown"), amd64.clone()]);
        let outer = index(&source, &[image(&source, "linux/arm64"), inner.descriptor()]);
        let path = for_platform(&source, outer.clone(), &"linux/amd64".parse().unwrap()).await.unwrap();
        assert_eq!(
            path.iter().map(Manifest::digest).collect::<Vec<_>>(),
            [outer.digest(), inner.digest(), &amd64.digest]
        );
        let error = for_platform(&source, outer, &"linux/s390x".parse().unwrap()).await.unwrap_err();
        assert_eq!(error.hint_text(), Some("choose with --platform among linux/arm64, linux/amd64"));
    }

    #[tokio::test]
    async fn refuses_deep_nesting_and_a_wrong_size() {
        let source = Memory::new();
        let mut leaf = image(&source, "linux/amd64");
        let deep =
            (0..MAX_NESTING).fold(index(&source, &[leaf.clone()]), |inner, _| index(&source, &[inner.descriptor()]));
        assert!(for_digest(&source, deep, &leaf.digest).await.unwrap_err().to_string().contains("8 deep"));
        let wide: Vec<_> =
            (0..4).map(|n| index(&source, &vec![Descriptor::of("", b""); 17_000 + n]).descriptor()).collect();
        let error = for_digest(&source, index(&source, &wide), &leaf.digest).await.unwrap_err();
        assert!(error.to_string().contains("65536 entries"));
        leaf.size += 1;
        let error = for_digest(&source, index(&source, &[leaf.clone()]), &leaf.digest).await.unwrap_err();
        assert_eq!(error.kind(), davit_base::ErrorKind::Verification);
    }
}
