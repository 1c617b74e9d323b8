//! Internal to davit, with no stable API: keys, signature formats and trust policy.
//!
//! [`Trust`] turns options and policies into rules. For one piece of content, `discover` finds its signatures,
//! the format modules read them, and `check` puts each to the rules. What passes becomes an [`Admitted`].

mod blob;
mod check;
mod cosign;
mod discover;
mod encoding;
#[doc(hidden)]
pub mod fuzzing;
mod key;
mod keyless;
mod name;
mod notary;
mod options;
mod parents;
mod policy;
mod quorum;
mod report;
mod rule;
mod rulebook;
mod sign;
mod signature;
mod x509;

use std::sync::Arc;

use davit_base::Result;
use davit_oci::{Digest, Manifest, Platform, Reference, Source, resolve};
use davit_remote::Client;
use davit_store::StateDir;

pub use crate::blob::{AdmittedBlob, Blob, BlobSignature};
use crate::check::Check;
pub use crate::key::{KeyType, PrivateKey, PublicKey};
pub use crate::keyless::IdentityOptions;
pub use crate::options::TrustOptions;
pub use crate::report::{Rejected, Report, Signer};
use crate::rulebook::Rulebook;
pub use crate::sign::{Signing, Stored, trusts_time};
pub use crate::signature::{Format, SIGNED_AT};
pub use crate::x509::Certificate;

/// Which manifest under a reference is wanted.
#[derive(Clone, Debug)]
pub enum Want {
    /// The one that the reference names, index or not.
    Top,
    /// The image manifest for this platform.
    Platform(Platform),
    /// This image manifest, which the reference names or its index lists.
    Digest(Digest),
}

/// What to do with content that no trust rule covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRule {
    Refuse,
    /// Go on, and say on stderr that no signature was checked.
    Warn,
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
    /// As the user gave it.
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

/// The one check that every consuming command goes through. Cloning is cheap.
#[derive(Clone)]
pub struct Trust {
    book: Arc<Rulebook>,
}

impl Trust {
    /// Reads the policy and local key files. Key URLs and Sigstore's roots are fetched when a check needs them.
    pub fn new(options: TrustOptions, client: Client, root: &StateDir) -> Result<Self> {
        Ok(Self { book: Arc::new(Rulebook::new(&options, client, root)?) })
    }

    /// Whether a flag, the config file or a policy has anything to say about `reference`, a refusal included.
    pub fn has_rule(&self, reference: &Reference) -> bool {
        self.book.covers(&name::of_place(&reference.location))
    }

    /// Resolves `reference` once, and checks the signatures on the wanted manifest and on the indexes that list it.
    /// Where no rule applies, it asks `source` for manifests alone.
    pub async fn admit(
        &self,
        source: &dyn Source,
        reference: &Reference,
        want: &Want,
        no_rule: NoRule,
    ) -> Result<Admitted> {
        self.examine(source, reference, want, no_rule).await?.into_result()
    }

    /// The same, with every signature that does not count. An error means that none was looked at.
    pub async fn examine(
        &self,
        source: &dyn Source,
        reference: &Reference,
        want: &Want,
        no_rule: NoRule,
    ) -> Result<Report<Admitted>> {
        let rules = self.book.rules_for(&name::of_place(&reference.location), reference, no_rule)?;
        let top = source.manifest(&reference.selector()).await?;
        let path = match want {
            Want::Top => vec![top.clone()],
            Want::Platform(platform) => resolve::for_platform(source, top.clone(), platform).await?,
            Want::Digest(digest) => resolve::for_digest(source, top.clone(), digest).await?,
        };
        let manifest = path.last().unwrap_or(&top).clone();
        let Report { verdict, rejected } = if rules.is_empty() {
            tracing::warn!("no signature was checked for {reference}");
            Report { verdict: Ok(Vec::new()), rejected: Vec::new() }
        } else {
            let check = Check::begin(&self.book, rules, Some(reference)).await;
            check.conclude(discover::gather(&check, source, reference, path).await, reference)
        };
        let verdict = verdict.map(|signers| Admitted { reference: reference.clone(), top, manifest, signers });
        Ok(Report { verdict, rejected })
    }
}
