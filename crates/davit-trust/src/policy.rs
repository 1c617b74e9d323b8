//! The trust policy: a TOML file of rules by repository pattern. The first rule that matches applies.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::text::{self, Syntax};
use davit_base::{Error, Pattern, Result, units::HumanDuration};
use davit_oci::Annotations;
use davit_store::durable;
use serde::Deserialize;

use crate::key::KeySet;
use crate::keyless::{Identity, IdentityOptions, Sigstore};
use crate::name;
use crate::notary::{self, Action, Authority};
use crate::options::anchored_key;
use crate::rule::{Anchor, Conditions, Rule, SignedName, Trusted};
use crate::x509::Certificate;

const VERSION: u32 = 1;

pub struct Policy {
    pub path: PathBuf,
    pub rules: Vec<(Vec<Pattern>, Rule)>,
    pub unmatched: Unmatched,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Unmatched {
    #[default]
    Refuse,
    /// As if there were no policy.
    Ignore,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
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
    Word(Word),
    Count(usize),
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Word {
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

impl Policy {
    /// `sigstore` gives the instance for the policy's own trusted root, if it names one.
    pub fn read(path: &Path, sigstore: impl FnOnce(Option<&Path>) -> Result<Arc<Sigstore>>) -> Result<Self> {
        let (content, base) = (text::read(path)?, durable::parent(path));
        if content.trim_start().starts_with('{') || path.extension().is_some_and(|ending| ending == "json") {
            return notary::policy::parse(&content, path);
        }
        let file: File = text::parse_toml(&content, path.display())?;
        let place = |key: &[&str]| Syntax::Toml.place(&content, path.display(), key);
        if let Some(version) = file.version.filter(|version| *version != VERSION) {
            let message = format!("this davit reads version {VERSION}, not {version}");
            return Err(Error::usage(message).context(place(&["version"])));
        }
        let sigstore = sigstore(file.trusted_root.map(|root| base.join(root)).as_deref())?;
        let rules = file.rule.into_iter().enumerate().map(|(at, table)| {
            let origin = format!("rule {} of {}", at + 1, path.display());
            table.build(origin, base, &sigstore, |key| place(&[&["rule", at.to_string().as_str()], key].concat()))
        });
        Ok(Self { path: path.to_owned(), rules: rules.collect::<Result<_>>()?, unmatched: file.unmatched })
    }

    /// The rule for `name`; none if the policy has nothing to say, and an error if it refuses.
    pub fn rule_for(&self, name: &str) -> Result<Option<&Rule>> {
        match self.rules.iter().find(|(patterns, _)| patterns.iter().any(|pattern| pattern.matches(name))) {
            None if self.unmatched == Unmatched::Refuse => {
                Err(Error::verification(format!("the policy {} has no rule for {name}", self.path.display()))
                    .hint("add a rule for it to the policy; no flag overrides a policy"))
            }
            found => Ok(found.map(|(_, rule)| rule)),
        }
    }
}

impl RuleTable {
    /// `place` says where in the file a key of this rule stands.
    fn build(
        self,
        origin: String,
        base: &Path,
        sigstore: &Arc<Sigstore>,
        place: impl Fn(&[&str]) -> String,
    ) -> Result<(Vec<Pattern>, Rule)> {
        let mistake = |key: &str, message: &str| Err(Error::usage(message).context(place(&[key])));
        if self.repositories.is_empty() {
            return mistake("repositories", "the list is empty");
        }
        for (at, pattern) in self.repositories.iter().enumerate() {
            name::check_pattern(pattern).map_err(|error| error.context(place(&["repositories", &at.to_string()])))?;
        }
        let conditions = Conditions { max_age: self.max_age, annotations: self.annotations };
        let count = self.signers.len();
        let demands = count > 0 || self.require.is_some() || self.signed_name.is_some() || !conditions.is_empty();
        let needed = match (self.allow_unsigned, self.require) {
            (true, _) if demands => return mistake("allow_unsigned", "it cannot stand beside signers or conditions"),
            (true, _) => 0,
            _ if count == 0 => return mistake("signers", "name at least one, or set allow_unsigned = true"),
            (_, None | Some(Require::Word(Word::Any))) => 1,
            (_, Some(Require::Word(Word::All))) => count,
            (_, Some(Require::Count(needed))) if (1..=count).contains(&needed) => needed,
            _ => return mistake("require", &format!("the number must be from 1 to {count}, the signers listed")),
        };
        let signed_name = self.signed_name.unwrap_or(SignedName::Required(false));
        let signers = self.signers.into_iter().enumerate().map(|(at, signer)| {
            signer
                .build(&signed_name, base, sigstore)
                .map_err(|error| error.context(place(&["signers", &at.to_string()])))
        });
        Ok((self.repositories, Rule { origin, signers: signers.collect::<Result<_>>()?, needed, conditions }))
    }
}

impl SignerTable {
    fn build(self, signed_name: &SignedName, base: &Path, sigstore: &Arc<Sigstore>) -> Result<Trusted> {
        let Self { identity, identity_regexp, issuer, issuer_regexp, github_workflow_repository, .. } = self;
        let identity = IdentityOptions { identity, identity_regexp, issuer, issuer_regexp, github_workflow_repository };
        if self.ca.is_none() && (self.subject.is_some() || self.timestamp_ca.is_some() || self.revocation.is_some()) {
            return Err(Error::usage("subject, timestamp_ca and revocation go with ca"));
        }
        let anchor = match (self.key, identity != IdentityOptions::default(), self.ca) {
            (None, false, Some(ca)) => {
                let mut authority = Authority::read(&base.join(ca))?;
                let timestamp_roots = self.timestamp_ca.map(|path| Certificate::read_all(&base.join(path)));
                authority.timestamp_roots = timestamp_roots.transpose()?.unwrap_or_default();
                authority.timestamp_after_expiry = true;
                authority.subjects.extend(self.subject.map(|subject| subject.parse()).transpose()?);
                authority.actions.revocation = self.revocation.unwrap_or_default();
                Anchor::Authority(authority)
            }
            (Some(key), false, None) => Anchor::Keys(KeySet::open(&anchored_key(base, &key))?, None),
            (None, true, None) => Anchor::Identity(Identity::new(&identity)?, sigstore.clone()),
            _ => return Err(Error::usage("a signer is exactly one of a key, an identity with its issuer, or a ca")),
        };
        let name = self.name.unwrap_or_else(|| anchor.describe());
        Ok(Trusted { name, anchor, signed_name: self.signed_name.unwrap_or_else(|| signed_name.clone()) })
    }
}
