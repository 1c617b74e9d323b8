//! A signature once it is read and known to be about the right content, but before anyone vouches for it.

use std::fmt;

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::{Annotations, Digest};
use jiff::Timestamp;
use serde::Serialize;

use crate::time::SIGNED_AT;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A Sigstore bundle.
    #[default]
    Bundle,
    /// cosign's simple signing.
    Simple,
    /// cosign's attestation at an `.att` tag.
    Dsse,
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
            Self::Dsse => "dsse",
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
    /// `None` for a signature.
    pub attestation: Option<Attestation>,
}

#[derive(Clone, Debug)]
pub struct Attestation {
    pub predicate_type: String,
    /// The in-toto statement, as it was signed.
    pub statement: Bytes,
}

impl Claims {
    /// The type of the attestation; `None` for a signature.
    pub fn predicate_type(&self) -> Option<&str> {
        self.attestation.as_ref().map(|attestation| attestation.predicate_type.as_str())
    }

    /// Reads a JSON object of annotations, where cosign allows values that are not text.
    pub fn annotated(stated: &serde_json::Value) -> Self {
        let mut annotations = Annotations::new();
        if let Some(object) = stated.as_object() {
            for (key, value) in object {
                annotations.insert(key.clone(), value.as_str().map_or_else(|| value.to_string(), str::to_owned));
            }
        }
        let signed_at = annotations.get(SIGNED_AT).and_then(|time| time.parse().ok());
        Self { annotations, signed_at, ..Self::default() }
    }
}

/// `E` is what a trust anchor needs in order to verify a signature of this format.
pub struct Signature<E> {
    pub claims: Claims,
    pub evidence: E,
}

/// Whom a certificate names, and who vouches for that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertifiedIdentity {
    pub subject: String,
    pub issuer: String,
}

/// Who made a signature, as one trust anchor established it.
#[derive(Clone, Debug)]
pub struct Proof {
    /// The fingerprint of the key that signed.
    pub key: Digest,
    pub identity: Option<CertifiedIdentity>,
    /// When a log or a timestamp authority saw the signature.
    pub witnessed_at: Option<Timestamp>,
    pub checks: Vec<&'static str>,
}

/// Refuses a signature that names other content.
pub fn same_subject(signed: &str, subject: &Digest) -> Result<()> {
    if signed != subject.as_str() {
        return Err(Error::verification(format!("it signs other content, {signed:.140}")));
    }
    Ok(())
}
