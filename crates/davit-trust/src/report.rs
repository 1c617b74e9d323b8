//! What a check found: who signed, and why the other signatures do not count.

use std::fmt;

use davit_base::{Error, Result};
use davit_oci::{Annotations, Digest};
use jiff::Timestamp;
use serde::Serialize;

use crate::Format;

/// Rejections that fit into the one line of an error.
const IN_ONE_LINE: usize = 4;

/// A signature that counted.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Signer {
    /// The trusted signer that accepted it: its name in the policy, its key file or URL, or its identity.
    pub name: String,
    pub format: Option<Format>,
    /// What it signs: the manifest, an index that lists it, or the file.
    pub subject: Digest,
    /// The digest of its envelope.
    pub signature: Digest,
    /// The fingerprint of its key.
    pub key: Digest,
    /// The subject of its certificate.
    pub identity: Option<String>,
    pub issuer: Option<String>,
    /// The earlier of the signer's own signed word, and the time at which a log or a timestamp authority saw it.
    pub signed_at: Option<Timestamp>,
    pub signed_names: Vec<String>,
    /// Only those under the signature.
    pub annotations: Annotations,
    /// The predicate type, where an attestation vouches for a file.
    pub attestation: Option<String>,
    pub checks: Vec<&'static str>,
}

impl Signer {
    /// Its description for people.
    pub fn lines(&self) -> Vec<String> {
        let format = self.format.map(|format| format!("{format} signature ")).unwrap_or_default();
        let identity = self.identity.iter().zip(&self.issuer).map(|(who, by)| format!("identity: {who}, from {by}"));
        let details = identity
            .chain([format!("key: {}", self.key), format!("signs: {}", self.subject)])
            .chain(self.signed_names.iter().map(|name| format!("name: {name}")))
            .chain(self.signed_at.map(|time| format!("time: {time}")))
            .chain(self.attestation.iter().map(|kind| format!("attestation: {kind}")))
            .chain(self.annotations.iter().map(|(key, value)| format!("annotation: {key}={value}")))
            .chain([format!("checked: {}", self.checks.join(", "))]);
        let heading = format!("signed by {} ({format}{:.19})", self.name, self.signature);
        std::iter::once(heading).chain(details.map(|detail| format!("  {detail}"))).collect()
    }
}

/// A signature that was found and does not count.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Rejected {
    /// None if it could not be opened.
    pub format: Option<Format>,
    pub subject: Digest,
    pub signature: Digest,
    pub why: String,
}

impl fmt::Display for Rejected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = self.format.map_or_else(|| "referrer".to_owned(), |format| format!("{format} signature"));
        write!(f, "{kind} {:.19} on {:.19}: {}", self.signature, self.subject, self.why)
    }
}

pub struct Report<T> {
    /// Its error leaves the rejections out.
    pub verdict: Result<T>,
    pub rejected: Vec<Rejected>,
}

impl<T> Report<T> {
    /// The verdict, with the first few rejections in its error.
    pub fn into_result(self) -> Result<T> {
        let Self { verdict, rejected } = self;
        verdict.map_err(|error| {
            if rejected.is_empty() {
                return error;
            }
            let mut listed: Vec<String> = rejected.iter().take(IN_ONE_LINE).map(Rejected::to_string).collect();
            if rejected.len() > IN_ONE_LINE {
                listed.push(format!("{} more, which `davit verify` lists", rejected.len() - IN_ONE_LINE));
            }
            let whole = Error::new(error.kind(), format!("{error} ({})", listed.join("; "))).or_reason(error.reason());
            error.hint_text().into_iter().fold(whole, Error::hint)
        })
    }
}
