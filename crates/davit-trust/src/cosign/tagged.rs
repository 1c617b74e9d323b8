//! What cosign's tags `sha256-<hex>.sig` and `.att` share: one manifest, with a layer for each signature or
//! attestation, and the certificate, the log's promise and the timestamp as that layer's annotations.

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Manifest, Target, media};
use serde::Deserialize;
use serde_json::json;

use super::Evidence;
use super::log::Log;
use crate::encoding::{from_json, pem_blocks, unbase64};
use crate::key::Message;

pub const SIGNATURE: &str = "dev.cosignproject.cosign/signature";
pub const CERTIFICATE: &str = "dev.sigstore.cosign/certificate";
pub const CHAIN: &str = "dev.sigstore.cosign/chain";
pub const PROMISE: &str = "dev.sigstore.cosign/bundle";
pub const TIMESTAMP: &str = "dev.sigstore.cosign/rfc3161timestamp";

#[derive(Deserialize)]
struct StoredTimestamp {
    #[serde(rename = "SignedRFC3161Timestamp")]
    response: String,
}

/// The evidence for a signature over `signed`, with what its layer's annotations add.
pub fn evidence(layer: &Descriptor, signed: Message, signature: Vec<u8>) -> Result<Evidence> {
    let stated = |key| layer.annotation(key).filter(|value| !value.is_empty());
    let certificate = pem_blocks(stated(CERTIFICATE).unwrap_or_default())?.into_iter().next();
    let log = match stated(PROMISE) {
        Some(promise) => Log::Promised(from_json(promise.as_bytes(), "the log entry")?),
        None => Log::LookUp,
    };
    // A timestamp that cannot be read only fails to count.
    let timestamp = stated(TIMESTAMP).and_then(|json| serde_json::from_str::<StoredTimestamp>(json).ok());
    let timestamp = timestamp.and_then(|stored| unbase64(&stored.response, "the timestamp").ok());
    Ok(Evidence { timestamp, ..Evidence::detached(signed, signature, certificate.map(|block| block.content), log) })
}

/// Adds a layer to the manifest at `tag`. The layers that are there stay as they are, unknown fields included.
pub async fn add_layer(target: &dyn Target, tag: &str, layer: &Descriptor) -> Result<()> {
    // No reader looks into the config, and one that lists no layers stays right when signers race.
    let config = json!({"architecture": "", "os": "", "config": {}, "rootfs": {"type": "layers", "diff_ids": []}});
    let config = target.put_bytes(media::CONFIG, config.to_string().into()).await?;

    let add = |current: Option<&Manifest>| {
        let mut content = match current {
            Some(current) if current.layers().contains(layer) => return Ok(None),
            Some(current) if current.is_index() => {
                return Err(Error::invalid(format!("the tag {tag} holds an index, not signatures")));
            }
            Some(current) => from_json(current.bytes(), "the manifest of signatures")?,
            None => json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config}),
        };
        let others = content["layers"].as_array().cloned().unwrap_or_default();
        content["layers"] = others.into_iter().chain([json!(layer)]).collect();
        Manifest::from_json(&content).map(Some)
    };
    target.update_tag(tag, &add).await
}
