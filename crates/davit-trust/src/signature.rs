//! A signature once it is read and known to be about the right content, but before anyone vouches for it.

use std::fmt;

use davit_base::{Error, Result};
use davit_oci::{Annotations, Digest};
use jiff::Timestamp;
use serde::Serialize;

use crate::{cosign, notary};

/// The signed annotation that dates a signature whose format has no time of its own, in RFC 3339.
pub const SIGNED_AT: &str = "autonomy.signed-at";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A Sigstore bundle.
    #[default]
    Bundle,
    /// cosign's simple signing.
    Simple,
    /// notation 1.x, in JWS or COSE.
    Notation,
    /// The Notary v2 prototype.
    Nv2,
    /// A file's bare signature, with or without a certificate.
    Detached,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bundle => "bundle",
            Self::Simple => "simple",
            Self::Notation => "notation",
            Self::Nv2 => "nv2",
            Self::Detached => "detached",
        })
    }
}

/// What a signer states besides the digest. All of it lies under the signature.
#[derive(Clone, Debug, Default)]
pub struct Claims {
    /// The references under which the content was signed.
    pub names: Vec<String>,
    pub annotations: Annotations,
    pub signed_at: Option<Timestamp>,
    /// The kind of attestation, if it is one. Only a file can be vouched for by an attestation.
    pub attestation: Option<String>,
}

impl Claims {
    /// From a JSON object of annotations, where cosign allows values that are not text.
    pub fn annotated(annotations: &serde_json::Value) -> Self {
        let text = |value: &serde_json::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let pairs = annotations.as_object().into_iter().flatten();
        let annotations: Annotations = pairs.map(|(key, value)| (key.clone(), text(value))).collect();
        let signed_at = annotations.get(SIGNED_AT).and_then(|time| time.parse().ok());
        Self { annotations, signed_at, ..Self::default() }
    }
}

pub enum Evidence {
    Cosign(Box<cosign::Evidence>),
    Notary(notary::Evidence),
}

pub struct Signature {
    pub claims: Claims,
    pub evidence: Evidence,
}

/// One signature as it was found, or the reason why it cannot be read or is about something else.
pub struct Found {
    /// None if it could not be opened.
    pub format: Option<Format>,
    /// The digest of the manifest or the file that it is attached to.
    pub subject: Digest,
    /// The digest of its envelope.
    pub digest: Digest,
    pub signature: Result<Signature>,
}

/// Who made a signature, as one trust anchor established it.
#[derive(Clone, Debug)]
pub struct Proof {
    /// The fingerprint of the key that signed.
    pub key: Digest,
    /// The subject and the issuer of its certificate.
    pub identity: Option<(String, String)>,
    /// When a log or a timestamp authority saw the signature.
    pub witnessed_at: Option<Timestamp>,
    pub checks: Vec<&'static str>,
}

/// Refuses a signature that names other content.
pub fn same_subject(signed: &str, subject: &Digest) -> Result<()> {
    match signed == subject.as_str() {
        true => Ok(()),
        false => Err(Error::verification(format!("it signs other content, {signed:.140}"))),
    }
}
