//! From an index down to the manifest of one platform.

use std::collections::HashSet;

use davit_base::{Error, Result, units::Size};

use crate::{Descriptor, Digest, Manifest, Platform, Source, media};

/// Real indexes nest twice at most.
pub const MAX_NESTING: usize = 8;

/// Nested indexes that one search opens, so that a wide tree cannot keep it busy.
pub const MAX_INDEXES: usize = 256;

/// The entries of all those indexes together, which are kept in memory.
pub const MAX_ENTRIES: usize = 65_536;

/// Their bytes together. An index can be large with one entry.
pub const MAX_BYTES: u64 = 16 << 20;

/// An image manifest that an index lists, at any depth.
#[derive(Clone, Debug)]
pub struct Leaf {
    pub descriptor: Descriptor,
    /// The indexes that lead to it, outermost first.
    pub indexes: Vec<Manifest>,
}

/// The image manifests under `index`, in the order listed. Only indexes are fetched, and only those that `enter` accepts.
pub async fn leaves(source: &dyn Source, index: &Manifest, enter: impl Fn(&Descriptor) -> bool) -> Result<Vec<Leaf>> {
    let children = |indexes: Vec<Manifest>| -> Vec<Leaf> {
        let listed = indexes.last().map(Manifest::manifests).unwrap_or_default();
        listed
            .iter()
            .rev()
            .map(|descriptor| Leaf { descriptor: descriptor.clone(), indexes: indexes.clone() })
            .collect()
    };
    let (mut pending, mut found, mut opened) = (children(vec![index.clone()]), Vec::new(), HashSet::new());
    let (mut listed, mut bytes) = (pending.len(), index.size());
    while let Some(mut leaf) = pending.pop() {
        if !media::is_index(&leaf.descriptor.media_type) {
            found.push(leaf);
        } else if enter(&leaf.descriptor) && opened.insert(leaf.descriptor.digest.clone()) {
            if leaf.indexes.len() >= MAX_NESTING || opened.len() > MAX_INDEXES {
                return Err(Error::invalid(format!(
                    "index {} passes the limit of {MAX_INDEXES} nested indexes, {MAX_NESTING} deep",
                    index.digest()
                )));
            }
            let too_much =
                |limit| Error::invalid(format!("index {} lists more than the limit of {limit}", index.digest()));
            bytes = bytes.saturating_add(leaf.descriptor.size);
            if bytes > MAX_BYTES {
                return Err(too_much(format!("{} of indexes", Size(MAX_BYTES))));
            }
            let nested = source.child(&leaf.descriptor).await?;
            listed += nested.manifests().len();
            if listed > MAX_ENTRIES {
                return Err(too_much(format!("{MAX_ENTRIES} entries")));
            }
            leaf.indexes.push(nested);
            pending.extend(children(leaf.indexes));
        }
    }
    Ok(found)
}

/// The path from `top` to the manifest that suits `platform` best: the indexes, outermost first, then that manifest.
/// An entry that names no platform suits any, as a last resort.
pub async fn for_platform(source: &dyn Source, top: Manifest, platform: &Platform) -> Result<Vec<Manifest>> {
    if !top.is_index() {
        return Ok(vec![top]);
    }
    let rank = |entry: &Descriptor| match &entry.platform {
        Some(offered) => platform.rank(offered).map(Some),
        None => Some(None),
    };
    let all = leaves(source, &top, |entry| rank(entry).is_some()).await?;
    let suitable = all.iter().filter(|leaf| media::is_manifest_or_index(&leaf.descriptor.media_type));
    // Of equals the first one wins, as image-spec asks, and `max_by_key` takes the last.
    let best = suitable.rev().filter_map(|leaf| Some((rank(&leaf.descriptor)?, leaf))).max_by_key(|(rank, _)| *rank);
    let Some((_, leaf)) = best else {
        let offered = all.iter().filter_map(|leaf| leaf.descriptor.platform.as_ref()).filter(|p| p.os != "unknown");
        let offered: Vec<String> = offered.take(32).map(Platform::to_string).collect();
        let error = Error::not_found(format!("index {} has no manifest for {platform}", top.digest()));
        return Err(match offered.is_empty() {
            true => error,
            false => error.hint(format!("choose with --platform among {}", offered.join(", "))),
        });
    };
    open(source, leaf).await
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
