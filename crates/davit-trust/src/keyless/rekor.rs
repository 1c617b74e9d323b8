//! Rekor v1 entries that come outside a bundle: from a search of the log, or beside a signature that cosign stored.

use std::collections::BTreeMap;

use davit_base::{Error, Result};
use davit_remote::Client;
use serde_json::{Value, json};
use sigstore_verify::types::Bundle;
use url::Url;

use super::root::SignedBy;
use crate::cosign::Evidence;
use crate::cosign::bundle::{MEDIA_TYPE, message_signature};
use crate::cosign::log::{Entry, Promise, Verification};
use crate::encoding::{base64, from_json, malformed, redacted, unbase64};
use crate::key::Hash;

/// An entry with its proof has about 5 KiB, and a search finds one in each shard of the log at most.
const MAX_RESPONSE_BYTES: u64 = 1 << 20;

fn hex_to_base64(text: &str) -> Result<String> {
    hex::decode(text).map(base64).map_err(|cause| malformed("the log entry", cause))
}

pub fn bundle_of_promise(promise: &Promise, evidence: &Evidence, signed_by: &SignedBy) -> Result<Bundle> {
    bundle(&promise.payload, &promise.signed_entry_timestamp, None, evidence, signed_by)
}

/// Version 0.1 of the bundle is the one that takes a promise with no proof; a proof in it is checked too.
fn bundle(
    entry: &Entry,
    promise: &str,
    proof: Option<Value>,
    evidence: &Evidence,
    signed_by: &SignedBy,
) -> Result<Bundle> {
    let body: Value = from_json(&unbase64(&entry.body, "the log entry")?, "the log entry")?;
    let mut material = match signed_by {
        SignedBy::Certificate(der) => json!({"x509CertificateChain": {"certificates": [{"rawBytes": base64(der)}]}}),
        SignedBy::Key(_) => json!({"publicKey": {}}),
    };
    material["tlogEntries"] = json!([{
        "logIndex": entry.log_index.to_string(),
        "logId": {"keyId": hex_to_base64(&entry.log_id)?},
        "kindVersion": {"kind": body["kind"], "version": body["apiVersion"]},
        "integratedTime": entry.integrated_time.to_string(),
        "inclusionPromise": {"signedEntryTimestamp": promise},
        "inclusionProof": proof,
        "canonicalizedBody": entry.body,
    }]);
    assemble("application/vnd.dev.sigstore.bundle+json;version=0.1", &material, evidence)
}

/// The bundle of a signature that has a timestamp and no log entry.
pub fn bundle_of_timestamp(timestamp: &[u8], evidence: &Evidence, signed_by: &SignedBy) -> Result<Bundle> {
    let mut material = signed_by.verification_material();
    material["timestampVerificationData"] = json!({"rfc3161Timestamps": [{"signedTimestamp": base64(timestamp)}]});
    assemble(MEDIA_TYPE, &material, evidence)
}

fn assemble(media_type: &str, material: &Value, evidence: &Evidence) -> Result<Bundle> {
    let mut bundle = json!({"mediaType": media_type, "verificationMaterial": material});
    match &evidence.envelope {
        Some(envelope) => bundle["dsseEnvelope"] = json!(envelope),
        None => {
            bundle["messageSignature"] =
                message_signature(Hash::Sha256, &evidence.signed.hash(Hash::Sha256)?, &evidence.signature)
        }
    }
    from_json(bundle.to_string().as_bytes(), "the log entry")
}

/// A `hashedrekord` entry for Rekor v1, which serves both to add it and to search for it.
pub fn hashed_rekord(sha256: &[u8], signature: &[u8], signed_by: &SignedBy) -> Value {
    json!({"kind": "hashedrekord", "apiVersion": "0.0.1", "spec": {
        "data": {"hash": {"algorithm": "sha256", "value": hex::encode(sha256)}},
        "signature": {"content": base64(signature), "publicKey": {"content": base64(signed_by.to_pem())}},
    }})
}

fn bundle_of_search_result(entry: &Entry, uuid: &str, evidence: &Evidence, signed_by: &SignedBy) -> Result<Bundle> {
    // A UUID ends with the entry's leaf hash (RFC 6962, 2.1); a shard's number may come before it.
    let leaf = Hash::Sha256.of(&[vec![0], unbase64(&entry.body, "the log entry")?].concat());
    if !uuid.ends_with(&hex::encode(leaf)) {
        return Err(Error::verification("the log's entry does not match its UUID"));
    }
    let Some(Verification { signed_entry_timestamp, inclusion_proof: proof }) = &entry.verification else {
        return Err(Error::verification("the log's entry comes with no proof"));
    };
    let proof = json!({
        "logIndex": proof.log_index.to_string(),
        "treeSize": proof.tree_size.to_string(),
        "rootHash": hex_to_base64(&proof.root_hash)?,
        "hashes": proof.hashes.iter().map(|hash| hex_to_base64(hash)).collect::<Result<Vec<_>>>()?,
        "checkpoint": {"envelope": proof.checkpoint},
    });
    bundle(entry, signed_entry_timestamp, Some(proof), evidence, signed_by)
}

/// The log's entries for a signature, each as a bundle that is not verified yet.
pub async fn look_up(client: &Client, rekor: &Url, evidence: &Evidence, signed_by: &SignedBy) -> Result<Vec<Bundle>> {
    if evidence.envelope.is_some() {
        return Err(Error::verification("it has no transparency log entry"));
    }
    let query =
        json!({"entries": [hashed_rekord(&evidence.signed.hash(Hash::Sha256)?, &evidence.signature, signed_by)]});
    let url = format!("{}/api/v1/log/entries/retrieve", rekor.as_str().trim_end_matches('/'));
    let response = client.post_json(&url, query.to_string().into(), MAX_RESPONSE_BYTES).await.map_err(|cause| {
        Error::network(format!("cannot search the log at {}: {cause}", redacted(rekor)))
            .hint("a signature in a bundle needs no search; or name another log with --rekor-url")
            .with_source(cause)
    })?;

    let response: Vec<BTreeMap<String, Entry>> = from_json(&response, "the log's answer")?;
    let found: Vec<_> = response
        .iter()
        .flatten()
        .map(|(uuid, entry)| bundle_of_search_result(entry, uuid, evidence, signed_by))
        .collect();
    if found.iter().any(Result::is_ok) {
        return Ok(found.into_iter().flatten().collect());
    }
    found.into_iter().collect()
}
