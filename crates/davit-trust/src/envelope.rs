//! A signature of any format, as it was found.

use davit_base::Result;
use davit_oci::Digest;

use crate::signature::{Format, Signature};
use crate::{cosign, notary};

/// What a trust anchor needs in order to verify a signature.
pub enum Evidence {
    Cosign(Box<cosign::Evidence>),
    Notary(notary::Evidence),
}

impl From<Signature<cosign::Evidence>> for Signature<Evidence> {
    fn from(signature: Signature<cosign::Evidence>) -> Self {
        Self { claims: signature.claims, evidence: Evidence::Cosign(Box::new(signature.evidence)) }
    }
}

impl From<Signature<notary::Evidence>> for Signature<Evidence> {
    fn from(signature: Signature<notary::Evidence>) -> Self {
        Self { claims: signature.claims, evidence: Evidence::Notary(signature.evidence) }
    }
}

/// Names one signature in a report.
#[derive(Clone)]
pub struct EnvelopeId {
    /// `None` if the manifest that holds the signature could not be opened.
    pub format: Option<Format>,
    /// The digest of the manifest or the file that the signature is attached to.
    pub subject: Digest,
    /// The digest of the envelope itself.
    pub digest: Digest,
}

pub struct Envelope {
    pub id: EnvelopeId,
    /// An error if the envelope cannot be read, or is about other content.
    pub signature: Result<Signature<Evidence>>,
}
