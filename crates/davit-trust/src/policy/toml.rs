//! davit's own form of a trust policy, in TOML.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::text::{self, Syntax};
use davit_base::{Error, Pattern, Result, units::HumanDuration};
use davit_oci::Annotations;
use davit_store::durable;
use serde::Deserialize;

use super::{Policy, ScopedRule, Unmatched};
use crate::key::KeySet;
use crate::keyless::{Identity, IdentityOptions, Sigstore};
use crate::name;
use crate::notary::{Action, Authority};
use crate::rule::{Anchor, Conditions, Rule, SignedName, TrustedSigner};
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
    #[serde(default)]
    allow_unsigned: bool,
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
    key: Option<String>,
    identity: Option<String>,
    identity_regexp: Option<String>,
    issuer: Option<String>,
    issuer_regexp: Option<String>,
    github_workflow_repository: Option<String>,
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

        let conditions = Conditions { max_age: self.max_age, annotations: self.annotations.clone() };
        let needed = self.needed(&conditions, context)?;

        let signed_name = self.signed_name.unwrap_or(SignedName::Required(false));
        let mut signers = Vec::new();
        for (index, table) in self.signers.into_iter().enumerate() {
            let signer = table.build(&signed_name, context);
            signers.push(signer.map_err(|error| context.in_item("signers", index, error))?);
        }
        Ok(ScopedRule { repositories: self.repositories, rule: Rule { origin, signers, needed, conditions } })
    }

    /// How many distinct signers the rule asks for.
    fn needed(&self, conditions: &Conditions, context: &Context<'_>) -> Result<usize> {
        let listed = self.signers.len();
        if self.allow_unsigned {
            if listed > 0 || self.require.is_some() || self.signed_name.is_some() || !conditions.is_empty() {
                return Err(context.mistake("allow_unsigned", "it cannot stand beside signers or conditions"));
            }
            return Ok(0);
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

impl SignerTable {
    /// `signed_name` is the rule's, which the signer's own replaces.
    fn build(self, signed_name: &SignedName, context: &Context<'_>) -> Result<TrustedSigner> {
        let anchor = self.anchor(context)?;
        let name = self.name.unwrap_or_else(|| anchor.describe());
        Ok(TrustedSigner { name, anchor, signed_name: self.signed_name.unwrap_or_else(|| signed_name.clone()) })
    }

    fn anchor(&self, context: &Context<'_>) -> Result<Anchor> {
        if self.ca.is_none() && (self.subject.is_some() || self.timestamp_ca.is_some() || self.revocation.is_some()) {
            return Err(Error::usage("subject, timestamp_ca and revocation go with ca"));
        }

        match (&self.key, self.identity(), &self.ca) {
            (Some(key), None, None) => {
                Ok(Anchor::Keys { keys: KeySet::open(&KeySet::resolve(context.folder, key))?, file_log: None })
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
