//! What a reference names right now: its digest, and the digest of each platform.

use davit_base::Result;
use davit_oci::{Descriptor, Digest, MAX_MANIFEST, Manifest, Platform, Reference, Source, read_blob, resolve};
use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Resolved {
    /// With the digest, so that it goes on meaning this content.
    pub reference: String,
    pub digest: Digest,
    pub media_type: &'static str,
    /// The same as `digest`, if that is an index.
    pub index_digest: Option<Digest>,
    pub manifests: Vec<Listed>,
}

#[derive(Debug, Serialize)]
pub struct Listed {
    pub platform: Option<String>,
    pub digest: Digest,
}

impl Resolved {
    /// Of a manifest that is at hand, without opening anything that it names.
    pub fn of(reference: &Reference, top: &Manifest) -> Self {
        let digest = top.digest().clone();
        Self {
            reference: Reference { digest: Some(digest.clone()), ..reference.clone() }.to_string(),
            media_type: top.media_type(),
            index_digest: top.is_index().then(|| digest.clone()),
            manifests: match top.is_index() {
                true => top.manifests().iter().map(Listed::of).collect(),
                false => vec![Listed::of(&top.descriptor())],
            },
            digest,
        }
    }

    /// With every platform, or the one that suits `wanted` best.
    pub async fn fetch(source: &dyn Source, reference: &Reference, wanted: Option<&Platform>) -> Result<Self> {
        let top = source.manifest(&reference.selector()).await?;
        let mut resolved = Self::of(reference, &top);
        if !top.is_index() {
            let own = own_platform(source, &top).await?;
            if let (Some(wanted), Some(own)) = (wanted, &own) {
                require_platform(reference, own, wanted)?;
            }
            resolved.manifests = vec![Listed::of(&Descriptor { platform: own, ..top.descriptor() })];
            return Ok(resolved);
        }
        let mut leaves = resolve::leaves(source, &top, |_| true).await?;
        if let Some(wanted) = wanted {
            let best = resolve::for_platform(source, top, wanted).await?.pop();
            leaves.retain(|leaf| best.as_ref().is_some_and(|best| *best.digest() == leaf.descriptor.digest));
            leaves.sort_by_key(|leaf| leaf.descriptor.platform.as_ref().and_then(|own| wanted.rank(own)).is_none());
            leaves.truncate(1);
        }
        resolved.manifests = leaves.iter().map(|leaf| Listed::of(&leaf.descriptor)).collect();
        Ok(resolved)
    }
}

impl Listed {
    fn of(entry: &Descriptor) -> Self {
        Self { platform: entry.platform.as_ref().map(Platform::to_string), digest: entry.digest.clone() }
    }
}

fn require_platform(reference: &Reference, own: &Platform, wanted: &Platform) -> Result<()> {
    let other = || davit_base::Error::not_found(format!("{reference} is for {own} alone, not for {wanted}"));
    wanted.rank(own).map(drop).ok_or_else(other)
}

/// The platform in a manifest's config, if it names one.
pub(crate) async fn own_platform(source: &dyn Source, manifest: &Manifest) -> Result<Option<Platform>> {
    let is_json =
        |config: &&Descriptor| config.media_type.ends_with("+json") && (3..=MAX_MANIFEST).contains(&config.size);
    let Some(config) = manifest.config().filter(is_json) else { return Ok(None) };
    let platform = serde_json::from_slice::<Platform>(&read_blob(source, config, MAX_MANIFEST).await?).ok();
    Ok(platform.filter(|platform| !platform.os.is_empty() && !platform.architecture.is_empty()))
}
