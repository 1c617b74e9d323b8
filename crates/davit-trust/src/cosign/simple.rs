//! Simple signing (cosign's `specs/SIGNATURE_SPEC.md`).
//!
//! All signatures of a manifest share the tag `sha256-<hex>.sig`, one layer each. The layer is the payload; the
//! signature, and for keyless signing the certificate and the log's promise, are its annotations.

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::{Annotations, Descriptor, Digest, Target, media};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Evidence, tagged};
use crate::encoding::{base64, from_json, unbase64};
use crate::key::Message;
use crate::signature::{Claims, Signature, same_subject};

/// The artifact type under which cosign 2 can store the same layers as a referrer.
pub const ARTIFACT_TYPE: &str = "application/vnd.dev.cosign.artifact.sig.v1+json";

const PAYLOAD_TYPE: &str = "cosign container image signature";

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
    let signature = layer.annotation(tagged::SIGNATURE).filter(|value| !value.is_empty());
    let signature = signature.ok_or_else(|| Error::verification("its layer carries no signature"))?;
    let evidence = tagged::evidence(layer, Message::of(payload), unbase64(signature, "the signature")?)?;
    Ok(Signature { claims, evidence })
}

/// `annotations` hold the certificate, the log's promise and the timestamp, if there are any.
pub async fn store(
    target: &dyn Target,
    subject: &Digest,
    payload: Vec<u8>,
    signature: &[u8],
    annotations: Annotations,
) -> Result<Digest> {
    let mut layer = Descriptor { annotations, ..target.put_bytes(media::SIMPLE_SIGNING, payload.into()).await? };
    layer.annotations.insert(tagged::SIGNATURE.to_owned(), base64(signature));
    tagged::add_layer(target, &tag(subject), &layer).await?;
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
