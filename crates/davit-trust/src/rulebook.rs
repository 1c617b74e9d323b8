//! Every rule that the flags, the config file and their policies state, and which of them apply to a name.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use davit_base::{Error, Result};
use davit_remote::Client;
use davit_store::StateDir;

use crate::encoding::secure_url;
use crate::key::KeySet;
use crate::keyless::{Identity, Sigstore, Tuf};
use crate::notary::Authority;
use crate::options::TrustOptions;
use crate::policy::Policy;
use crate::rule::{Anchor, Conditions, Rule, TrustedSigner};

/// What to do with content that no trust rule covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRule {
    Refuse,
    /// Go on, and say on stderr that no signature was checked.
    Warn,
}

pub struct Rulebook {
    /// The conditions that hold for every signature, under whichever rule.
    pub conditions: Vec<Conditions>,
    /// The rules that apply to every name.
    rules: Vec<Rule>,
    policies: Vec<Policy>,
    allow_unsigned: bool,
    /// Whether `--allow-unsigned` was given, which deserves a warning when it has no effect.
    allow_unsigned_flag: bool,
    signed_only: bool,
}

impl Rulebook {
    pub fn new(options: &TrustOptions, client: &Client, state_dir: &StateDir) -> Result<Self> {
        let tuf_url = options.layers().find_map(|layer| layer.tuf_url.as_deref());
        let tuf_root = options.layers().find_map(|layer| layer.tuf_root.as_deref());
        let tuf = Arc::new(Tuf::new(client.clone(), state_dir, tuf_url, tuf_root)?);
        let rekor = options.layers().find_map(|layer| layer.rekor_url.as_deref()).map(secure_url).transpose()?;
        let any_trusted_root = options.layers().find_map(|layer| layer.trusted_root.as_deref());

        let mut rulebook = Self {
            conditions: Vec::new(),
            rules: Vec::new(),
            policies: Vec::new(),
            allow_unsigned: options.layers().any(|layer| layer.allow_unsigned),
            allow_unsigned_flag: options.allow_unsigned,
            signed_only: options.layers().any(|layer| layer.signed_only),
        };
        for (depth, layer) in options.layers().enumerate() {
            // A trusted root that stands beside a signer is the one for that signer, whatever a flag says.
            let sigstore = |own: Option<&Path>| {
                let file = own.or(layer.trusted_root.as_deref()).or(any_trusted_root);
                Sigstore::new(client.clone(), file, tuf.clone(), rekor.clone()).map(Arc::new)
            };

            let signers = signers(layer, &sigstore(None)?)?;
            if !signers.is_empty() {
                let default_origin = if depth == 0 { "the command" } else { "the config file" };
                let origin = layer.origin.unwrap_or(default_origin).to_owned();
                rulebook.rules.push(Rule { origin, signers, needed: 1, conditions: Conditions::default() });
            }
            if let Some(path) = &layer.trust_policy {
                rulebook.policies.push(Policy::read(path, sigstore)?);
            }
            rulebook.conditions.push(Conditions { max_age: layer.max_age, annotations: layer.annotations.clone() });
        }
        Ok(rulebook)
    }

    pub fn covers(&self, name: &str) -> bool {
        !self.rules.is_empty() || self.policies.iter().any(|policy| !matches!(policy.rule_for(name), Ok(None)))
    }

    /// The rules that `name` must meet, all of them. With none, it may pass unsigned. `content` is for messages.
    pub fn rules_for(&self, name: &str, content: &dyn Display, no_rule: NoRule) -> Result<Vec<&Rule>> {
        let mut rules: Vec<&Rule> = self.rules.iter().collect();
        for policy in &self.policies {
            rules.extend(policy.rule_for(name).map_err(|error| error.or_reason("verification_failed"))?);
        }

        if self.signed_only && rules.iter().all(|rule| rule.needed == 0) {
            return Err(Error::verification(format!("no trust rule names a signer for {content}, and it needs one"))
                .hint("name its signer with --key, --certificate-identity or --trust-policy"));
        }
        if rules.is_empty() && no_rule == NoRule::Refuse && !self.allow_unsigned {
            let hint =
                "name its signer with --key, --certificate-identity, --ca or --trust-policy, or pass --allow-unsigned";
            let message = format!("no trust rule covers {content}, so no signature can be checked");
            return Err(Error::verification(message).hint(hint).or_reason("verification_failed"));
        }

        rules.retain(|rule| rule.needed > 0);
        if self.allow_unsigned_flag
            && let Some(rule) = rules.first()
        {
            tracing::warn!("--allow-unsigned has no effect: {} requires a signature on {content}", rule.origin);
        }
        Ok(rules)
    }
}

/// The signers that one layer of options names itself.
fn signers(options: &TrustOptions, sigstore: &Arc<Sigstore>) -> Result<Vec<TrustedSigner>> {
    let mut anchors = Vec::new();
    for location in &options.keys {
        let file_log = options.trusted_root.is_some().then(|| sigstore.clone());
        anchors.push(Anchor::Keys { keys: KeySet::open(location)?, file_log });
    }
    for identity in options.all_identities() {
        anchors.push(Anchor::Identity { identity: Identity::new(&identity)?, sigstore: sigstore.clone() });
    }
    for path in &options.certificate_authorities {
        anchors.push(Anchor::Authority(Authority::read(path)?));
    }
    Ok(anchors.into_iter().map(TrustedSigner::from).collect())
}
