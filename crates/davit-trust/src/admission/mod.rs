//! The one check that every consumer of content goes through.
//!
//! Every requirement is enforced here: signatures, attestations and the sidecar chain. A consumer that gets an
//! [`Admitted`] has nothing left to check.

mod admitted;
#[cfg(test)]
mod requirement_tests;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use async_trait::async_trait;
use davit_base::{Error, Result, task};
use davit_oci::{Digest, Manifest, Platform, Reference, Source, resolve};
use davit_remote::Client;
use davit_store::StateDir;
use futures_util::FutureExt;

pub use self::admitted::{Admitted, AdmittedBlob};
use crate::blob::{Blob, BlobSignature};
use crate::check::{Check, Findings};
use crate::options::TrustOptions;
use crate::report::{Report, Signer};
use crate::requirement::Requirement;
use crate::rule::{Anchor, SignedName};
use crate::rulebook::{NoRule, Role, Rulebook};
use crate::sidecar::chain::{self, SignatureCheck};
use crate::{discover, name, verdict};

/// Which manifest under a reference is wanted.
#[derive(Clone, Debug)]
pub enum Want {
    /// The manifest that the reference names, index or not.
    Top,
    /// The image manifest that an index lists for this platform. A manifest with no index is taken as it is.
    Platform(Platform),
    /// Like [`Want::Platform`], and a signed manifest with no index must suit the platform too.
    StrictPlatform(Platform),
    /// This image manifest, which the reference names or its index lists.
    Digest(Digest),
}

/// The trust rules in force, and the check of content against them. Cloning is cheap.
///
/// A refusal has the kind `Verification` only if it is a verdict on the content. If a signature could not be fetched,
/// or this host failed while reading it, the error has that failure's kind and keeps it as its source.
#[derive(Clone)]
pub struct Trust {
    client: Client,
    rulebook: Arc<Rulebook>,
    role: Role,
}

impl Trust {
    /// Reads the policy and local key files. Key URLs and Sigstore's roots are fetched when a check needs them.
    pub fn new(options: TrustOptions, client: Client, state_dir: &StateDir) -> Result<Self> {
        let rulebook = Arc::new(Rulebook::new(&options, &client, state_dir).map_err(verdict::as_local)?);
        Ok(Self { client, rulebook, role: Role::Content })
    }

    /// The same rules for a lock or a policy bundle, which needs signatures, and no attestations or sidecars of its own.
    #[must_use]
    pub fn for_sidecars(&self) -> Self {
        Self { role: Role::Sidecar, ..self.clone() }
    }

    /// Whether a rule asks for an attestation or a sidecar of `reference`.
    pub fn requires_more_than_signatures(&self, reference: &Reference) -> bool {
        self.rulebook.asks_for_more(&name::of_location(&reference.location))
    }

    /// Whether a verdict can depend on the tag by which content is asked for.
    pub fn compares_tags(&self) -> bool {
        self.rulebook.all_signers().any(|signer| matches!(signer.signed_name, SignedName::Required(true)))
    }

    /// Fetches Sigstore's roots ahead of the first check, if a rule trusts an identity and names no trusted root.
    pub async fn prefetch_roots(&self) -> Result<()> {
        let signers: Vec<_> = self.rulebook.all_signers().collect();
        for signer in signers {
            if let Anchor::Identity { sigstore, .. } = &signer.anchor {
                sigstore.prefetch().await?;
            }
        }
        Ok(())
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
        // Boxing hides this deep future from the callers' types, which the compiler could else not prove to be `Send`.
        self.run_checks(source, reference, want, no_rule).boxed().await
    }

    async fn run_checks(
        &self,
        source: &dyn Source,
        reference: &Reference,
        want: &Want,
        no_rule: NoRule,
    ) -> Result<Report<Admitted>> {
        let name = name::of_location(&reference.location);
        let requirements = self.rulebook.requirements(&name, reference, no_rule, self.role)?;

        let top = source.manifest(&reference.selector()).await?;
        let path = match want {
            Want::Top => vec![top.clone()],
            Want::Platform(platform) | Want::StrictPlatform(platform) => {
                resolve::for_platform(source, top.clone(), platform).await?
            }
            Want::Digest(digest) => resolve::for_digest(source, top.clone(), digest).await?,
        };

        let mut report = self.check_signatures(source, reference, path, requirements.list).await;
        let Ok(admitted) = &mut report.verdict else { return Ok(report) };

        // What the user pinned by its digest is the user's own choice.
        if let Want::Platform(platform) | Want::StrictPlatform(platform) = want
            && (admitted.unsigned_indexes > 0 || matches!(want, Want::StrictPlatform(_)))
            && reference.digest.is_none()
            && let Err(error) = admitted.check_platform(source, platform).await
        {
            return Ok(Report { verdict: Err(error), rejected: report.rejected });
        }

        if !requirements.sidecars.is_empty() {
            let signatures = SidecarSignatures { trust: self, source, image: reference };
            let subject = chain::Subject { reference, top: admitted.top(), signers: admitted.signers() };
            let chain = chain::verify(source, subject, &requirements.sidecars, &signatures).await;
            match chain.verdict {
                Ok(verified) => admitted.chain = Some(verified),
                Err(error) => return Ok(Report { verdict: Err(error), rejected: chain.rejected }),
            }
            report.rejected.extend(chain.rejected);
        }
        Ok(report)
    }

    /// Checks the signatures and attestations on `path`, which leads from what `reference` names to a manifest.
    async fn check_signatures(
        &self,
        source: &dyn Source,
        reference: &Reference,
        path: Vec<Manifest>,
        requirements: Vec<Requirement<'_>>,
    ) -> Report<Admitted> {
        let mut unsigned_indexes = 0;
        let report = if requirements.is_empty() {
            Report::unchecked(reference)
        } else {
            let check = Check::begin(&self.client, requirements, Some(reference)).await;
            let findings = discover::signatures(&check, source, reference, path.clone()).await;
            // An index is covered if the content would be approved without the signatures beneath that index.
            while unsigned_indexes + 1 < path.len() && !check.approves_without(&findings, &path[unsigned_indexes + 1..])
            {
                unsigned_indexes += 1;
            }
            verdict::conclude(&check, findings, reference)
        };
        report.map(|signers| Admitted { reference: reference.clone(), path, unsigned_indexes, signers, chain: None })
    }

    /// Checks a file's signature. With no trust rule it refuses, unless unsigned content is allowed.
    pub async fn admit_blob(&self, blob: &Blob, signature: &BlobSignature) -> Result<AdmittedBlob> {
        self.examine_blob(blob, signature).await?.into_result()
    }

    /// Like [`Trust::admit_blob`], with the rejection apart from the verdict.
    pub async fn examine_blob(&self, blob: &Blob, signature: &BlobSignature) -> Result<Report<AdmittedBlob>> {
        let message = blob.message()?;
        let requirements = self.rulebook.requirements(&blob.policy_name(), blob, NoRule::Refuse, Role::Content)?;
        if let Some(sidecar) = requirements.sidecars.first() {
            let message = format!("{blob}: a {} sidecar is required, and a plain file has none", sidecar.name());
            return Err(Error::verification(message)
                .hint("publish it to a registry, or require sidecars in a policy's rule for repositories only")
                .or_reason("sidecar_unverified"));
        }

        let report = if requirements.list.is_empty() {
            Report::unchecked(blob)
        } else {
            let mut check = Check::begin(&self.client, requirements.list, None).await;
            // Where a type is required, the rule itself says whether its attestation suffices.
            check.any_attestation_approves = signature.attestation_counts() && !check.wants_attestations();

            let signature = signature.clone();
            let subject = blob.digest.clone();
            let mut findings = Findings::default();
            for envelope in task::blocking(move || Ok(signature.read(&subject, &message))).await? {
                findings.results.push(check.verify(envelope).await);
            }
            verdict::conclude(&check, findings, blob)
        };
        Ok(report.map(|signers| AdmittedBlob { digest: blob.digest.clone(), signers }))
    }
}

/// Checks the sidecars of one image by that image's rules.
struct SidecarSignatures<'a> {
    trust: &'a Trust,
    source: &'a dyn Source,
    image: &'a Reference,
}

#[async_trait]
impl SignatureCheck for SidecarSignatures<'_> {
    async fn signers(&self, sidecar: &Manifest) -> Result<Report<Vec<Signer>>> {
        let reference = self.image.at_digest(sidecar.digest());
        let name = name::of_location(&reference.location);
        let requirements = self.trust.rulebook.requirements(&name, &reference, NoRule::Refuse, Role::Sidecar)?;
        let report =
            self.trust.check_signatures(self.source, &reference, vec![sidecar.clone()], requirements.list).await;
        Ok(report.map(|admitted| admitted.signers))
    }
}
