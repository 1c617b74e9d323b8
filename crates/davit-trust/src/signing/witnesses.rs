//! What logs and timestamp authorities say about a new signature, and how each of cosign's formats carries that.

use davit_base::{Error, ErrorKind, Result};
use davit_oci::Annotations;
use davit_remote::{Client, ServiceRequest};
use serde_json::{Value, json};
use sigstore_verify::types::TransparencyLogEntry;
use url::Url;

use super::log::{self, NewEntry};
use super::services::Services;
use crate::cosign::{bundle, tagged};
use crate::encoding::{base64, redacted, to_pem};
use crate::keyless::SignedBy;
use crate::x509::{Certificate, timestamp};

/// A token with its authority's chain has under 10 KiB.
const MAX_TIMESTAMP_BYTES: u64 = 256 << 10;

pub struct Witnesses {
    signed_by: SignedBy,
    entries: Vec<TransparencyLogEntry>,
    /// Whole RFC 3161 responses.
    timestamps: Vec<Vec<u8>>,
}

impl Witnesses {
    /// Asks every service. The logs come last, because an entry cannot be taken back.
    pub async fn collect(services: Option<&Services>, entry: NewEntry<'_>) -> Result<Self> {
        let mut entries = Vec::new();
        let mut timestamps = Vec::new();
        if let Some(services) = services {
            for url in &services.timestamp_authorities {
                timestamps.push(request_timestamp(&services.client, url, entry.signature).await?.response);
            }
            for log in &services.logs {
                log::key_details(entry.key)?;
                entries.push(log.add(&services.client, &entry).await?);
            }
        }
        Ok(Self { signed_by: entry.signed_by, entries, timestamps })
    }

    /// A bundle whose `field`, `dsseEnvelope` or `messageSignature`, holds `content`.
    pub fn bundle(&self, field: &str, content: &Value) -> Vec<u8> {
        let mut material = self.signed_by.verification_material();
        if !self.entries.is_empty() {
            material["tlogEntries"] = json!(self.entries);
        }
        if !self.timestamps.is_empty() {
            let stamps: Vec<Value> =
                self.timestamps.iter().map(|one| json!({"signedTimestamp": base64(one)})).collect();
            material["timestampVerificationData"] = json!({"rfc3161Timestamps": stamps});
        }
        json!({"mediaType": bundle::MEDIA_TYPE, "verificationMaterial": material, field: content})
            .to_string()
            .into_bytes()
    }

    /// The annotations of a layer at a `.sig` or `.att` tag, which has room for one entry and one timestamp.
    pub fn annotations(&self, certificates: &[Certificate]) -> Annotations {
        let mut annotations = Annotations::new();
        let pem = |certificate: &Certificate| to_pem("CERTIFICATE", certificate.der());
        if let [leaf, issuers @ ..] = certificates {
            annotations.insert(tagged::CERTIFICATE.to_owned(), pem(leaf));
            annotations.insert(tagged::CHAIN.to_owned(), issuers.iter().map(pem).collect());
        }
        if let Some(entry) = self.entries.first() {
            annotations.insert(tagged::PROMISE.to_owned(), promise(entry).to_string());
        }
        if let Some(response) = self.timestamps.first() {
            annotations
                .insert(tagged::TIMESTAMP.to_owned(), json!({"SignedRFC3161Timestamp": base64(response)}).to_string());
        }
        annotations
    }
}

fn promise(entry: &TransparencyLogEntry) -> Value {
    let payload = json!({
        "body": entry.canonicalized_body,
        "integratedTime": entry.integrated_time.map(|time| time.as_second()),
        "logIndex": entry.log_index.get(),
        "logID": hex::encode(entry.log_id.key_id.as_bytes()),
    });
    let signed = entry.inclusion_promise.as_ref().map(|promise| &promise.signed_entry_timestamp);
    json!({"SignedEntryTimestamp": signed, "Payload": payload})
}

pub struct NewTimestamp {
    /// What Sigstore's formats store.
    pub response: Vec<u8>,
    /// The token inside the response, which notation stores.
    pub token: Vec<u8>,
}

pub async fn request_timestamp(client: &Client, url: &Url, signature: &[u8]) -> Result<NewTimestamp> {
    let headers = vec![("content-type", "application/timestamp-query".to_owned())];
    let request = ServiceRequest { url: url.as_str(), headers, body: Some(timestamp::request(signature)?.into()) };
    let name = format!("the timestamp authority at {}", redacted(url));
    let response = client.call(request, MAX_TIMESTAMP_BYTES).await?.into_body(&name)?;

    let unusable = |error: Error| error.context(&name).with_kind(ErrorKind::Network);
    Ok(NewTimestamp { token: timestamp::token_in(&response, signature).map_err(unusable)?, response: response.into() })
}
