//! Keeps Notary v2 signatures on a registry that knows nothing of them.
//!
//! Such a signature is an index with a `config`. registry:2 refuses the prototype's media type, and a registry that
//! takes it would not keep the config from its garbage collector. So the index is stored as a blob too, and an ordinary
//! manifest at the tag `sha256-<hex>.nv2` has two layers for each signature: the index, and its config.

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Manifest, media};
use serde_json::json;

const ARTIFACT_TYPE: &str = "application/vnd.davit.config-referrers.v1";

/// The type of a layer that holds an index. Under its own type, a registry would look for it among the manifests.
pub(crate) const INDEX_LAYER: &str = "application/vnd.davit.config-index.v1+json";

/// Annotations of that layer: the media types of the index and of its config.
const INDEX_TYPE: &str = "dev.davit.index.media-type";
const CONFIG_TYPE: &str = "dev.davit.index.config-type";

/// The content of the manifest's own config.
pub(crate) const CONFIG: &[u8] = b"{}";

/// The layers that hold `index`, whose config is `config`.
pub(crate) fn layers(index: &Manifest, config: &Descriptor) -> [Descriptor; 2] {
    let annotations = [(INDEX_TYPE, index.media_type()), (CONFIG_TYPE, &config.media_type)];
    let annotations = annotations.map(|(key, value)| (key.to_owned(), value.to_owned())).into();
    [
        Descriptor { annotations, ..Descriptor::of(INDEX_LAYER, index.bytes()) },
        Descriptor::new(&config.media_type, config.digest.clone(), config.size),
    ]
}

/// The manifest at the tag with `layers` added, or `None` if they are there.
pub(crate) fn with_layers(manifest: Option<&Manifest>, layers: &[Descriptor; 2]) -> Result<Option<Manifest>> {
    if let Some(other) = manifest.filter(|manifest| manifest.artifact_type() != Some(ARTIFACT_TYPE)) {
        return Err(Error::invalid(format!("the .nv2 tag holds {}, which is no {ARTIFACT_TYPE}", other.digest())));
    }
    let before = manifest.map(Manifest::layers).unwrap_or_default();
    if before.contains(&layers[0]) {
        return Ok(None);
    }
    let content = json!({
        "schemaVersion": 2,
        "mediaType": media::MANIFEST,
        "artifactType": ARTIFACT_TYPE,
        "config": Descriptor::of(media::EMPTY, CONFIG),
        "layers": ([before, layers].concat()),
    });
    Manifest::from_json(&content).map(Some)
}

/// The indexes that the manifest at the tag holds, as entries of a list of referrers.
pub(crate) fn indexes(manifest: &Manifest) -> Vec<Descriptor> {
    let index = |layer: &Descriptor| {
        let index = Descriptor::new(layer.annotation(INDEX_TYPE)?, layer.digest.clone(), layer.size);
        Some(Descriptor { artifact_type: Some(layer.annotation(CONFIG_TYPE)?.to_owned()), ..index })
    };
    manifest.layers().iter().filter(|layer| layer.media_type == INDEX_LAYER).filter_map(index).collect()
}
