//! What a check found: who signed, and why the other signatures do not count.

use std::fmt;

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::{Annotations, Digest};
use jiff::Timestamp;
use serde::Serialize;

use crate::signature::Format;

/// Rejections that fit into the one line of an error.
const MAX_REJECTIONS_IN_ERROR: usize = 4;

/// A signature or an attestation that counted.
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
    /// Only the annotations under the signature.
    pub annotations: Annotations,
    /// The predicate type of an attestation.
    pub attestation: Option<String>,
    /// An attestation's in-toto statement, if the options ask to keep it.
    #[serde(skip)]
    pub statement: Option<Bytes>,
    pub checks: Vec<&'static str>,
}

impl Signer {
    /// Describes the signature for people: a heading, and indented details.
    pub fn lines(&self) -> Vec<String> {
        let (verb, noun) =
            if self.attestation.is_some() { ("attested", "attestation") } else { ("signed", "signature") };
        let format = self.format.map(|format| format!("{format} {noun} ")).unwrap_or_default();
        let mut lines = vec![format!("{verb} by {} ({format}{:.19})", self.name, self.signature)];
        if let (Some(identity), Some(issuer)) = (&self.identity, &self.issuer) {
            lines.push(format!("  identity: {identity}, from {issuer}"));
        }
        lines.push(format!("  key: {}", self.key));
        lines.push(format!("  signs: {}", self.subject));
        lines.extend(self.signed_names.iter().map(|name| format!("  name: {name}")));
        if let Some(time) = self.signed_at {
            lines.push(format!("  time: {time}"));
        }
        if let Some(predicate_type) = &self.attestation {
            lines.push(format!("  attestation: {predicate_type}"));
        }
        lines.extend(self.annotations.iter().map(|(key, value)| format!("  annotation: {key}={value}")));
        lines.push(format!("  checked: {}", self.checks.join(", ")));
        lines
    }
}

/// A signature that was found and does not count.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Rejected {
    /// `None` if the manifest that holds the signature could not be opened.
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
    /// An error here does not repeat the rejections.
    pub verdict: Result<T>,
    pub rejected: Vec<Rejected>,
}

impl Report<Vec<Signer>> {
    /// The report on content that no rule covers. Making it warns the user.
    pub(crate) fn unchecked(content: impl fmt::Display) -> Self {
        tracing::warn!("no signature was checked for {content}");
        Self { verdict: Ok(Vec::new()), rejected: Vec::new() }
    }
}

impl<T> Report<T> {
    pub(crate) fn map<U>(self, convert: impl FnOnce(T) -> U) -> Report<U> {
        Report { verdict: self.verdict.map(convert), rejected: self.rejected }
    }

    /// The verdict, with the first few rejections in its error.
    pub fn into_result(self) -> Result<T> {
        let error = match self.verdict {
            Err(error) if !self.rejected.is_empty() => error,
            verdict => return verdict,
        };

        let mut listed: Vec<_> = self.rejected.iter().take(MAX_REJECTIONS_IN_ERROR).map(Rejected::to_string).collect();
        let unlisted = self.rejected.len() - listed.len();
        if unlisted > 0 {
            listed.push(format!("{unlisted} more, which `davit verify` lists"));
        }

        let mut whole = Error::new(error.kind(), format!("{error} ({})", listed.join("; "))).or_reason(error.reason());
        if let Some(hint) = error.hint_text() {
            whole = whole.hint(hint);
        }
        Err(whole.with_source(error))
    }
}
