//! Writes `manifest.json`, the list of images that Docker's classic store and podman load from an archive.
//!
//! That list has no indexes, so each index is represented by one platform's image. The OCI layout in the same archive
//! still holds everything, with its digests and signatures.

use std::collections::{BTreeMap, BTreeSet};

use davit_base::Result;
use davit_oci::resolve::MAX_INDEXES;
use davit_oci::{Descriptor, Digest, Manifest, Platform, Selector};
use serde::Serialize;

use super::catalog::Catalog;
use super::names::blob_name;

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct LoadableImage {
    config: String,
    repo_tags: BTreeSet<String>,
    layers: Vec<String>,
}

/// Returns `None` if the layout holds no container image.
pub fn generate(catalog: &Catalog) -> Result<Option<Vec<u8>>> {
    let mut images: BTreeMap<Digest, LoadableImage> = BTreeMap::new();
    for entry in catalog.image_entries()? {
        let Some(manifest) = loadable_manifest(catalog, &entry.descriptor)? else { continue };
        let Some(config) = manifest.config() else { continue };
        let image = images.entry(manifest.digest().clone()).or_insert_with(|| LoadableImage {
            config: blob_name(&config.digest),
            repo_tags: BTreeSet::new(),
            layers: manifest.layers().iter().map(|layer| blob_name(&layer.digest)).collect(),
        });
        if let Some(name) = entry.full_name() {
            image.repo_tags.insert(name.to_string());
        }
    }
    if images.is_empty() {
        return Ok(None);
    }
    Ok(Some(serde_json::json!(images.values().collect::<Vec<_>>()).to_string().into()))
}

/// The container image at or beneath `top` that suits this host best, or else the first one. It must be complete.
fn loadable_manifest(catalog: &Catalog, top: &Descriptor) -> Result<Option<Manifest>> {
    let host = Platform { os: "linux".into(), ..Platform::host() };
    let mut candidates = Vec::new();
    let mut pending = vec![top.clone()];
    let mut indexes = 0;
    while let Some(entry) = pending.pop() {
        // BuildKit lists its attestations under this platform.
        if entry.platform.as_ref().is_some_and(|platform| platform.os == "unknown") {
            continue;
        }
        let manifest = match catalog.manifest(&Selector::Digest(entry.digest.clone())) {
            Ok(manifest) => manifest,
            Err(error) if error.is_local() => return Err(error),
            Err(_) => continue,
        };
        if manifest.is_index() && indexes < MAX_INDEXES {
            indexes += 1;
            pending.extend(manifest.manifests().iter().rev().cloned());
        } else if manifest.is_container_image() && is_complete(catalog, &manifest)? {
            let rank = entry.platform.as_ref().and_then(|platform| host.rank(platform));
            candidates.push((rank, manifest));
        }
    }
    // Of equals the first one wins, and `max_by_key` takes the last.
    Ok(candidates.into_iter().rev().max_by_key(|(rank, _)| *rank).map(|(_, manifest)| manifest))
}

fn is_complete(catalog: &Catalog, manifest: &Manifest) -> Result<bool> {
    for blob in manifest.blobs() {
        if catalog.files.open(&blob_name(&blob.digest))?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}
