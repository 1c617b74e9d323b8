//! davit's own form of a trust policy, in TOML.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::text::{self, Syntax};
use davit_base::{Error, Pattern, Result, units::HumanDuration};
use davit_oci::Annotations;
use davit_store::durable;
use serde::Deserialize;

use super::{Policy, ScopedRule, Unmatched};
use crate::attestation::{FieldCondition, PredicateType};
use crate::key::KeySet;
use crate::keyless::{Identity, IdentityOptions, Sigstore};
use crate::name;
use crate::notary::{Action, Authority};
use crate::rule::{Anchor, AttestationRule, Conditions, Rule, SignedName, TrustedSigner};
use crate::sidecar::Sidecar;
use crate::x509::Certificate;

const VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PolicyFile {
    version: Option<u32>,
    #[serde(default)]
    unmatched: Unmatched,
    trusted_root: Option<PathBuf>,
    #[serde(default)]
    rule: Vec<RuleTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleTable {
    repositories: Vec<Pattern>,
    #[serde(default)]
    signers: Vec<SignerTable>,
    require: Option<Require>,
    max_age: Option<HumanDuration>,
    signed_name: Option<SignedName>,
    #[serde(default)]
    annotations: Annotations,
    require_log: Option<bool>,
    #[serde(default)]
    require_lock: bool,
    #[serde(default)]
    require_policy: bool,
    #[serde(default)]
    attestations: Vec<AttestationTable>,
    #[serde(default)]
    attestation_suffices: bool,
    #[serde(default)]
    allow_unsigned: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AttestationTable {
    #[serde(rename = "type")]
    predicate_type: PredicateType,
    #[serde(default)]
    signers: Vec<SignerTable>,
    builder: Option<String>,
    source_repository: Option<String>,
    source_ref: Option<String>,
    #[serde(default)]
    fields: Annotations,
    max_age: Option<HumanDuration>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected \"any\", \"all\" or a number")]
enum Require {
    Quantifier(Quantifier),
    Count(usize),
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Quantifier {
    Any,
    All,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SignerTable {
    name: Option<String>,
    signed_name: Option<SignedName>,
    require_log: Option<bool>,
    key: Option<String>,
    identity: Option<String>,
    identity_regexp: Option<String>,
    issuer: Option<String>,
    issuer_regexp: Option<String>,
    github_workflow_repository: Option<String>,
    github_workflow_ref: Option<String>,
    github_workflow_sha: Option<String>,
    github_workflow_trigger: Option<String>,
    ca: Option<PathBuf>,
    subject: Option<String>,
    timestamp_ca: Option<PathBuf>,
    revocation: Option<Action>,
}

pub(super) fn parse(
    content: &str,
    path: &Path,
    sigstore: impl FnOnce(Option<&Path>) -> Result<Arc<Sigstore>>,
) -> Result<Policy> {
    let file: PolicyFile = text::parse_toml(content, path.display())?;
    let position = |key: &[&str]| Syntax::Toml.place(content, path.display(), key);
    if let Some(version) = file.version.filter(|version| *version != VERSION) {
        let message = format!("this davit reads version {VERSION}, not {version}");
        return Err(Error::usage(message).context(position(&["version"])));
    }

    let folder = durable::parent(path);
    let sigstore = sigstore(file.trusted_root.map(|root| folder.join(root)).as_deref())?;
    let mut rules = Vec::new();
    for (index, table) in file.rule.into_iter().enumerate() {
        let origin = format!("rule {} of {}", index + 1, path.display());
        let position = |key: &[&str]| position(&[&["rule", index.to_string().as_str()], key].concat());
        rules.push(table.build(origin, &Context { folder, sigstore: &sigstore, position: &position })?);
    }
    Ok(Policy { path: path.to_owned(), rules, unmatched: file.unmatched })
}

/// What a rule's table needs from the file around it.
struct Context<'a> {
    /// Where relative paths start.
    folder: &'a Path,
    sigstore: &'a Arc<Sigstore>,
    /// Says where in the file a key of the rule stands.
    position: &'a dyn Fn(&[&str]) -> String,
}

impl Context<'_> {
    fn mistake(&self, key: &str, message: &str) -> Error {
        Error::usage(message).context((self.position)(&[key]))
    }

    /// Says that `error` is about an item of the list at `key`.
    fn in_item(&self, key: &str, index: usize, error: Error) -> Error {
        error.context((self.position)(&[key, &index.to_string()]))
    }
}

impl RuleTable {
    fn build(self, origin: String, context: &Context<'_>) -> Result<ScopedRule> {
        if self.repositories.is_empty() {
            return Err(context.mistake("repositories", "the list is empty"));
        }
        for (index, pattern) in self.repositories.iter().enumerate() {
            name::check_pattern(pattern).map_err(|error| context.in_item("repositories", index, error))?;
        }

        let needed = self.needed(context)?;
        let sidecars = Sidecar::selected(self.require_lock, self.require_policy);
        let conditions = Conditions { max_age: self.max_age, annotations: self.annotations, require_log: false };
        let defaults = SignerDefaults {
            signed_name: self.signed_name.unwrap_or(SignedName::Required(false)),
            require_log: self.require_log,
        };

        let mut signers = Vec::new();
        for (index, table) in self.signers.into_iter().enumerate() {
            signers.push(table.build(&defaults, context).map_err(|error| context.in_item("signers", index, error))?);
        }
        let mut attestations = Vec::new();
        for (index, table) in self.attestations.into_iter().enumerate() {
            let attestation = table.build(&defaults, context);
            attestations.push(attestation.map_err(|error| context.in_item("attestations", index, error))?);
        }

        let rule = Rule {
            origin,
            signers,
            needed,
            conditions: conditions.with_default_age(&sidecars)?,
            attestations,
            attestation_suffices: self.attestation_suffices,
            sidecars,
        };
        Ok(ScopedRule { repositories: self.repositories, rule: Ok(rule) })
    }

    fn asks_for_anything(&self) -> bool {
        let of_signers = !self.signers.is_empty() || self.require.is_some() || self.require_log.is_some();
        let of_signatures = self.signed_name.is_some() || self.max_age.is_some() || !self.annotations.is_empty();
        let attached = self.require_lock || self.require_policy || !self.attestations.is_empty();
        of_signers || of_signatures || attached || self.attestation_suffices
    }

    /// How many distinct ones of its own signers the rule asks for.
    fn needed(&self, context: &Context<'_>) -> Result<usize> {
        if self.allow_unsigned {
            if self.asks_for_anything() {
                return Err(context.mistake("allow_unsigned", "it cannot stand beside signers or conditions"));
            }
            return Ok(0);
        }
        if self.attestation_suffices && self.attestations.is_empty() {
            return Err(context.mistake("attestation_suffices", "it needs at least one entry in attestations"));
        }

        let listed = self.signers.len();
        let attestations_have_signers = self.attestations.iter().all(|table| !table.signers.is_empty());
        if self.attestation_suffices && attestations_have_signers {
            let signs_sidecars = self.require_lock || self.require_policy;
            if listed == 0 && self.require.is_none() {
                return Ok(0);
            }
            if !signs_sidecars {
                let message = "each attestation has its own signers, so the rule's signers and require are unused";
                return Err(context.mistake("attestation_suffices", message));
            }
        }
        if listed == 0 {
            return Err(context.mistake("signers", "name at least one, or set allow_unsigned = true"));
        }

        match self.require {
            None | Some(Require::Quantifier(Quantifier::Any)) => Ok(1),
            Some(Require::Quantifier(Quantifier::All)) => Ok(listed),
            Some(Require::Count(needed)) if (1..=listed).contains(&needed) => Ok(needed),
            Some(Require::Count(_)) => {
                Err(context.mistake("require", &format!("the number must be from 1 to {listed}, the signers listed")))
            }
        }
    }
}

impl AttestationTable {
    fn build(self, defaults: &SignerDefaults, context: &Context<'_>) -> Result<AttestationRule> {
        let mut fields = Vec::new();
        let named =
            [("builder", self.builder), ("source_repository", self.source_repository), ("source_ref", self.source_ref)];
        for (field, pattern) in named {
            if let Some(pattern) = pattern {
                fields.push(FieldCondition::new(field, &pattern)?);
            }
        }
        for (field, pattern) in &self.fields {
            fields.push(FieldCondition::new(field, pattern)?);
        }

        if self.signers.iter().any(|signer| signer.ca.is_some()) {
            return Err(Error::usage("an attestation is signed by a key or an identity, not beneath a ca"));
        }
        Ok(AttestationRule {
            predicate_type: self.predicate_type,
            signers: self.signers.into_iter().map(|signer| signer.build(defaults, context)).collect::<Result<_>>()?,
            fields,
            conditions: Conditions { max_age: self.max_age, ..Conditions::default() },
            keep_statement: false,
        })
    }
}

/// The rule's settings that a signer's own replace.
struct SignerDefaults {
    signed_name: SignedName,
    require_log: Option<bool>,
}

impl SignerTable {
    fn build(self, defaults: &SignerDefaults, context: &Context<'_>) -> Result<TrustedSigner> {
        let anchor = self.anchor(context)?;
        Ok(TrustedSigner {
            name: self.name.unwrap_or_else(|| anchor.describe()),
            anchor,
            signed_name: self.signed_name.unwrap_or_else(|| defaults.signed_name.clone()),
            require_log: self.require_log.or(defaults.require_log),
        })
    }

    fn anchor(&self, context: &Context<'_>) -> Result<Anchor> {
        if self.ca.is_none() && (self.subject.is_some() || self.timestamp_ca.is_some() || self.revocation.is_some()) {
            return Err(Error::usage("subject, timestamp_ca and revocation go with ca"));
        }

        match (&self.key, self.identity(), &self.ca) {
            (Some(key), None, None) => {
                let keys = KeySet::open(&KeySet::resolve(context.folder, key))?;
                Ok(Anchor::Keys { keys, sigstore: context.sigstore.clone(), logs_files: false })
            }
            (None, Some(identity), None) => {
                Ok(Anchor::Identity { identity: Identity::new(&identity)?, sigstore: context.sigstore.clone() })
            }
            (None, None, Some(ca)) => self.authority(ca, context.folder).map(Anchor::Authority),
            _ => Err(Error::usage("a signer is exactly one of a key, an identity with its issuer, or a ca")),
        }
    }

    fn identity(&self) -> Option<IdentityOptions> {
        let options = IdentityOptions {
            identity: self.identity.clone(),
            identity_regexp: self.identity_regexp.clone(),
            issuer: self.issuer.clone(),
            issuer_regexp: self.issuer_regexp.clone(),
            github_workflow_repository: self.github_workflow_repository.clone(),
            github_workflow_ref: self.github_workflow_ref.clone(),
            github_workflow_sha: self.github_workflow_sha.clone(),
            github_workflow_trigger: self.github_workflow_trigger.clone(),
        };
        (options != IdentityOptions::default()).then_some(options)
    }

    fn authority(&self, ca: &Path, folder: &Path) -> Result<Authority> {
        let mut authority = Authority::read(&folder.join(ca))?;
        if let Some(path) = &self.timestamp_ca {
            authority.timestamp_roots = Certificate::read_all(&folder.join(path))?;
        }
        if let Some(subject) = &self.subject {
            authority.subjects.push(subject.parse()?);
        }
        authority.timestamp_after_expiry = true;
        authority.actions.revocation = self.revocation.unwrap_or_default();
        Ok(authority)
    }
}
