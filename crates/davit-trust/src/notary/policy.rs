//! notation's own `trustpolicy.json`, with its trust store in `truststore/x509/<type>/<name>/` beside it.

use std::collections::HashSet;
use std::path::Path;

use davit_base::text::{self, Syntax};
use davit_base::{Error, ErrorKind, Pattern, Result};
use davit_oci::{Location, Reference};
use davit_store::{durable, files};
use serde::Deserialize;

use super::authority::{Action, Actions, Authority};
use crate::name;
use crate::policy::{Policy, Unmatched};
use crate::rule::{Anchor, Conditions, Rule};
use crate::x509::{Certificate, Subject};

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

pub fn parse(content: &str, path: &Path) -> Result<Policy> {
    let document: Document = text::parse_json(content, path.display())?;
    let place = |key: &[&str]| Syntax::Json.place(content, path.display(), key);
    if document.version != "1.0" {
        return Err(Error::usage(format!("davit reads 1.0, not {}", document.version)).context(place(&["version"])));
    }
    let (mut rules, mut scopes) = (Vec::new(), HashSet::new());
    for (at, statement) in document.trust_policies.into_iter().enumerate() {
        let origin = format!("the policy `{}` of {}", statement.name, path.display());
        let placed = |error: Error| error.context(place(&["trustPolicies", &at.to_string()]));
        let patterns = statement.patterns().map_err(placed)?;
        if let Some(twice) = patterns.iter().find(|pattern| !scopes.insert(pattern.to_string())) {
            return Err(placed(Error::usage(format!("registryScopes: {twice} has a policy already"))));
        }
        let authority = statement.authority(durable::parent(path)).map_err(placed)?;
        let signers: Vec<_> = authority.map(|authority| Anchor::Authority(authority).into()).into_iter().collect();
        rules.push((patterns, Rule { origin, needed: signers.len(), signers, conditions: Conditions::default() }));
    }
    // An exact scope wins over the global one, wherever that stands.
    rules.sort_by_key(|(patterns, _)| patterns[0].as_str() == "*");
    Ok(Policy { path: path.to_owned(), rules, unmatched: Unmatched::Refuse })
}

impl Statement {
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

    /// None for the level `skip`.
    fn authority(self, base: &Path) -> Result<Option<Authority>> {
        let Verification { level, overrides, verify_timestamp } = self.signature_verification;
        let (stores, identities) = (self.trust_stores.unwrap_or_default(), self.trusted_identities.unwrap_or_default());
        match (level, stores.is_empty(), identities.is_empty()) {
            (Level::Skip, true, true) if overrides.is_none() => return Ok(None),
            (Level::Skip, ..) => return Err(Error::usage("the level skip takes no stores, identities or override")),
            (_, false, false) => {}
            _ => return Err(Error::usage("trustStores and trustedIdentities must not be empty")),
        }
        let mut authority = Authority {
            name: stores.join(" "),
            timestamp_after_expiry: verify_timestamp == Some(VerifyTimestamp::AfterCertExpiry),
            subjects: if identities == ["*"] {
                Ok(Vec::new())
            } else {
                identities.iter().map(|one| subject(one)).collect()
            }?,
            actions: actions(level, &overrides.unwrap_or_default())?,
            ..Authority::default()
        };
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
    let unless = |logged: bool| if logged { Action::Log } else { Action::Enforce };
    let lesser = unless(level != Level::Strict);
    let actions = Actions {
        authenticity: overrides.authenticity.unwrap_or(unless(level == Level::Audit)),
        expiry: overrides.expiry.unwrap_or(lesser),
        signing_time: overrides.authentic_timestamp.unwrap_or(lesser),
        revocation: overrides.revocation.unwrap_or(lesser),
    };
    match [actions.authenticity, actions.expiry, actions.signing_time].contains(&Action::Skip) {
        true => Err(Error::usage("override: only revocation can be skipped")),
        false => Ok(actions),
    }
}

fn subject(identity: &str) -> Result<Subject> {
    let Some(text) = identity.strip_prefix("x509.subject:") else {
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
