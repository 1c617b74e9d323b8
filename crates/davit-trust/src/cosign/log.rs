//! A transparency log's record of a signature, in the forms in which cosign and Rekor v1 hand it out.

use serde::Deserialize;
use sigstore_verify::types::Bundle;

/// Where the log's record of a signature is.
#[derive(Clone)]
pub enum Log {
    Bundled(Box<Bundle>),
    Promised(Promise),
    /// Nothing came with the signature, so the log must be searched.
    LookUp,
}

/// The log's signed word that it holds an entry, as cosign stores it.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Promise {
    pub signed_entry_timestamp: String,
    pub payload: Entry,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    pub body: String,
    pub integrated_time: i64,
    pub log_index: u64,
    #[serde(rename = "logID")]
    pub log_id: String,
    pub verification: Option<Verification>,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Verification {
    pub signed_entry_timestamp: String,
    pub inclusion_proof: InclusionProof,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct InclusionProof {
    pub checkpoint: String,
    pub hashes: Vec<String>,
    pub log_index: u64,
    pub root_hash: String,
    pub tree_size: u64,
}
