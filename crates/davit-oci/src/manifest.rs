//! Descriptors, and manifests and indexes kept as the bytes that their digest covers.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use davit_base::{Error, Result, units::Size};
use serde::{Deserialize, Serialize};

use crate::json::{self, null_as_default};
use crate::{Algorithm, Digest, Platform, media};

/// The size up to which distribution-spec ("Pushing Manifests") asks registries and clients to accept manifests.
pub const MAX_MANIFEST: u64 = 4 << 20;

pub type Annotations = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Descriptor {
    #[serde(default, deserialize_with = "null_as_default")]
    pub media_type: String,
    pub digest: Digest,
    pub size: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub artifact_type: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub platform: Option<Platform>,
    #[serde(default, deserialize_with = "null_as_default", skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: Annotations,
    /// Where a foreign layer lives. davit never follows these.
    #[serde(default, deserialize_with = "null_as_default", skip_serializing_if = "Vec::is_empty")]
    pub urls: Vec<String>,
}

impl Descriptor {
    pub fn new(media_type: &str, digest: Digest, size: u64) -> Self {
        Self {
            media_type: media_type.to_owned(),
            digest,
            size,
            artifact_type: None,
            platform: None,
            annotations: Annotations::new(),
            urls: Vec::new(),
        }
    }

    pub fn of(media_type: &str, bytes: &[u8]) -> Self {
        Self::new(media_type, Digest::of(bytes), bytes.len() as u64)
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.annotations.get(key).map(String::as_str)
    }

    /// Whether this entry of an index stands for a manifest. BuildKit's cache lists blobs in an index too.
    pub fn is_manifest(&self) -> bool {
        self.media_type.is_empty() || media::is_manifest_or_index(&self.media_type)
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Fields {
    schema_version: Option<u64>,
    media_type: Option<String>,
    artifact_type: Option<String>,
    config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
    manifests: Option<Vec<Descriptor>>,
    subject: Option<Descriptor>,
    #[serde(default, deserialize_with = "null_as_default")]
    annotations: Annotations,
}

/// An image manifest or an index. It is never serialised again, and its digest is always that of its bytes.
/// Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Manifest {
    bytes: Bytes,
    digest: Digest,
    media_type: &'static str,
    fields: Arc<Fields>,
}

impl Manifest {
    /// Parses bytes that were asked for by tag, or made here.
    pub fn parse(bytes: impl Into<Bytes>) -> Result<Self> {
        let bytes = bytes.into();
        Self::with_digest(Algorithm::Sha256.digest(&bytes), bytes)
    }

    /// Parses bytes that were asked for by digest, once they match it.
    pub fn parse_expecting(bytes: impl Into<Bytes>, digest: &Digest) -> Result<Self> {
        let bytes = bytes.into();
        digest.check(&bytes)?;
        Self::with_digest(digest.clone(), bytes)
    }

    /// A new manifest or index with this content.
    pub fn from_json(content: &serde_json::Value) -> Result<Self> {
        Self::parse(content.to_string())
    }

    /// The type comes from the bytes alone, never from a header, so that one digest has one meaning.
    fn with_digest(digest: Digest, bytes: Bytes) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| Error::invalid(format!("manifest {digest}: {cause}"));
        if bytes.len() as u64 > MAX_MANIFEST {
            return Err(invalid(&format_args!("larger than the limit of {}", Size(MAX_MANIFEST))));
        }
        let fields: Fields = json::from_slice(&bytes).map_err(|cause| invalid(&cause).with_source(cause))?;
        if fields.schema_version != Some(2) {
            return Err(invalid(&"its schemaVersion is not 2").hint("push the image again with a current tool"));
        }

        let media_type = match fields.media_type.as_deref().filter(|stated| !stated.is_empty()) {
            Some(stated) => media::MANIFEST_TYPES
                .into_iter()
                .chain(media::INDEX_TYPES)
                .find(|known| *known == stated)
                .ok_or_else(|| invalid(&format_args!("unknown media type {stated:.200}")))?,
            None if fields.manifests.is_some() || fields.config.is_none() => media::INDEX,
            None => media::MANIFEST,
        };

        let is_index = media::is_index(media_type);
        let has_fields_of_other_type = if is_index { fields.layers.is_some() } else { fields.manifests.is_some() };
        if has_fields_of_other_type {
            return Err(invalid(&"it has fields of both an index and an image manifest"));
        }
        if !is_index && fields.config.is_none() {
            return Err(invalid(&"it has no config"));
        }
        Ok(Self { bytes, digest, media_type, fields: Arc::new(fields) })
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn media_type(&self) -> &'static str {
        self.media_type
    }

    pub fn is_index(&self) -> bool {
        media::is_index(self.media_type)
    }

    /// An image manifest always has one; an index has one in the Notary v2 form only.
    pub fn config(&self) -> Option<&Descriptor> {
        self.fields.config.as_ref()
    }

    /// Whether this is an image that a container engine can run, and not an artifact that borrows an image's config.
    pub fn is_container_image(&self) -> bool {
        crate::ImageConfig::descriptor_in(self).is_some()
            && self.layers().iter().all(|layer| media::is_image_layer(&layer.media_type))
    }

    pub fn layers(&self) -> &[Descriptor] {
        self.fields.layers.as_deref().unwrap_or_default()
    }

    /// The config, then the layers.
    pub fn blobs(&self) -> impl Iterator<Item = &Descriptor> {
        self.config().into_iter().chain(self.layers())
    }

    /// The config, the layers, and the entries of an index that are no manifests.
    pub fn all_blobs(&self) -> impl Iterator<Item = &Descriptor> {
        self.blobs().chain(self.manifests().iter().filter(|entry| !entry.is_manifest()))
    }

    /// The digests of what this manifest lists, and of its subject.
    pub fn linked_digests(&self) -> impl Iterator<Item = &Digest> {
        self.manifests().iter().chain(self.subject()).map(|linked| &linked.digest)
    }

    /// What an index lists.
    pub fn manifests(&self) -> &[Descriptor] {
        self.fields.manifests.as_deref().unwrap_or_default()
    }

    pub fn subject(&self) -> Option<&Descriptor> {
        self.fields.subject.as_ref()
    }

    pub fn annotations(&self) -> &Annotations {
        &self.fields.annotations
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.annotations().get(key).map(String::as_str)
    }

    /// `artifactType`, else the config's media type (distribution-spec, "Listing Referrers").
    pub fn artifact_type(&self) -> Option<&str> {
        let stated = self.fields.artifact_type.as_deref().filter(|stated| !stated.is_empty());
        stated.or(self.config().map(|config| config.media_type.as_str()))
    }

    /// Media type, digest and size.
    pub fn descriptor(&self) -> Descriptor {
        Descriptor::new(self.media_type, self.digest.clone(), self.size())
    }

    /// The entry for this manifest in a list of referrers.
    pub fn referrer_descriptor(&self) -> Descriptor {
        let artifact_type = self.artifact_type().map(str::to_owned);
        Descriptor { artifact_type, annotations: self.annotations().clone(), ..self.descriptor() }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_type_comes_from_the_content() {
        let config = Descriptor::of(media::EMPTY, b"{}");
        let kind = |content| Manifest::from_json(&content).map(|manifest| manifest.media_type()).ok();
        assert_eq!(kind(json!({"schemaVersion": 2, "config": config, "layers": null})), Some(media::MANIFEST));
        assert_eq!(kind(json!({"schemaVersion": 2, "manifests": []})), Some(media::INDEX));
        assert_eq!(kind(json!({"schemaVersion": 2, "config": config, "layers": [], "manifests": []})), None);
        assert_eq!(kind(json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "layers": []})), None);
        assert_eq!(kind(json!({"schemaVersion": 1, "fsLayers": []})), None);
    }
}
