//! The Sigstore bundle, cosign 3's default (cosign's `specs/BUNDLE_SPEC.md`).
//!
//! An image's bundle is a referrer whose one layer holds a DSSE envelope around an in-toto statement. Attestations
//! are stored the same way and made with the same keys, so only the predicate type tells a signature from them.

use davit_base::{Error, Result};
use davit_oci::{Annotations, Descriptor, Digest, Manifest, Target, media};
use serde::Deserialize;
use serde_json::{Value, json};
use sigstore_verify::types::{Bundle, DsseEnvelope, HashAlgorithm, MessageSignature, SignatureContent, pae};

use super::Evidence;
use super::log::Log;
use crate::encoding::{base64, from_json};
use crate::key::{Hash, Message, PublicKey};
use crate::signature::{Claims, Signature, same_subject};

const MEDIA_TYPE: &str = "application/vnd.dev.sigstore.bundle.v0.3+json";
const IN_TOTO: &str = "application/vnd.in-toto+json";
const STATEMENT_TYPES: [&str; 2] = ["https://in-toto.io/Statement/v1", "https://in-toto.io/Statement/v0.1"];
const SIGN_PREDICATE: &str = "https://sigstore.dev/cosign/sign/v1";
const PREDICATE_ANNOTATION: &str = "dev.sigstore.bundle.predicateType";

#[derive(Deserialize)]
struct Statement {
    #[serde(rename = "_type")]
    statement_type: String,
    subject: Vec<Subject>,
    #[serde(rename = "predicateType")]
    predicate_type: String,
}

#[derive(Deserialize)]
struct Subject {
    #[serde(default)]
    name: String,
    digest: Annotations,
    #[serde(default)]
    annotations: Value,
}

pub fn not_a_signature(predicate_type: &str) -> Error {
    Error::verification(format!("it is an attestation ({predicate_type:.200}), not a signature"))
}

/// Refuses, before its download, a bundle whose own manifest calls it an attestation. Those can be large.
pub fn refuse_stated_attestation(manifest: &Manifest) -> Result<()> {
    match manifest.annotation(PREDICATE_ANNOTATION) {
        Some(stated) if stated != SIGN_PREDICATE => Err(not_a_signature(stated)),
        _ => Ok(()),
    }
}

/// Reads the bundle of a manifest.
pub fn read_for_manifest(bytes: &[u8], subject: &Manifest) -> Result<Signature<Evidence>> {
    let bundle: Bundle = from_json(bytes, "the bundle")?;
    if !matches!(bundle.content, SignatureContent::DsseEnvelope(_)) {
        return Err(Error::verification("it is the signature of a file, not of an image"));
    }
    let signature = read(bundle, subject.digest(), Message::of(subject.bytes().clone()))?;
    match &signature.claims.attestation {
        Some(predicate_type) => Err(not_a_signature(predicate_type)),
        None => Ok(signature),
    }
}

/// Reads a bundle that must be about `artifact`, whose digest is `digest`. It may read a file.
pub fn read(bundle: Bundle, digest: &Digest, artifact: Message) -> Result<Signature<Evidence>> {
    let (claims, signed, signature) = match &bundle.content {
        SignatureContent::DsseEnvelope(envelope) => {
            (statement_claims(envelope, digest)?, Message::of(envelope.pae()), &envelope.signature.sig)
        }
        SignatureContent::MessageSignature(content) => {
            check_stated_digest(content, &artifact)?;
            (Claims::default(), artifact.clone(), &content.signature)
        }
        _ => return Err(Error::verification("the bundle holds an unknown kind of signature")),
    };
    let signature = signature.as_bytes().to_vec();
    let certificate = bundle.signing_certificate().map(|certificate| certificate.as_bytes().to_vec());
    let evidence = Evidence { signed, signature, artifact, certificate, log: Log::Bundled(Box::new(bundle)) };
    Ok(Signature { claims, evidence })
}

fn statement_claims(envelope: &DsseEnvelope, digest: &Digest) -> Result<Claims> {
    if envelope.payload_type != IN_TOTO {
        return Err(Error::verification(format!("its payload has the unknown type {:.100}", envelope.payload_type)));
    }
    let statement: Statement = from_json(envelope.payload.as_bytes(), "the statement")?;
    if !STATEMENT_TYPES.contains(&statement.statement_type.as_str()) {
        return Err(Error::verification("its payload is not an in-toto statement"));
    }

    let algorithm = digest.algorithm().name();
    let named = |subject: &Subject| format!("{algorithm}:{}", subject.digest.get(algorithm).map_or("", String::as_str));
    let matching = statement.subject.iter().find(|subject| named(subject) == digest.as_str());
    let subject = matching.or(statement.subject.first());
    let subject = subject.ok_or_else(|| Error::verification("its statement has no subject"))?;
    same_subject(&named(subject), digest)?;
    Ok(Claims {
        names: if subject.name.is_empty() { Vec::new() } else { vec![subject.name.clone()] },
        attestation: Some(statement.predicate_type).filter(|stated| stated != SIGN_PREDICATE),
        ..Claims::annotated(&subject.annotations)
    })
}

/// The digest in a bundle is not signed, but a bundle that states a wrong one is not about this file.
fn check_stated_digest(content: &MessageSignature, artifact: &Message) -> Result<()> {
    let Some(stated) = &content.message_digest else { return Ok(()) };
    let hash = match stated.algorithm {
        HashAlgorithm::Sha2256 => Hash::Sha256,
        HashAlgorithm::Sha2384 => Hash::Sha384,
        HashAlgorithm::Sha2512 => Hash::Sha512,
        other => return Err(Error::verification(format!("it uses the unknown hash {other}"))),
    };
    if artifact.hash(hash)? != stated.digest.as_bytes() {
        return Err(Error::verification(format!("it signs other content, {:.128}", hex::encode(&stated.digest))));
    }
    Ok(())
}

/// The bytes to sign for a manifest: DSSE's encoding of the statement.
pub fn payload(subject: &Digest, name: Option<&str>, annotations: &Annotations) -> Vec<u8> {
    let mut entry = json!({"digest": {subject.algorithm().name(): subject.hex()}, "annotations": annotations});
    if let Some(name) = name {
        entry["name"] = name.into();
    }
    let statement =
        json!({"_type": STATEMENT_TYPES[0], "subject": [entry], "predicateType": SIGN_PREDICATE, "predicate": {}});
    pae(IN_TOTO, statement.to_string().as_bytes())
}

/// The statement inside what [`payload`] gave.
pub fn statement_of(payload: &[u8]) -> Result<&[u8]> {
    let statement = payload.splitn(5, |byte| *byte == b' ').nth(4).filter(|inner| pae(IN_TOTO, inner) == payload);
    statement.ok_or_else(|| Error::verification("it is not a statement in DSSE's encoding"))
}

fn of_key(key: &PublicKey, field: &str, content: Value) -> Vec<u8> {
    let material = json!({"publicKey": {"hint": base64(Hash::Sha256.of(key.der()))}});
    json!({"mediaType": MEDIA_TYPE, "verificationMaterial": material, field: content}).to_string().into_bytes()
}

pub fn for_statement(statement: &[u8], signature: &[u8], key: &PublicKey) -> Vec<u8> {
    let signatures = [json!({"sig": base64(signature)})];
    of_key(key, "dsseEnvelope", json!({"payload": base64(statement), "payloadType": IN_TOTO, "signatures": signatures}))
}

pub fn for_file(sha256: &[u8], signature: &[u8], key: &PublicKey) -> Vec<u8> {
    of_key(key, "messageSignature", message_signature(sha256, signature))
}

pub fn message_signature(sha256: &[u8], signature: &[u8]) -> Value {
    json!({"messageDigest": {"algorithm": "SHA2_256", "digest": base64(sha256)}, "signature": base64(signature)})
}

/// Stores a bundle as a referrer of `subject`.
pub async fn store(target: &dyn Target, subject: &Descriptor, bundle: Vec<u8>) -> Result<Digest> {
    let annotations = json!({"dev.sigstore.bundle.content": "dsse-envelope", PREDICATE_ANNOTATION: SIGN_PREDICATE});
    let config = target.put_bytes(media::EMPTY, "{}".into()).await?;
    let layer = target.put_bytes(MEDIA_TYPE, bundle.into()).await?;
    let manifest = Manifest::from_json(&json!({
        "schemaVersion": 2, "mediaType": media::MANIFEST, "artifactType": MEDIA_TYPE,
        "config": config, "layers": [layer], "subject": subject, "annotations": annotations,
    }))?;
    target.put_manifest(&manifest, None).await?;
    Ok(layer.digest)
}

#[cfg(test)]
mod tests {
    use davit_testkit::pki::Key;
    use davit_testkit::sigstore::bundle_by_key;

    use super::*;
    use crate::testing::{Fixture, assert_fails};

    #[test]
    fn only_the_signature_predicate_about_this_manifest_is_its_signature() {
        let image = Fixture::new().image;
        let key = Key::generate();
        let read = |subject, predicate| read_for_manifest(bundle_by_key(&key, subject, predicate).as_bytes(), &image);
        assert!(read(image.digest(), SIGN_PREDICATE).is_ok());
        assert_fails(read(image.digest(), "https://example.com/scan"), "it is an attestation");
        assert_fails(read(&Digest::of(b"other"), SIGN_PREDICATE), "signs other content");
    }
}
