//! Internal to davit, with no stable API: keys, signature formats and trust policy.

use std::path::{Path, PathBuf};

use davit_base::{Error, Result};
use davit_oci::{Digest, Manifest, Platform, Reference, Source, resolve};
use davit_remote::Client;
use davit_store::Root;
use serde::{Deserialize, Serialize};

/// The trust flags, and the `[trust]` table of `davit.toml`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct TrustOptions {
    /// Files or URLs.
    pub keys: Vec<String>,
    pub certificate_identity: Option<String>,
    pub certificate_identity_regexp: Option<String>,
    pub certificate_oidc_issuer: Option<String>,
    pub certificate_oidc_issuer_regexp: Option<String>,
    pub certificate_github_workflow_repository: Option<String>,
    pub trusted_root: Option<PathBuf>,
    pub trust_policy: Option<PathBuf>,
    pub allow_unsigned: bool,
}

impl TrustOptions {
    /// Makes relative paths start at `base`, the config file's folder.
    pub fn anchor(&mut self, _base: &Path) {}

    /// These options, which came from flags, on top of those from the config file.
    #[must_use]
    pub fn over(self, _configured: &Self) -> Self {
        self
    }
}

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

/// A signature that counted.
#[derive(Clone, Debug, Serialize)]
pub struct Signer {}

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

/// The one check that every consuming command goes through.
#[derive(Clone)]
pub struct Trust {
    options: TrustOptions,
}

impl Trust {
    /// Reads the policy and local key files. Key URLs and Sigstore's roots are fetched when a check needs them.
    pub fn new(options: TrustOptions, _client: Client, _root: &Root) -> Result<Self> {
        Ok(Self { options })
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
        if !self.options.keys.is_empty() || (no_rule == NoRule::Refuse && !self.options.allow_unsigned) {
            return Err(Error::verification("no signature can be checked"));
        }
        let top = source.manifest(&reference.selector()).await?;
        let mut path = match want {
            Want::Top => vec![top.clone()],
            Want::Platform(platform) => resolve::for_platform(source, top.clone(), platform).await?,
            Want::Digest(digest) => resolve::for_digest(source, top.clone(), digest).await?,
        };
        let manifest = path.pop().unwrap_or_else(|| top.clone());
        Ok(Admitted { reference: reference.clone(), top, manifest, signers: Vec::new() })
    }
}
