//! The trust flags and the `[trust]` table.
//!
//! They never replace each other. The signers in the flags, the signers in the table and each policy are separate
//! requirements, and content must meet them all, so nothing that is added can take a check away.

use std::path::{Path, PathBuf};

use davit_base::units::HumanDuration;
use davit_oci::Annotations;
use serde::{Deserialize, Deserializer};

use crate::attestation::PredicateType;
use crate::key::KeySet;
use crate::keyless::IdentityOptions;

/// The trust flags, and the `[trust]` table of `davit.toml`. Any one of the signers that they name suffices.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct TrustOptions {
    /// Files, URLs, or references to keys that are kept elsewhere.
    pub keys: Vec<String>,
    /// Keys that a program gives in code.
    #[serde(skip)]
    pub inline_keys: Vec<InlineKey>,
    pub certificate_identity: Option<String>,
    pub certificate_identity_regexp: Option<String>,
    pub certificate_oidc_issuer: Option<String>,
    pub certificate_oidc_issuer_regexp: Option<String>,
    pub certificate_github_workflow_repository: Option<String>,
    pub certificate_github_workflow_ref: Option<String>,
    pub certificate_github_workflow_sha: Option<String>,
    pub certificate_github_workflow_trigger: Option<String>,
    /// More keyless signers.
    pub identities: Vec<IdentityOptions>,
    /// Files of certificates, beneath which Notary signatures count.
    pub certificate_authorities: Vec<PathBuf>,
    pub trusted_root: Option<PathBuf>,
    /// Where a signature with no log entry is looked up; by default the log that the trusted root names.
    pub rekor_url: Option<String>,
    /// The TUF repository that has the trusted root; by default the public instance's.
    pub tuf_url: Option<String>,
    /// The first `root.json` of that repository.
    pub tuf_root: Option<PathBuf>,
    pub trust_policy: Option<PathBuf>,
    /// Only signatures that are dated, and no older than this, count.
    pub max_age: Option<HumanDuration>,
    /// Only signatures that carry these signed annotations count.
    pub annotations: Annotations,
    /// Whether a signature needs a transparency log entry. `true` holds for every signer, and `false` only for those
    /// that these options name.
    pub require_log: Option<bool>,
    pub require_lock: bool,
    pub require_policy: bool,
    pub require_attestations: Vec<PredicateType>,
    /// Patterns that these fields of each required attestation must match. Flags may name a field twice.
    #[serde(deserialize_with = "table_entries")]
    pub attestation_fields: Vec<(String, String)>,
    /// Whether the required attestations meet the rule of these options' signers with no signature.
    pub attestation_suffices: bool,
    pub allow_unsigned: bool,
    /// Packages, as `AGENT/PACKAGE`, that need no signature by their agent type's key URL while it lists no key.
    pub allow_no_keys: Vec<String>,
    /// Whether `max_age` came from `--max-age`, which `AUTONOMY_TRUST_TIME=false` switches off.
    #[serde(skip)]
    pub max_age_is_flag: bool,
    /// Whether each `Signer` of an attestation that these options require holds its statement.
    #[serde(skip)]
    pub keep_statements: bool,
    /// Whether these are the host's options beneath a user's, whose Sigstore settings do not reach them.
    #[serde(skip)]
    pub is_hosts: bool,
    /// Nothing passes without a signature, whatever `allow_unsigned` or a policy says.
    #[serde(skip)]
    pub signed_only: bool,
    /// Who asks for these signers, for messages, if not the command or the config file.
    #[serde(skip)]
    pub origin: Option<&'static str>,
    /// The options beneath these, which [`TrustOptions::over`] sets.
    #[serde(skip)]
    pub configured: Option<Box<TrustOptions>>,
}

/// The content of a public key file, and the name that stands for it in results and errors.
#[derive(Clone, Debug)]
pub struct InlineKey {
    pub name: String,
    pub content: Vec<u8>,
}

fn table_entries<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<(String, String)>, D::Error> {
    Ok(Annotations::deserialize(from)?.into_iter().collect())
}

impl TrustOptions {
    /// Makes relative paths start at `base`, the config file's folder.
    pub fn anchor(&mut self, base: &Path) {
        for key in &mut self.keys {
            *key = KeySet::resolve(base, key);
        }
        let files = [&mut self.trusted_root, &mut self.tuf_root, &mut self.trust_policy];
        for path in files.into_iter().flatten().chain(&mut self.certificate_authorities) {
            *path = base.join(&*path);
        }
    }

    /// These options, which came from flags, on top of those from the config file. Both stay in force.
    #[must_use]
    pub fn over(mut self, configured: &Self) -> Self {
        let beneath = self.configured.take().map_or_else(|| configured.clone(), |own| own.over(configured));
        Self { configured: Some(Box::new(beneath)), ..self }
    }

    /// The same options with `allow_unsigned` off in every layer.
    #[must_use]
    pub fn without_allow_unsigned(&self) -> Self {
        let configured = self.configured.as_ref().map(|beneath| Box::new(beneath.without_allow_unsigned()));
        Self { allow_unsigned: false, configured, ..self.clone() }
    }

    /// Whether these options, or those beneath them, name a signer or a policy.
    pub fn names_a_signer(&self) -> bool {
        self.layers().any(|layer| {
            !layer.keys.is_empty()
                || !layer.inline_keys.is_empty()
                || !layer.all_identities().is_empty()
                || !layer.certificate_authorities.is_empty()
                || layer.trust_policy.is_some()
        })
    }

    /// These options, then those beneath them.
    pub fn layers(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |layer| layer.configured.as_deref())
    }

    pub(crate) fn all_identities(&self) -> Vec<IdentityOptions> {
        let single = IdentityOptions {
            identity: self.certificate_identity.clone(),
            identity_regexp: self.certificate_identity_regexp.clone(),
            issuer: self.certificate_oidc_issuer.clone(),
            issuer_regexp: self.certificate_oidc_issuer_regexp.clone(),
            github_workflow_repository: self.certificate_github_workflow_repository.clone(),
            github_workflow_ref: self.certificate_github_workflow_ref.clone(),
            github_workflow_sha: self.certificate_github_workflow_sha.clone(),
            github_workflow_trigger: self.certificate_github_workflow_trigger.clone(),
        };
        let mut all = self.identities.clone();
        if single != IdentityOptions::default() {
            all.insert(0, single);
        }
        all
    }
}
