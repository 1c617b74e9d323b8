//! The two ways in which a manifest is attached to another, and the tags that only hold such attachments.

use crate::{Descriptor, Digest, Manifest};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReferrerKind {
    /// A manifest with a `subject`.
    Subject,
    /// An index with a `config`, which is the form of a Notary v2 signature.
    Config,
}

impl ReferrerKind {
    /// The tag that lists these referrers where the registry has no route for them.
    pub fn tag(self, subject: &Digest) -> String {
        match self {
            Self::Subject => subject.fallback_tag(),
            Self::Config => format!("{}.nv2", subject.fallback_tag()),
        }
    }

    /// Whether `referrer` is attached to `subject` in this way.
    pub fn attaches(self, referrer: &Manifest, subject: &Digest) -> bool {
        match self {
            Self::Subject => referrer.subject().is_some_and(|named| named.digest == *subject),
            Self::Config => {
                referrer.config().is_some() && referrer.manifests().iter().any(|listed| listed.digest == *subject)
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReferrerList {
    pub entries: Vec<Descriptor>,
    /// False if the registry's route failed in a way that may pass, and the entries come from the tag alone. A referrer
    /// that is missing from such a list may still exist.
    pub complete: bool,
}

/// Whether a tag is named after a digest, and holds its signatures, attestations or list of referrers.
pub fn is_attachment_tag(tag: &str) -> bool {
    let stem = [".sig", ".att", ".sbom", ".nv2"].iter().find_map(|suffix| tag.strip_suffix(suffix)).unwrap_or(tag);
    let hex = stem.strip_prefix("sha256-").or(stem.strip_prefix("sha512-")).unwrap_or_default();
    hex.len() == 64 && hex.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}
