//! cosign's attestations before the bundle (its `specs/ATTESTATION_SPEC.md`): a DSSE envelope in each layer of the
//! tag `sha256-<hex>.att`.

use davit_base::{Error, Result};
use davit_oci::{Annotations, Descriptor, Digest, Manifest, Target};
use serde_json::{Value, json};
use sigstore_verify::types::DsseEnvelope;

use super::{Evidence, tagged};
use crate::attestation::statement::{self, IN_TOTO};
use crate::encoding::{base64, from_json};
use crate::key::Message;
use crate::signature::Signature;

pub const MEDIA_TYPE: &str = "application/vnd.dsse.envelope.v1+json";

/// The layer's annotation that repeats the statement's predicate type.
pub const PREDICATE_ANNOTATION: &str = "predicateType";

pub fn tag(subject: &Digest) -> String {
    format!("{}.att", subject.fallback_tag())
}

pub fn envelope(statement: &[u8], signature: &[u8]) -> Value {
    json!({"payload": base64(statement), "payloadType": IN_TOTO, "signatures": [{"sig": base64(signature)}]})
}

pub fn read(layer: &Descriptor, bytes: &[u8], subject: &Manifest) -> Result<Signature<Evidence>> {
    let envelope: DsseEnvelope = from_json(bytes, "the envelope")?;
    let artifact = Message::of(subject.bytes().clone());
    let claims = statement::claims(&envelope, subject.digest(), &artifact)?;
    if claims.attestation.is_none() {
        return Err(Error::verification("it is stored as an attestation, and has the type of a signature"));
    }

    let evidence = tagged::evidence(layer, Message::of(envelope.pae()), envelope.signature.sig.as_bytes().to_vec())?;
    Ok(Signature { claims, evidence: Evidence { artifact, envelope: Some(envelope), ..evidence } })
}

/// `annotations` hold the certificate, the log's promise and the timestamp, if there are any.
pub async fn store(
    target: &dyn Target,
    subject: &Digest,
    envelope: Vec<u8>,
    predicate_type: &str,
    annotations: Annotations,
) -> Result<Digest> {
    let mut layer = Descriptor { annotations, ..target.put_bytes(MEDIA_TYPE, envelope.into()).await? };
    // cosign refuses a layer that lacks this annotation, though the signature is in the envelope.
    layer.annotations.insert(tagged::SIGNATURE.to_owned(), String::new());
    layer.annotations.insert(PREDICATE_ANNOTATION.to_owned(), predicate_type.to_owned());
    tagged::add_layer(target, &tag(subject), &layer).await?;
    Ok(layer.digest)
}
