//! The size and the platforms of a manifest or an index.

use std::collections::HashMap;

use davit_base::{Result, units::Size};
use davit_oci::{Descriptor, Digest, Manifest, Platform};

use super::config::Config;
use super::format;
use super::view::RepositoryView;
use crate::store::try_map_concurrent;

/// The entries of an index that are opened. The largest public images have about 30.
const MAX_ENTRIES: usize = 64;

/// A manifest that an index lists.
pub struct Part {
    pub digest: Digest,
    pub platform: Option<String>,
    /// `None` if it is not stored, as in a mirror that was asked for another platform.
    pub size: Option<Size>,
}

pub struct Summary {
    /// Of all the blobs that the manifest and its parts list, each counted once.
    pub size: Size,
    pub platforms: Vec<String>,
    pub parts: Vec<Part>,
}

fn total<'a>(manifests: impl IntoIterator<Item = &'a Manifest>) -> Size {
    let blobs = manifests.into_iter().flat_map(Manifest::all_blobs);
    let sizes: HashMap<&Digest, u64> = blobs.map(|blob| (&blob.digest, blob.size)).collect();
    Size(sizes.into_values().fold(0, u64::saturating_add))
}

/// BuildKit lists its attestations under the platform `unknown/unknown`.
pub fn platform_name(platform: Option<&Platform>) -> Option<String> {
    platform.filter(|platform| platform.os != "unknown").map(|platform| format::text(&platform.to_string()))
}

impl Summary {
    pub async fn of(view: &RepositoryView<'_>, manifest: &Manifest) -> Result<Self> {
        // An index with a config lists what it is about, and not its parts.
        if !manifest.is_index() || manifest.config().is_some() {
            let platform = Config::read(&view.source, manifest).await?.and_then(|config| config.platform());
            let platforms = Vec::from_iter(platform.as_deref().map(format::text));
            return Ok(Self { size: total([manifest]), platforms, parts: Vec::new() });
        }

        let entries: Vec<Descriptor> =
            manifest.manifests().iter().filter(|entry| entry.is_manifest()).take(MAX_ENTRIES).cloned().collect();
        let repository = view.repository;
        let open = |entry: Descriptor| async move { repository.readable_manifest(&entry.digest).await };
        let children = try_map_concurrent(entries.clone(), open).await?;

        let mut platforms = Vec::new();
        let mut parts = Vec::new();
        for (entry, child) in entries.into_iter().zip(&children) {
            let platform = platform_name(entry.platform.as_ref());
            if let Some(platform) = &platform
                && !platforms.contains(platform)
            {
                platforms.push(platform.clone());
            }
            parts.push(Part { digest: entry.digest, platform, size: child.as_ref().map(|child| total([child])) });
        }
        Ok(Self { size: total(children.iter().flatten().chain([manifest])), platforms, parts })
    }
}
