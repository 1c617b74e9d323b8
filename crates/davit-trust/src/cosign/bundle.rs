//! The Sigstore bundle, cosign 3's default (cosign's `specs/BUNDLE_SPEC.md`).
//!
//! An image's bundle is a referrer whose one layer holds a DSSE envelope around an in-toto statement. Attestations
//! are stored the same way and made with the same keys, so only the predicate type tells a signature from them.

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Digest, Manifest, Target, media};
use serde_json::{Value, json};
use sigstore_verify::types::{Bundle, HashAlgorithm, MessageSignature, SignatureContent, pae};

use super::Evidence;
use super::log::Log;
use crate::attestation::statement::{self, IN_TOTO};
use crate::encoding::{base64, from_json};
use crate::key::{Hash, Message};
use crate::signature::{Claims, Signature};

pub const MEDIA_TYPE: &str = "application/vnd.dev.sigstore.bundle.v0.3+json";

/// The referrer's annotation that repeats the statement's predicate type.
pub const PREDICATE_ANNOTATION: &str = "dev.sigstore.bundle.predicateType";

/// Reads the bundle of a manifest.
pub fn read_for_manifest(bytes: &[u8], subject: &Manifest) -> Result<Signature<Evidence>> {
    let bundle: Bundle = from_json(bytes, "the bundle")?;
    if !matches!(bundle.content, SignatureContent::DsseEnvelope(_)) {
        return Err(Error::verification("it is the signature of a file, not of an image"));
    }
    read(bundle, subject.digest(), Message::of(subject.bytes().clone()))
}

/// Reads a bundle that must be about `artifact`, whose digest is `digest`. It may read a file.
pub fn read(bundle: Bundle, digest: &Digest, artifact: Message) -> Result<Signature<Evidence>> {
    let (claims, signed, signature) = match &bundle.content {
        SignatureContent::DsseEnvelope(envelope) => {
            (statement::claims(envelope, digest, &artifact)?, Message::of(envelope.pae()), &envelope.signature.sig)
        }
        SignatureContent::MessageSignature(content) => {
            check_stated_digest(content, &artifact)?;
            (Claims::default(), artifact.clone(), &content.signature)
        }
        _ => return Err(Error::verification("the bundle holds an unknown kind of signature")),
    };
    let signature = signature.as_bytes().to_vec();
    let certificate = bundle.signing_certificate().map(|certificate| certificate.as_bytes().to_vec());
    let evidence =
        Evidence { artifact, ..Evidence::detached(signed, signature, certificate, Log::Bundled(Box::new(bundle))) };
    Ok(Signature { claims, evidence })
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

/// The bytes to sign for a statement: its DSSE encoding.
pub fn payload(statement: &[u8]) -> Vec<u8> {
    pae(IN_TOTO, statement)
}

/// The statement inside what [`payload`] gave.
pub fn statement_of(payload: &[u8]) -> Result<&[u8]> {
    let statement = payload.splitn(5, |byte| *byte == b' ').nth(4).filter(|inner| pae(IN_TOTO, inner) == payload);
    statement.ok_or_else(|| Error::verification("it is not a statement in DSSE's encoding"))
}

/// A bundle's `messageSignature`. `digest` is the file's `hash`.
pub fn message_signature(hash: Hash, digest: &[u8], signature: &[u8]) -> Value {
    let algorithm = format!("SHA2_{}", hash.bits());
    json!({"messageDigest": {"algorithm": algorithm, "digest": base64(digest)}, "signature": base64(signature)})
}

/// Stores a bundle as a referrer of `subject`.
pub async fn store(target: &dyn Target, subject: &Descriptor, bundle: Vec<u8>, predicate_type: &str) -> Result<Digest> {
    let annotations = json!({"dev.sigstore.bundle.content": "dsse-envelope", PREDICATE_ANNOTATION: predicate_type});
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
    use crate::attestation::statement::SIGN_PREDICATE;
    use crate::testing::{Fixture, assert_fails};

    #[test]
    fn only_the_signature_predicate_about_this_manifest_is_its_signature() {
        let image = Fixture::new().image;
        let key = Key::generate();
        let read = |subject, predicate| read_for_manifest(bundle_by_key(&key, subject, predicate).as_bytes(), &image);
        assert_eq!(read(image.digest(), SIGN_PREDICATE).unwrap().claims.predicate_type(), None);
        assert_eq!(read(image.digest(), "urn:scan").unwrap().claims.predicate_type(), Some("urn:scan"));
        assert_fails(read(&Digest::of(b"other"), SIGN_PREDICATE), "signs other content");
    }
}
