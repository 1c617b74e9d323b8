//! The one check that every consumer of content goes through, and the values that prove that content passed it.

use std::sync::Arc;

use davit_base::{Result, task};
use davit_oci::{Digest, Manifest, Platform, Reference, Source, resolve};
use davit_remote::Client;
use davit_store::StateDir;

use crate::blob::{Blob, BlobSignature};
use crate::check::{Check, Findings};
use crate::options::TrustOptions;
use crate::report::{Report, Signer};
use crate::rulebook::{NoRule, Rulebook};
use crate::{discover, name, verdict};

/// Which manifest under a reference is wanted.
#[derive(Clone, Debug)]
pub enum Want {
    /// The manifest that the reference names, index or not.
    Top,
    /// The image manifest for this platform.
    Platform(Platform),
    /// This image manifest, which the reference names or its index lists.
    Digest(Digest),
}

/// A manifest that passed the trust check. Only this crate can make one, and materialising requires one.
#[derive(Clone, Debug)]
pub struct Admitted {
    reference: Reference,
    top: Manifest,
    manifest: Manifest,
    signers: Vec<Signer>,
}

impl Admitted {
    /// The reference as the user gave it.
    pub fn reference(&self) -> &Reference {
        &self.reference
    }

    /// What the reference named: an index, or [`Admitted::manifest`] itself.
    pub fn top(&self) -> &Manifest {
        &self.top
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Empty if no signature was checked.
    pub fn signers(&self) -> &[Signer] {
        &self.signers
    }
}

/// A file that passed the trust check. Only this crate can make one.
#[derive(Clone, Debug)]
pub struct AdmittedBlob {
    digest: Digest,
    signers: Vec<Signer>,
}

impl AdmittedBlob {
    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    /// Empty if no signature was checked.
    pub fn signers(&self) -> &[Signer] {
        &self.signers
    }
}

/// The trust rules in force, and the check of content against them. Cloning is cheap.
///
/// A refusal has the kind `Verification` only if it is a verdict on the content. If a signature could not be fetched,
/// or this host failed while reading it, the error has that failure's kind and keeps it as its source.
#[derive(Clone)]
pub struct Trust {
    client: Client,
    rulebook: Arc<Rulebook>,
}

impl Trust {
    /// Reads the policy and local key files. Key URLs and Sigstore's roots are fetched when a check needs them.
    pub fn new(options: TrustOptions, client: Client, state_dir: &StateDir) -> Result<Self> {
        let rulebook = Arc::new(Rulebook::new(&options, &client, state_dir)?);
        Ok(Self { client, rulebook })
    }

    /// Whether a flag, the config file or a policy has anything to say about `reference`, a refusal included.
    pub fn has_rule(&self, reference: &Reference) -> bool {
        self.rulebook.covers(&name::of_location(&reference.location))
    }

    /// Resolves `reference` once, and checks the signatures on the wanted manifest and on the indexes that list it.
    /// Where no rule applies, `source` is asked for manifests alone.
    pub async fn admit(
        &self,
        source: &dyn Source,
        reference: &Reference,
        want: &Want,
        no_rule: NoRule,
    ) -> Result<Admitted> {
        self.examine(source, reference, want, no_rule).await?.into_result()
    }

    /// Like [`Trust::admit`], and lists the signatures that do not count. An error means that none was looked at.
    pub async fn examine(
        &self,
        source: &dyn Source,
        reference: &Reference,
        want: &Want,
        no_rule: NoRule,
    ) -> Result<Report<Admitted>> {
        let rules = self.rulebook.rules_for(&name::of_location(&reference.location), reference, no_rule)?;

        let top = source.manifest(&reference.selector()).await?;
        let path = match want {
            Want::Top => vec![top.clone()],
            Want::Platform(platform) => resolve::for_platform(source, top.clone(), platform).await?,
            Want::Digest(digest) => resolve::for_digest(source, top.clone(), digest).await?,
        };
        let manifest = path.last().unwrap_or(&top).clone();

        let report = if rules.is_empty() {
            Report::unchecked(reference)
        } else {
            let check = Check::begin(&self.client, rules, &self.rulebook.conditions, Some(reference)).await;
            let findings = discover::signatures(&check, source, reference, path).await;
            verdict::conclude(&check, findings, reference)
        };
        Ok(report.map(|signers| Admitted { reference: reference.clone(), top, manifest, signers }))
    }

    /// Checks a file's signature. With no trust rule it refuses, unless unsigned content is allowed.
    pub async fn admit_blob(&self, blob: &Blob, signature: &BlobSignature) -> Result<AdmittedBlob> {
        self.examine_blob(blob, signature).await?.into_result()
    }

    /// Like [`Trust::admit_blob`], with the rejection apart from the verdict.
    pub async fn examine_blob(&self, blob: &Blob, signature: &BlobSignature) -> Result<Report<AdmittedBlob>> {
        let message = blob.message()?;
        let rules = self.rulebook.rules_for(&blob.policy_name(), blob, NoRule::Refuse)?;

        let report = if rules.is_empty() {
            Report::unchecked(blob)
        } else {
            let check = Check::begin(&self.client, rules, &self.rulebook.conditions, None).await;
            let signature = signature.clone();
            let subject = blob.digest.clone();
            let envelope = task::blocking(move || Ok(signature.read(&subject, message))).await?;
            let findings = Findings::of(check.verify(envelope).await);
            verdict::conclude(&check, findings, blob)
        };
        Ok(report.map(|signers| AdmittedBlob { digest: blob.digest.clone(), signers }))
    }
}

#[cfg(test)]
mod tests;
