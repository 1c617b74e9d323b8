//! The in-toto statement, which ties a predicate to its subjects. cosign's signature of an image is one too.

use davit_base::{Error, Result};
use davit_oci::{Annotations, Digest};
use serde::Deserialize;
use serde_json::{Value, json};
use sigstore_verify::types::DsseEnvelope;

use crate::encoding::from_json;
use crate::key::{Hash, Message};
use crate::signature::{Attestation, Claims};

/// The DSSE payload type of a statement.
pub const IN_TOTO: &str = "application/vnd.in-toto+json";

/// The predicate type that makes a statement a signature. Any other makes it an attestation.
pub const SIGN_PREDICATE: &str = "https://sigstore.dev/cosign/sign/v1";

pub const V1: &str = "https://in-toto.io/Statement/v1";
pub const V0_1: &str = "https://in-toto.io/Statement/v0.1";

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

/// What the statement in `envelope` says about `artifact`, whose digest is `digest`. It may read a file.
pub fn claims(envelope: &DsseEnvelope, digest: &Digest, artifact: &Message) -> Result<Claims> {
    if envelope.payload_type != IN_TOTO {
        return Err(Error::verification(format!("its payload has the unknown type {:.100}", envelope.payload_type)));
    }
    let bytes = envelope.payload.as_bytes();
    let statement: Statement = from_json(bytes, "the statement")?;
    if ![V1, V0_1].contains(&statement.statement_type.as_str()) {
        return Err(Error::verification("its payload is not an in-toto statement"));
    }

    let subject = find_subject(&statement.subject, digest, artifact)?;
    let mut claims = Claims::annotated(&subject.annotations);
    if !subject.name.is_empty() {
        claims.names.push(subject.name.clone());
    }
    if statement.predicate_type != SIGN_PREDICATE {
        let predicate_type = statement.predicate_type;
        claims.attestation = Some(Attestation { predicate_type, statement: bytes.to_vec().into() });
    }
    Ok(claims)
}

/// A subject is compared by the algorithm of `digest` if it has that, and else by another SHA-2.
fn find_subject<'a>(subjects: &'a [Subject], digest: &Digest, artifact: &Message) -> Result<&'a Subject> {
    let algorithm = digest.algorithm().name();
    if let Some(subject) = subjects.iter().find(|one| one.digest.get(algorithm).is_some_and(|hex| hex == digest.hex()))
    {
        return Ok(subject);
    }

    for (name, hash) in [("sha512", Hash::Sha512), ("sha256", Hash::Sha256)] {
        let comparable =
            |subject: &&Subject| !subject.digest.contains_key(algorithm) && subject.digest.contains_key(name);
        if subjects.iter().any(|subject| comparable(&subject)) {
            let actual = hex::encode(artifact.hash(hash)?);
            if let Some(subject) = subjects.iter().filter(comparable).find(|subject| subject.digest[name] == actual) {
                return Ok(subject);
            }
        }
    }

    let first = subjects.first().ok_or_else(|| Error::verification("its statement has no subject"))?;
    let stated = first.digest.get_key_value(algorithm).or(first.digest.first_key_value());
    let stated = stated.map_or_else(|| "with no digest".to_owned(), |(name, hex)| format!("{name}:{hex}"));
    Err(Error::verification(format!("it signs other content, {stated:.140}")))
}

/// One entry of a new statement's `subject`.
pub fn subject(digest: &Digest, name: Option<&str>, annotations: &Annotations) -> Value {
    let mut entry = json!({"digest": {digest.algorithm().name(): digest.hex()}, "annotations": annotations});
    if let Some(name) = name {
        entry["name"] = name.into();
    }
    entry
}

pub fn new(version: &str, subject: Value, predicate_type: &str, predicate: &Value) -> Vec<u8> {
    let statement =
        json!({"_type": version, "subject": [subject], "predicateType": predicate_type, "predicate": predicate});
    statement.to_string().into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subject_matches_by_sha512_unless_its_sha256_differs() {
        let digest = Digest::of(b"content");
        let sha512 = |content: &[u8]| hex::encode(Hash::Sha512.of(content));
        for (stated, passes) in [
            (json!({"sha256": digest.hex()}), true),
            (json!({"sha512": sha512(b"content")}), true),
            (json!({"sha512": sha512(b"other")}), false),
            (json!({"sha256": Digest::of(b"other").hex(), "sha512": sha512(b"content")}), false),
            (json!({"sha1": "040f06fd774092478d450774f5ba30c5da78acc8"}), false),
            (json!({}), false),
        ] {
            let subjects: Vec<Subject> = serde_json::from_value(json!([{"digest": stated}])).unwrap();
            assert_eq!(find_subject(&subjects, &digest, &Message::of("content")).is_ok(), passes, "{stated}");
        }
    }
}
