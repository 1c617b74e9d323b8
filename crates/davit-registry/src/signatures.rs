//! Tells signatures from other content by their form. Nothing here verifies one.

use davit_oci::{Digest, Manifest, media};
use davit_trust::sidecar::Sidecar;

/// The layer of a cosign attestation at a `.att` tag.
const DSSE_ENVELOPE: &str = "application/vnd.dsse.envelope.v1+json";

fn is_signature_type(media_type: &str) -> bool {
    [media::NV2_SIGNATURE, media::NOTATION_SIGNATURE, media::SIMPLE_SIGNING, DSSE_ENVELOPE].contains(&media_type)
        || media_type.starts_with(media::SIGSTORE_BUNDLE_PREFIX)
}

/// Whether some verifier would take it for a signature.
pub fn is_signature(manifest: &Manifest) -> bool {
    manifest.blobs().map(|blob| blob.media_type.as_str()).chain(manifest.artifact_type()).any(is_signature_type)
}

/// Whether it is a signature and nothing else: no runtime could start it, and no platform is found under it.
pub fn is_only_signature(manifest: &Manifest) -> bool {
    let is_envelope =
        |kind: &str| is_signature_type(kind) || ["application/jose+json", "application/cose"].contains(&kind);
    match manifest.config() {
        Some(config) if manifest.is_index() => config.media_type == media::NV2_SIGNATURE,
        _ => is_signature(manifest) && manifest.layers().iter().all(|layer| is_envelope(&layer.media_type)),
    }
}

/// Whether a manifest holds a lock or a policy bundle and nothing else, so that no runtime would start it, and `tag`
/// is one for such a sidecar.
pub fn is_sidecar(manifest: &Manifest, tag: Option<&str>) -> bool {
    let Some(sidecar) = Sidecar::of(manifest) else { return false };
    manifest.layers()[0].media_type == sidecar.media_type()
        && tag.is_none_or(|tag| tag.ends_with(&format!("-{}", sidecar.name())))
}

/// The manifest that a tag is about: `sha256-<hex>` lists its referrers, cosign adds `.sig`, `.att` or `.sbom` to
/// that, and davit `.nv2`.
pub fn subject_of_tag(tag: &str) -> Option<Digest> {
    let stem = [".sig", ".att", ".sbom", ".nv2"].iter().find_map(|suffix| tag.strip_suffix(suffix)).unwrap_or(tag);
    format!("sha256:{}", stem.strip_prefix("sha256-")?).parse().ok()
}

pub fn is_signature_tag(tag: &str) -> bool {
    (tag.ends_with(".sig") || tag.ends_with(".att")) && subject_of_tag(tag).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_names_its_subject_only_with_a_whole_digest_and_a_known_suffix() {
        let subject = Digest::of(b"image");
        let stem = subject.fallback_tag();
        for suffix in ["", ".sig", ".att", ".sbom", ".nv2"] {
            let tag = format!("{stem}{suffix}");
            assert_eq!(subject_of_tag(&tag).as_ref(), Some(&subject));
            assert_eq!(is_signature_tag(&tag), suffix == ".sig" || suffix == ".att");
        }
        for tag in [&format!("{stem}.txt"), "sha256-abc.sig", "latest.sig"] {
            assert_eq!(subject_of_tag(tag), None, "{tag}");
        }
    }
}
