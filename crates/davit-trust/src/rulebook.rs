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
use crate::policy::Policy;
use crate::rule::{Anchor, Conditions, Rule, Trusted};
use crate::{NoRule, TrustOptions};

pub struct Rulebook {
    pub client: Client,
    /// They hold for every signature, under whichever rule.
    pub conditions: Vec<Conditions>,
    /// Those that apply to every name.
    rules: Vec<Rule>,
    policies: Vec<Policy>,
    allow_unsigned: bool,
    /// Whether that came from a flag, which deserves a word when it has no effect.
    asked_unsigned: bool,
    signed_only: bool,
}

impl Rulebook {
    pub fn new(options: &TrustOptions, client: Client, root: &StateDir) -> Result<Self> {
        let tuf_url = options.layers().find_map(|layer| layer.tuf_url.as_deref());
        let tuf_root = options.layers().find_map(|layer| layer.tuf_root.as_deref());
        let tuf = Arc::new(Tuf::new(client.clone(), root, tuf_url, tuf_root)?);
        let rekor = options.layers().find_map(|layer| layer.rekor_url.as_deref()).map(secure_url).transpose()?;
        let any_root = options.layers().find_map(|layer| layer.trusted_root.as_deref());
        let (mut rules, mut policies, mut conditions) = (Vec::new(), Vec::new(), Vec::new());
        for (depth, layer) in options.layers().enumerate() {
            // A trusted root that stands beside a signer is the one for that signer, whatever a flag says.
            let sigstore = |own: Option<&Path>| {
                let file = own.or(layer.trusted_root.as_deref()).or(any_root);
                Sigstore::new(client.clone(), file, tuf.clone(), rekor.clone()).map(Arc::new)
            };
            let signers = signers(layer, &sigstore(None)?)?;
            if !signers.is_empty() {
                let origin =
                    layer.origin.unwrap_or(if depth == 0 { "the command" } else { "the config file" }).to_owned();
                rules.push(Rule { origin, signers, needed: 1, conditions: Conditions::default() });
            }
            policies.extend(layer.trust_policy.as_deref().map(|path| Policy::read(path, sigstore)).transpose()?);
            conditions.push(Conditions { max_age: layer.max_age, annotations: layer.annotations.clone() });
        }
        let allow_unsigned = options.layers().any(|layer| layer.allow_unsigned);
        let (asked_unsigned, signed_only) = (options.allow_unsigned, options.layers().any(|layer| layer.signed_only));
        Ok(Self { client, conditions, rules, policies, allow_unsigned, asked_unsigned, signed_only })
    }

    pub fn covers(&self, name: &str) -> bool {
        !self.rules.is_empty() || self.policies.iter().any(|policy| !matches!(policy.rule_for(name), Ok(None)))
    }

    /// The rules that `name` must meet, all of them. None means that it may pass unsigned. `what` is for messages.
    pub fn rules_for(&self, name: &str, what: &dyn Display, no_rule: NoRule) -> Result<Vec<&Rule>> {
        let mut rules: Vec<&Rule> = self.rules.iter().collect();
        for policy in &self.policies {
            rules.extend(policy.rule_for(name).map_err(|error| error.or_reason("verification_failed"))?);
        }
        if self.signed_only && rules.iter().all(|rule| rule.needed == 0) {
            return Err(Error::verification(format!("no trust rule names a signer for {what}, and it needs one"))
                .hint("name its signer with --key, --certificate-identity or --trust-policy"));
        }
        if rules.is_empty() && no_rule == NoRule::Refuse && !self.allow_unsigned {
            return Err(Error::verification(format!("no trust rule covers {what}, so no signature can be checked"))
                .hint("name its signer with --key, --certificate-identity, --ca or --trust-policy, or pass --allow-unsigned")
                .or_reason("verification_failed"));
        }
        rules.retain(|rule| rule.needed > 0);
        if let Some(rule) = rules.first().filter(|_| self.asked_unsigned) {
            tracing::warn!("--allow-unsigned has no effect: {} requires a signature on {what}", rule.origin);
        }
        Ok(rules)
    }
}

fn signers(options: &TrustOptions, sigstore: &Arc<Sigstore>) -> Result<Vec<Trusted>> {
    let log = options.trusted_root.as_ref().map(|_| sigstore.clone());
    let keys = options.keys.iter().map(|location| Ok(Anchor::Keys(KeySet::open(location)?, log.clone())));
    let identities = options.all_identities();
    let identities = identities.iter().map(|one| Ok(Anchor::Identity(Identity::new(one)?, sigstore.clone())));
    let authorities = options.certificate_authorities.iter().map(|path| Authority::read(path).map(Anchor::Authority));
    keys.chain(identities).chain(authorities).map(|anchor| anchor.map(Trusted::from)).collect()
}
