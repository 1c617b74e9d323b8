//! Simple signing (cosign's `specs/SIGNATURE_SPEC.md`).
//!
//! All signatures of a manifest share the tag `sha256-<hex>.sig`, one layer each. The layer is the payload; the
//! signature, and for keyless signing the certificate and the log's promise, are its annotations.

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::{Annotations, Descriptor, Digest, Manifest, Target, media};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Evidence;
use super::log::Log;
use crate::encoding::{base64, from_json, pem_blocks, unbase64};
use crate::key::Message;
use crate::signature::{Claims, Signature, same_subject};

/// The artifact type under which cosign 2 can store the same layers as a referrer.
pub const ARTIFACT_TYPE: &str = "application/vnd.dev.cosign.artifact.sig.v1+json";

const PAYLOAD_TYPE: &str = "cosign container image signature";
const SIGNATURE: &str = "dev.cosignproject.cosign/signature";
const CERTIFICATE: &str = "dev.sigstore.cosign/certificate";
const PROMISE: &str = "dev.sigstore.cosign/bundle";

#[derive(Deserialize)]
struct Payload {
    #[serde(alias = "Critical")]
    critical: Critical,
    #[serde(default, alias = "Optional")]
    optional: Value,
}

/// A verifier must understand all that is critical, so an unknown field is a refusal.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Critical {
    #[serde(default, alias = "Identity")]
    identity: Value,
    #[serde(alias = "Image")]
    image: Image,
    #[serde(rename = "type", alias = "Type")]
    payload_type: String,
}

#[derive(Deserialize)]
struct Image {
    #[serde(rename = "docker-manifest-digest", alias = "Docker-manifest-digest")]
    digest: String,
}

pub fn tag(subject: &Digest) -> String {
    format!("{}.sig", subject.fallback_tag())
}

pub fn payload(subject: &Digest, name: Option<&str>, annotations: &Annotations) -> Vec<u8> {
    let critical = json!({
        "identity": {"docker-reference": name.unwrap_or_default()},
        "image": {"docker-manifest-digest": subject},
        "type": PAYLOAD_TYPE,
    });
    let optional = Some(annotations).filter(|annotations| !annotations.is_empty());
    json!({"critical": critical, "optional": optional}).to_string().into_bytes()
}

/// What a payload says about `subject`.
pub fn claims(payload: &[u8], subject: &Digest) -> Result<Claims> {
    let Payload { critical, optional } = from_json(payload, "the payload")?;
    if critical.payload_type != PAYLOAD_TYPE {
        return Err(Error::verification(format!("its payload has the unknown type {:.100}", critical.payload_type)));
    }
    same_subject(&critical.image.digest, subject)?;

    let mut claims = Claims::annotated(&optional);
    if let Some(name) = critical.identity["docker-reference"].as_str().filter(|name| !name.is_empty()) {
        claims.names.push(name.to_owned());
    }
    if claims.signed_at.is_none() {
        claims.signed_at = optional["timestamp"].as_i64().and_then(|second| Timestamp::from_second(second).ok());
    }
    Ok(claims)
}

pub fn read(layer: &Descriptor, payload: Bytes, subject: &Digest) -> Result<Signature<Evidence>> {
    let claims = claims(&payload, subject)?;
    let stated = |key| layer.annotation(key).filter(|value| !value.is_empty());
    let signature = stated(SIGNATURE).ok_or_else(|| Error::verification("its layer carries no signature"))?;
    let certificate = pem_blocks(stated(CERTIFICATE).unwrap_or_default())?.into_iter().next();
    let log = match stated(PROMISE) {
        Some(promise) => Log::Promised(from_json(promise.as_bytes(), "the log entry")?),
        None => Log::LookUp,
    };
    let signature = unbase64(signature, "the signature")?;
    let certificate = certificate.map(|block| block.content);
    let evidence = Evidence::detached(Message::of(payload), signature, certificate, log);
    Ok(Signature { claims, evidence })
}

/// Adds a layer to the subject's tag. The layers that are there stay as they are, unknown fields included.
pub async fn store(target: &dyn Target, subject: &Digest, payload: Vec<u8>, signature: &[u8]) -> Result<Digest> {
    let mut layer = target.put_bytes(media::SIMPLE_SIGNING, payload.into()).await?;
    layer.annotations.insert(SIGNATURE.to_owned(), base64(signature));
    // No reader looks into the config, and one that lists no layers stays right when signers race.
    let config = json!({"architecture": "", "os": "", "config": {}, "rootfs": {"type": "layers", "diff_ids": []}});
    let config = target.put_bytes(media::CONFIG, config.to_string().into()).await?;

    let tag = tag(subject);
    let add = |current: Option<&Manifest>| {
        let mut content = match current {
            Some(current) if current.layers().contains(&layer) => return Ok(None),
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
    target.update_tag(&tag, &add).await?;
    Ok(layer.digest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_fails;

    #[test]
    fn a_payload_must_name_this_digest_and_have_nothing_critical_that_is_unknown() {
        let subject = Digest::of(b"image");
        let good = String::from_utf8(payload(&subject, Some("r.example/app"), &Annotations::new())).unwrap();
        assert_eq!(claims(good.as_bytes(), &subject).unwrap().names, ["r.example/app"]);

        assert_fails(claims(good.as_bytes(), &Digest::of(b"other")), "signs other content");
        assert_fails(claims(good.replace("cosign container", "other").as_bytes(), &subject), "unknown type");
        assert_fails(claims(good.replace(r#""type":"#, r#""new":1,"type":"#).as_bytes(), &subject), "malformed");
    }
}
