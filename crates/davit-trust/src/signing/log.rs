//! Enters a signature into a Rekor log.

use std::collections::BTreeMap;

use davit_base::{Error, ErrorKind, Result};
use davit_remote::{Client, ServiceRequest};
use serde_json::{Value, json};
use sigstore_verify::rekor::LogEntry;
use sigstore_verify::types::{KindVersion, TransparencyLogEntry};
use url::Url;

use crate::cosign::dsse;
use crate::encoding::{base64, from_json, malformed, redacted};
use crate::key::{Kind, PublicKey};
use crate::keyless::{SignedBy, rekor};

/// An entry with its proof has about 5 KiB. Rekor v1 may send an attestation back with it.
const MAX_RESPONSE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RekorVersion {
    V1,
    V2,
}

pub struct Log {
    pub url: Url,
    pub version: RekorVersion,
}

/// A signature that is to be logged.
pub struct NewEntry<'a> {
    /// The SHA-256 of the bytes under the signature.
    pub sha256: Vec<u8>,
    /// The in-toto statement, if those bytes are its DSSE encoding.
    pub statement: Option<&'a [u8]>,
    pub signature: &'a [u8],
    pub key: &'a PublicKey,
    pub signed_by: SignedBy,
}

/// Sigstore's name for a key and its scheme. Verifiers check the log entries of these keys alone.
pub fn key_details(key: &PublicKey) -> Result<String> {
    match (key.kind(), key.bits()) {
        (Kind::P256, _) => Ok("PKIX_ECDSA_P256_SHA_256".to_owned()),
        (Kind::Rsa, bits @ (2048 | 3072 | 4096)) => Ok(format!("PKIX_RSA_PKCS1V15_{bits}_SHA256")),
        _ => Err(Error::usage("davit logs signatures by ECDSA P-256 keys, and RSA keys of 2048, 3072 or 4096 bits")),
    }
}

impl Log {
    pub async fn add(&self, client: &Client, entry: &NewEntry<'_>) -> Result<TransparencyLogEntry> {
        let (version, body) = match self.version {
            RekorVersion::V1 => ("v1", v1_request(entry)),
            RekorVersion::V2 => ("v2", v2_request(entry)?),
        };
        let url = format!("{}/api/{version}/log/entries", self.url.as_str().trim_end_matches('/'));
        let headers = vec![("content-type", "application/json".to_owned()), ("accept", "application/json".to_owned())];
        let request = ServiceRequest { url: &url, headers, body: Some(body.to_string().into()) };
        let mut response = client.call(request, MAX_RESPONSE_BYTES).await?;

        // The log has the entry already after a retry, or from an RSA key, whose signatures repeat.
        if let (409, RekorVersion::V1, Some(location)) = (response.status, self.version, &response.location) {
            let uuid = location.rsplit('/').next().unwrap_or_default();
            let request = ServiceRequest { url: &format!("{url}/{uuid}"), headers: Vec::new(), body: None };
            response = client.call(request, MAX_RESPONSE_BYTES).await?;
        }

        let name = format!("the log at {}", redacted(&self.url));
        let response = response.into_body(&name)?;
        let added = match self.version {
            RekorVersion::V1 => v1_response(&response, entry),
            RekorVersion::V2 => from_json(&response, "its entry"),
        };
        added.map_err(|error| error.context(name).with_kind(ErrorKind::Network))
    }
}

fn v1_request(entry: &NewEntry<'_>) -> Value {
    let Some(statement) = entry.statement else {
        return rekor::hashed_rekord(&entry.sha256, entry.signature, &entry.signed_by);
    };
    let envelope = dsse::envelope(statement, entry.signature).to_string();
    let content = json!({"envelope": envelope, "verifiers": [base64(entry.signed_by.to_pem())]});
    json!({"kind": "dsse", "apiVersion": "0.0.1", "spec": {"proposedContent": content}})
}

fn v1_response(response: &[u8], entry: &NewEntry<'_>) -> Result<TransparencyLogEntry> {
    let by_uuid: BTreeMap<String, LogEntry> = from_json(response, "its entry")?;
    let added = by_uuid.into_values().next().ok_or_else(|| Error::network("it gave no entry"))?;
    let kind = if entry.statement.is_some() { KindVersion::DsseV001 } else { KindVersion::HashedRekordV001 };
    let added = added.to_bundle_entry(kind).map_err(|cause| malformed("its entry", cause))?;
    if added.inclusion_promise.is_none() || added.inclusion_proof.is_none() {
        return Err(Error::network("its entry lacks the promise or the proof"));
    }
    Ok(added)
}

/// Rekor v2 has one kind of entry, also for a statement.
fn v2_request(entry: &NewEntry<'_>) -> Result<Value> {
    let mut verifier = match &entry.signed_by {
        SignedBy::Certificate(der) => json!({"x509Certificate": {"rawBytes": base64(der)}}),
        SignedBy::Key(key) => json!({"publicKey": {"rawBytes": base64(key.der())}}),
    };
    verifier["keyDetails"] = key_details(entry.key)?.into();
    let signature = json!({"content": base64(entry.signature), "verifier": verifier});
    Ok(json!({"hashedRekordRequestV002": {"digest": base64(&entry.sha256), "signature": signature}}))
}
