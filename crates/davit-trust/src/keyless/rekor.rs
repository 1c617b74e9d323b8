//! Rekor v1 entries that come outside a bundle: from a search of the log, or beside a signature that cosign stored.

use std::collections::BTreeMap;

use davit_base::{Error, Result};
use davit_remote::Client;
use serde::Deserialize;
use serde_json::{Value, json};
use sigstore_verify::types::Bundle;
use url::Url;

use super::root::Signed;
use crate::cosign::{Evidence, bundle::message_signature};
use crate::encoding::{base64, from_json, malformed, shown, to_pem, unbase64};
use crate::key::Hash;

/// An entry with its proof has about 5 KiB, and a search finds one in each shard of the log at most.
const MAX_ANSWER: u64 = 1 << 20;

/// The log's signed word that it holds an entry, as cosign stores it.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Promise {
    signed_entry_timestamp: String,
    payload: Entry,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    body: String,
    integrated_time: i64,
    log_index: u64,
    #[serde(rename = "logID")]
    log_id: String,
    verification: Option<Verification>,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Verification {
    signed_entry_timestamp: String,
    inclusion_proof: InclusionProof,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct InclusionProof {
    checkpoint: String,
    hashes: Vec<String>,
    log_index: u64,
    root_hash: String,
    tree_size: u64,
}

fn hex_to_base64(text: &str) -> Result<String> {
    hex::decode(text).map(base64).map_err(|cause| malformed("the log entry", cause))
}

impl Promise {
    pub fn bundle(&self, evidence: &Evidence, signed: &Signed) -> Result<Bundle> {
        self.payload.bundle(&self.signed_entry_timestamp, None, evidence, signed)
    }
}

impl Entry {
    /// Version 0.1 of the bundle is the one that takes a promise with no proof; a proof in it is checked too.
    fn bundle(&self, promise: &str, proof: Option<Value>, evidence: &Evidence, signed: &Signed) -> Result<Bundle> {
        let mut material = match signed {
            Signed::Certificate(der) => json!({"x509CertificateChain": {"certificates": [{"rawBytes": base64(der)}]}}),
            Signed::Key(_) => json!({"publicKey": {}}),
        };
        material["tlogEntries"] = json!([{
            "logIndex": self.log_index.to_string(),
            "logId": {"keyId": hex_to_base64(&self.log_id)?},
            "kindVersion": {"kind": "hashedrekord", "version": "0.0.1"},
            "integratedTime": self.integrated_time.to_string(),
            "inclusionPromise": {"signedEntryTimestamp": promise},
            "inclusionProof": proof,
            "canonicalizedBody": self.body,
        }]);
        let bundle = json!({
            "mediaType": "application/vnd.dev.sigstore.bundle+json;version=0.1",
            "verificationMaterial": material,
            "messageSignature": message_signature(&evidence.signed.hash(Hash::Sha256)?, &evidence.signature),
        });
        from_json(bundle.to_string().as_bytes(), "the log entry")
    }

    fn found_as(&self, uuid: &str, evidence: &Evidence, signed: &Signed) -> Result<Bundle> {
        // A UUID ends with the entry's leaf hash (RFC 6962, 2.1); a shard's number may come before it.
        let leaf = Hash::Sha256.of(&[vec![0], unbase64(&self.body, "the log entry")?].concat());
        if !uuid.ends_with(&hex::encode(leaf)) {
            return Err(Error::verification("the log's entry does not match its UUID"));
        }
        let Some(Verification { signed_entry_timestamp, inclusion_proof: proof }) = &self.verification else {
            return Err(Error::verification("the log's entry comes with no proof"));
        };
        let proof = json!({
            "logIndex": proof.log_index.to_string(),
            "treeSize": proof.tree_size.to_string(),
            "rootHash": hex_to_base64(&proof.root_hash)?,
            "hashes": proof.hashes.iter().map(|hash| hex_to_base64(hash)).collect::<Result<Vec<_>>>()?,
            "checkpoint": {"envelope": proof.checkpoint},
        });
        self.bundle(signed_entry_timestamp, Some(proof), evidence, signed)
    }
}

/// The log's entries for a signature, each as a bundle that is not verified yet.
pub async fn look_up(client: &Client, rekor: &Url, evidence: &Evidence, signed: &Signed) -> Result<Vec<Bundle>> {
    let signer = match signed {
        Signed::Certificate(der) => to_pem("CERTIFICATE", der),
        Signed::Key(key) => key.to_pem(),
    };
    let query = json!({"entries": [{"kind": "hashedrekord", "apiVersion": "0.0.1", "spec": {
        "data": {"hash": {"algorithm": "sha256", "value": hex::encode(evidence.signed.hash(Hash::Sha256)?)}},
        "signature": {"content": base64(&evidence.signature), "publicKey": {"content": base64(signer)}},
    }}]});
    let url = format!("{}/api/v1/log/entries/retrieve", rekor.as_str().trim_end_matches('/'));
    let answer = client.post_json(&url, query.to_string().into(), MAX_ANSWER).await.map_err(|cause| {
        Error::network(format!("cannot search the log at {}: {cause}", shown(rekor)))
            .hint("a signature in a bundle needs no search; or name another log with --rekor-url")
    })?;
    let answer: Vec<BTreeMap<String, Entry>> = from_json(&answer, "the log's answer")?;
    let found: Vec<_> = answer.iter().flatten().map(|(uuid, entry)| entry.found_as(uuid, evidence, signed)).collect();
    match found.iter().any(Result::is_ok) {
        true => Ok(found.into_iter().flatten().collect()),
        false => found.into_iter().collect(),
    }
}
