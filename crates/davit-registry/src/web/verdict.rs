//! What the pages say about a manifest's signatures. Only the trust check makes anything "verified", and only a
//! signature that counted gives a signer's name.

use davit_base::{ErrorKind, Result};
use davit_oci::{Digest, Manifest, Reference, ReferrerKind};
use davit_publish::tree::NodeKind;
use davit_trust::{NoRule, Rejected, Signer, Trust, Want};

use super::format;
use super::view::RepositoryView;
use crate::signatures;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Verified,
    /// The policy refuses it, though it has signatures.
    Untrusted,
    /// The policy refuses it, and it has no signature.
    Unsigned,
    /// The check could not be completed.
    Undecided,
    /// There is a signature, and no rule that asks for one.
    NotVerified,
    NoSignature,
}

/// How a status is shown.
pub struct Badge {
    pub label: &'static str,
    /// The class that gives it its colour.
    pub tone: &'static str,
    pub icon: &'static str,
}

pub struct Verdict {
    pub status: Status,
    /// Why the policy refuses it.
    refusal: String,
    /// All the signatures that counted are on an index that lists it.
    is_inherited: bool,
    pub signers: Vec<Signer>,
    pub rejected: Vec<Rejected>,
}

/// A signer's name for visitors, who have no use for the folder of a key file on the server.
pub fn signer_name(signer: &Signer) -> String {
    let name = signer.identity.as_deref().unwrap_or(&signer.name);
    let is_key_file = signer.identity.is_none() && !name.contains("://") && name.contains('.');
    format::text(if is_key_file { name.rsplit('/').next().unwrap_or(name) } else { name })
}

/// Whether a signature is attached to `digest` itself.
async fn is_signed(view: &RepositoryView<'_>, digest: &Digest, referring: &[Manifest]) -> Result<bool> {
    let is_attached = |referrer: &&Manifest| {
        [ReferrerKind::Subject, ReferrerKind::Config].iter().any(|kind| kind.attaches(referrer, digest))
    };
    if referring.iter().filter(is_attached).any(|referrer| NodeKind::of(referrer) == NodeKind::Signature) {
        return Ok(true);
    }
    view.repository.store.exists(&view.repository.keys.tag(&format!("{}.sig", digest.fallback_tag()))).await
}

/// Whether a signature is attached to `digest`, or to an index that lists it.
async fn has_signature(view: &RepositoryView<'_>, digest: &Digest) -> Result<bool> {
    let referring = view.source.referring(digest).await?;
    if is_signed(view, digest, &referring).await? {
        return Ok(true);
    }
    for index in referring.iter().filter(|referrer| is_parent(referrer, digest)) {
        if is_signed(view, index.digest(), &view.source.referring(index.digest()).await?).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether `index` has `digest` as one of its parts.
pub fn is_parent(index: &Manifest, digest: &Digest) -> bool {
    index.config().is_none() && index.manifests().iter().any(|entry| entry.digest == *digest)
}

impl Verdict {
    fn plain(status: Status) -> Self {
        Self { status, refusal: String::new(), is_inherited: false, signers: Vec::new(), rejected: Vec::new() }
    }

    /// The verdict on `manifest`, which is what `reference` named a moment ago.
    pub async fn of(
        view: &RepositoryView<'_>,
        trust: &Trust,
        reference: &Reference,
        manifest: &Manifest,
    ) -> Result<Self> {
        let digest = manifest.digest();
        let is_signed = has_signature(view, digest).await?;
        let unchecked = Self::plain(if is_signed { Status::NotVerified } else { Status::NoSignature });
        if !trust.has_rule(reference) {
            return Ok(unchecked);
        }

        let trust = if signatures::is_sidecar(manifest, reference.tag.as_deref()) {
            trust.for_sidecars()
        } else {
            trust.clone()
        };
        let (outcome, rejected) =
            match Box::pin(trust.examine(&view.source, reference, &Want::Top, NoRule::Refuse)).await {
                Ok(report) => (report.verdict, report.rejected),
                Err(error) => (Err(error), Vec::new()),
            };
        Ok(match outcome {
            // The tag has moved in the meantime.
            Ok(admitted) if admitted.top().digest() != digest => Self::plain(Status::Undecided),
            Ok(admitted) if admitted.signers().is_empty() => unchecked,
            Ok(admitted) => {
                let signers = admitted.signers().to_vec();
                let is_inherited = signers.iter().all(|signer| signer.subject != *digest);
                Self { signers, is_inherited, rejected, ..Self::plain(Status::Verified) }
            }
            Err(error) if error.kind() == ErrorKind::Verification => {
                let status = if is_signed || !rejected.is_empty() { Status::Untrusted } else { Status::Unsigned };
                let refusal = error.to_string().replacen(&format!("{reference}: "), "", 1);
                Self { refusal, rejected, ..Self::plain(status) }
            }
            Err(error) => {
                tracing::warn!("cannot check {reference} for a page: {error}");
                Self::plain(Status::Undecided)
            }
        })
    }

    pub fn badge(&self) -> Badge {
        match self.status {
            Status::Verified => Badge { label: "Verified", tone: "good", icon: "shield-check" },
            Status::Untrusted => Badge { label: "Not trusted", tone: "bad", icon: "shield-cross" },
            Status::Unsigned => Badge { label: "Unsigned", tone: "bad", icon: "shield-cross" },
            Status::Undecided => Badge { label: "Could not be checked", tone: "warn", icon: "shield-alert" },
            Status::NotVerified => {
                Badge { label: "Signature present, not verified", tone: "warn", icon: "shield-alert" }
            }
            Status::NoSignature => Badge { label: "No signature", tone: "plain", icon: "shield" },
        }
    }

    /// The names of those whose signatures counted, each once. Empty unless it is verified.
    pub fn signed_by(&self) -> String {
        let mut names: Vec<String> =
            self.signers.iter().filter(|signer| signer.attestation.is_none()).map(signer_name).collect();
        names.sort();
        names.dedup();
        names.join(", ")
    }

    pub fn explanation(&self) -> String {
        match self.status {
 Status::Verified if self.is_inherited => format!("Signed by {} through an index that lists it, as this registry's trust policy requires.", self.signed_by()),
            Status::Verified => format!("Signed by {}, as this registry's trust policy requires.", self.signed_by()),
            Status::Untrusted | Status::Unsigned => format!("This registry's trust policy refuses it. {}", format::sentence(&self.refusal)),
            Status::Undecided => "The signature check did not finish. The registry's log has the cause.".to_owned(),
            Status::NotVerified => "This registry has no trust rule that asks for a signature here, so it cannot say who signed. Check it with davit verify.".to_owned(),
            Status::NoSignature => "No signature on this manifest, or on an index that lists it, is stored here.".to_owned(),
        }
    }
}
