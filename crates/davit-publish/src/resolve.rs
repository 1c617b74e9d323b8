//! What a reference names right now: its digest, and the digest of each platform.

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Digest, MAX_MANIFEST, Manifest, Platform, Reference, Source, read_blob, resolve};
use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Resolved {
    /// The reference with its digest added, so that it keeps naming this content.
    pub reference: String,
    pub digest: Digest,
    pub media_type: &'static str,
    /// The same as `digest`, if that is an index.
    pub index_digest: Option<Digest>,
    pub manifests: Vec<PlatformManifest>,
}

#[derive(Debug, Serialize)]
pub struct PlatformManifest {
    pub platform: Option<String>,
    pub digest: Digest,
}

impl Resolved {
    /// Describes `top` without fetching anything that it names.
    pub fn of(reference: &Reference, top: &Manifest) -> Self {
        let digest = top.digest().clone();
        let manifests = if top.is_index() {
            top.manifests().iter().map(PlatformManifest::of).collect()
        } else {
            vec![PlatformManifest::of(&top.descriptor())]
        };
        Self {
            reference: Reference { digest: Some(digest.clone()), ..reference.clone() }.to_string(),
            media_type: top.media_type(),
            index_digest: top.is_index().then(|| digest.clone()),
            manifests,
            digest,
        }
    }

    /// Resolves `reference`, and lists every platform, or only the one that suits `wanted` best.
    pub async fn fetch(source: &dyn Source, reference: &Reference, wanted: Option<&Platform>) -> Result<Self> {
        let top = source.manifest(&reference.selector()).await?;
        let mut resolved = Self::of(reference, &top);
        if !top.is_index() {
            let actual = config_platform(source, &top).await?;
            if let (Some(wanted), Some(actual)) = (wanted, &actual) {
                require_platform(reference, actual, wanted)?;
            }
            resolved.manifests = vec![PlatformManifest::of(&Descriptor { platform: actual, ..top.descriptor() })];
            return Ok(resolved);
        }

        let mut leaves = resolve::leaves(source, &top, |_| true).await?;
        if let Some(wanted) = wanted {
            let best = resolve::for_platform(source, top, wanted).await?.pop();
            leaves.retain(|leaf| best.as_ref().is_some_and(|best| *best.digest() == leaf.descriptor.digest));
            leaves
                .sort_by_key(|leaf| leaf.descriptor.platform.as_ref().and_then(|actual| wanted.rank(actual)).is_none());
            leaves.truncate(1);
        }
        resolved.manifests = leaves.iter().map(|leaf| PlatformManifest::of(&leaf.descriptor)).collect();
        Ok(resolved)
    }
}

impl PlatformManifest {
    fn of(entry: &Descriptor) -> Self {
        Self { platform: entry.platform.as_ref().map(Platform::to_string), digest: entry.digest.clone() }
    }
}

fn require_platform(reference: &Reference, actual: &Platform, wanted: &Platform) -> Result<()> {
    if wanted.rank(actual).is_none() {
        return Err(Error::not_found(format!("{reference} is for {actual} alone, not for {wanted}")));
    }
    Ok(())
}

/// The platform in a manifest's config, if it names one.
pub(crate) async fn config_platform(source: &dyn Source, manifest: &Manifest) -> Result<Option<Platform>> {
    let Some(config) = manifest.config() else { return Ok(None) };
    let is_json = config.media_type.ends_with("+json") || manifest.is_container_image();
    if !is_json || !(3..=MAX_MANIFEST).contains(&config.size) {
        return Ok(None);
    }
    let platform = davit_oci::json::from_slice::<Platform>(&read_blob(source, config, MAX_MANIFEST).await?).ok();
    Ok(platform.filter(|platform| !platform.os.is_empty() && !platform.architecture.is_empty()))
}
