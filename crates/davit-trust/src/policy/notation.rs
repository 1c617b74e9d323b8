//! notation's own `trustpolicy.json`, with its trust store in `truststore/x509/<type>/<name>/` beside it.

use std::collections::HashSet;
use std::path::Path;

use davit_base::text::{self, Syntax};
use davit_base::{Error, ErrorKind, Pattern, Result};
use davit_oci::{Location, Reference};
use davit_store::{durable, files};
use serde::Deserialize;

use super::{Policy, ScopedRule, Unmatched};
use crate::name;
use crate::notary::{Action, Actions, Authority};
use crate::rule::{Anchor, Rule};
use crate::x509::{Certificate, Subject};

const SUBJECT_PREFIX: &str = "x509.subject:";

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Document {
    version: String,
    trust_policies: Vec<Statement>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Statement {
    name: String,
    registry_scopes: Vec<String>,
    signature_verification: Verification,
    trust_stores: Option<Vec<String>>,
    trusted_identities: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Verification {
    level: Level,
    #[serde(rename = "override")]
    overrides: Option<Overrides>,
    verify_timestamp: Option<VerifyTimestamp>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Strict,
    Permissive,
    Audit,
    Skip,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Overrides {
    authenticity: Option<Action>,
    authentic_timestamp: Option<Action>,
    expiry: Option<Action>,
    revocation: Option<Action>,
}

#[derive(PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
enum VerifyTimestamp {
    Always,
    AfterCertExpiry,
}

pub(super) fn parse(content: &str, path: &Path) -> Result<Policy> {
    let document: Document = text::parse_json(content, path.display())?;
    let position = |key: &[&str]| Syntax::Json.place(content, path.display(), key);
    if document.version != "1.0" {
        return Err(Error::usage(format!("davit reads 1.0, not {}", document.version)).context(position(&["version"])));
    }

    let mut rules = Vec::new();
    let mut scopes = HashSet::new();
    for (index, statement) in document.trust_policies.into_iter().enumerate() {
        let scoped = statement.build(path, &mut scopes);
        rules.push(scoped.map_err(|error| error.context(position(&["trustPolicies", &index.to_string()])))?);
    }

    // An exact scope wins over the global one, wherever that stands.
    rules.sort_by_key(|scoped| scoped.repositories[0].as_str() == "*");
    Ok(Policy { path: path.to_owned(), rules, unmatched: Unmatched::Refuse })
}

impl Statement {
    /// `scopes` are those of the statements before this one, which adds its own.
    fn build(mut self, path: &Path, scopes: &mut HashSet<String>) -> Result<ScopedRule> {
        let repositories = self.patterns()?;
        if let Some(repeated) = repositories.iter().find(|pattern| !scopes.insert(pattern.to_string())) {
            return Err(Error::usage(format!("registryScopes: {repeated} has a policy already")));
        }

        let origin = format!("the policy `{}` of {}", self.name, path.display());
        if let Some(refusal) = self.drop_plugin_identities(&origin) {
            return Ok(ScopedRule { repositories, rule: Err(refusal) });
        }
        let signers = match self.authority(durable::parent(path))? {
            Some(authority) => vec![Anchor::Authority(authority).into()],
            None => Vec::new(),
        };
        Ok(ScopedRule { repositories, rule: Ok(Rule::any_of(origin, signers)) })
    }

    /// Leaves out the identities that only a plugin can check, such as an AWS Signer profile. If no other is left,
    /// returns the refusal for this statement's scopes.
    fn drop_plugin_identities(&mut self, origin: &str) -> Option<Error> {
        if self.signature_verification.level == Level::Skip {
            return None;
        }
        let identities = self.trusted_identities.as_mut().filter(|all| !all.iter().any(|one| one == "*"))?;
        let needs_plugin = |identity: &mut String| identity.contains(':') && !identity.starts_with("x509.");
        let dropped: Vec<String> = identities.extract_if(.., needs_plugin).collect();
        if dropped.is_empty() || !identities.is_empty() {
            return None;
        }
        let message = format!("{origin} trusts only `{}`, which davit cannot check", dropped.join("`, `"));
        Some(Error::verification(message).hint("davit runs no verification plugins; name an x509.subject instead"))
    }

    fn patterns(&self) -> Result<Vec<Pattern>> {
        let exact = |scope: &String| match scope.parse() {
            Ok(Reference { location: ref location @ Location::Registry { .. }, tag: None, digest: None })
                if scope.contains('/') =>
            {
                Ok(Pattern::new(name::repository(location)))
            }
            _ => Err(Error::usage(format!("registryScopes: `{scope}` is not a whole repository name, or a lone *"))),
        };
        match self.registry_scopes.as_slice() {
            [] => Err(Error::usage("registryScopes: the list is empty")),
            [all] if all == "*" && self.signature_verification.level == Level::Skip => {
                Err(Error::usage("the level skip cannot apply to every repository"))
            }
            [all] if all == "*" => Ok(vec![Pattern::new("*")]),
            scopes => scopes.iter().map(exact).collect(),
        }
    }

    /// `None` for the level `skip`.
    fn authority(self, base: &Path) -> Result<Option<Authority>> {
        let Verification { level, overrides, verify_timestamp } = self.signature_verification;
        let stores = self.trust_stores.unwrap_or_default();
        let identities = self.trusted_identities.unwrap_or_default();
        if level == Level::Skip {
            if !stores.is_empty() || !identities.is_empty() || overrides.is_some() {
                return Err(Error::usage("the level skip takes no stores, identities or override"));
            }
            return Ok(None);
        }
        if stores.is_empty() || identities.is_empty() {
            return Err(Error::usage("trustStores and trustedIdentities must not be empty"));
        }

        let mut authority = Authority {
            name: stores.join(" "),
            timestamp_after_expiry: verify_timestamp == Some(VerifyTimestamp::AfterCertExpiry),
            ..Authority::default()
        };
        if identities != ["*"] {
            authority.subjects = identities.iter().map(|identity| subject(identity)).collect::<Result<_>>()?;
        }
        authority.actions = actions(level, &overrides.unwrap_or_default())?;

        for store in &stores {
            let (kind, name) = store.split_once(':').unwrap_or_default();
            let is_name = !name.trim_matches('.').is_empty() && !name.contains(['/', '\\']);
            let list = match kind {
                "ca" if is_name => &mut authority.roots,
                "signingAuthority" if is_name => &mut authority.signing_services,
                "tsa" if is_name => &mut authority.timestamp_roots,
                _ => {
                    return Err(Error::usage(format!(
                        "trustStores: `{store}` is not ca:, signingAuthority: or tsa:NAME"
                    )));
                }
            };
            list.extend(read_store(&base.join("truststore/x509").join(kind).join(name))?);
        }
        Ok(Some(authority))
    }
}

fn actions(level: Level, overrides: &Overrides) -> Result<Actions> {
    let authenticity = if level == Level::Audit { Action::Log } else { Action::Enforce };
    let others = if level == Level::Strict { Action::Enforce } else { Action::Log };
    let actions = Actions {
        authenticity: overrides.authenticity.unwrap_or(authenticity),
        expiry: overrides.expiry.unwrap_or(others),
        signing_time: overrides.authentic_timestamp.unwrap_or(others),
        revocation: overrides.revocation.unwrap_or(others),
    };
    if [actions.authenticity, actions.expiry, actions.signing_time].contains(&Action::Skip) {
        return Err(Error::usage("override: only revocation can be skipped"));
    }
    Ok(actions)
}

fn subject(identity: &str) -> Result<Subject> {
    let Some(text) = identity.strip_prefix(SUBJECT_PREFIX) else {
        return Err(Error::usage(format!("trustedIdentities: davit cannot check `{identity}`"))
            .hint("write a lone *, or x509.subject: C=…, ST=…, O=…; davit runs no verification plugins"));
    };
    let subject: Subject = text.parse()?;
    match ["C", "ST", "O"].into_iter().find(|name| !subject.has(name)) {
        Some(name) => Err(Error::usage(format!("trustedIdentities: `{identity}` lacks {name}"))),
        None => Ok(subject),
    }
}

fn read_store(folder: &Path) -> Result<Vec<Certificate>> {
    let paths = files::list(folder).map_err(|error| error.with_kind(ErrorKind::Usage))?;
    if let Some(link) = paths.iter().map(AsRef::as_ref).chain([folder]).find(|path| path.is_symlink()) {
        return Err(Error::usage(format!("{} is a symbolic link, which a trust store must not have", link.display())));
    }
    if paths.is_empty() {
        return Err(Error::usage(format!("the trust store {} is missing or empty", folder.display()))
            .hint("keep the folder truststore beside the policy, as notation does"));
    }
    Ok(paths.iter().map(|path| Certificate::read_all(path)).collect::<Result<Vec<_>>>()?.concat())
}
