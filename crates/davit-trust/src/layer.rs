//! The rules of one layer of options: the flags, or the `[trust]` table of one file.

use std::path::Path;
use std::sync::Arc;

use davit_base::{Error, Id, Result};
use davit_remote::Client;
use davit_store::StateDir;

use crate::attestation::FieldCondition;
use crate::encoding::secure_url;
use crate::key::KeySet;
use crate::keyless::{Identity, Sigstore, Tuf};
use crate::notary::Authority;
use crate::options::TrustOptions;
use crate::policy::Policy;
use crate::rule::{Anchor, AttestationRule, Conditions, Rule, TrustedSigner};
use crate::sidecar::Sidecar;
use crate::time::trusts_time;

pub struct Layer {
    /// Where the layer is written, for messages.
    pub origin: &'static str,
    /// The rule of the signers that the layer names itself. It applies to every name.
    rule: Option<Rule>,
    policy: Option<Policy>,
    /// They hold for every signature, under whichever rule.
    pub conditions: Conditions,
    /// The attestations that the layer asks for without naming a signer. With signers, they are part of its rule.
    pub attestations: Vec<AttestationRule>,
    pub sidecars: Vec<Sidecar>,
}

/// Where the layers get Sigstore's roots and log from, if they do not say so themselves.
struct SigstoreDefaults<'a> {
    client: &'a Client,
    tuf: Arc<Tuf>,
    trusted_root: Option<&'a Path>,
    rekor: Option<url::Url>,
}

impl<'a> SigstoreDefaults<'a> {
    /// Takes each setting from the first of `layers` that has it.
    fn new(layers: &[&'a TrustOptions], client: &'a Client, state_dir: &StateDir) -> Result<Self> {
        let tuf_url = layers.iter().find_map(|layer| layer.tuf_url.as_deref());
        let tuf_root = layers.iter().find_map(|layer| layer.tuf_root.as_deref());
        Ok(Self {
            client,
            tuf: Arc::new(Tuf::new(client.clone(), state_dir, tuf_url, tuf_root)?),
            trusted_root: layers.iter().find_map(|layer| layer.trusted_root.as_deref()),
            rekor: layers.iter().find_map(|layer| layer.rekor_url.as_deref()).map(secure_url).transpose()?,
        })
    }

    /// A trusted root that stands beside a signer is the one for that signer, whatever a flag says.
    fn sigstore(&self, own_root: Option<&Path>) -> Result<Arc<Sigstore>> {
        let file = own_root.or(self.trusted_root);
        Sigstore::new(self.client.clone(), file, self.tuf.clone(), self.rekor.clone()).map(Arc::new)
    }
}

impl Layer {
    /// The layers of `options`, the flags first.
    pub fn all(options: &TrustOptions, client: &Client, state_dir: &StateDir) -> Result<Vec<Self>> {
        let all: Vec<&TrustOptions> = options.layers().collect();
        let defaults = SigstoreDefaults::new(&all, client, state_dir)?;

        let mut layers = Vec::new();
        for (depth, layer) in all.into_iter().enumerate() {
            let origin = layer.origin.unwrap_or(if depth == 0 { "the command" } else { "the config file" });
            layers.push(if layer.is_hosts {
                // A user's file must not choose the roots that the host's signers are checked against.
                Self::new(layer, origin, &SigstoreDefaults::new(&[options, layer], client, state_dir)?)?
            } else {
                Self::new(layer, origin, &defaults)?
            });
        }
        Ok(layers)
    }

    fn new(options: &TrustOptions, origin: &'static str, defaults: &SigstoreDefaults<'_>) -> Result<Self> {
        let sigstore = |own: Option<&Path>| defaults.sigstore(own.or(options.trusted_root.as_deref()));
        if let Some(entry) = options.allow_no_keys.iter().find(|entry| !names_one_package(entry)) {
            return Err(Error::usage(format!("allow_no_keys: `{entry}` is not one package, as AGENT/PACKAGE")));
        }
        let sidecars = Sidecar::selected(options.require_lock, options.require_policy);
        let mut layer = Self {
            origin,
            rule: None,
            policy: None,
            conditions: conditions(options, &sidecars)?,
            attestations: attestations(options)?,
            sidecars,
        };

        let signers = signers(options, &sigstore(None)?)?;
        if !signers.is_empty() {
            layer.rule = Some(Rule {
                attestations: std::mem::take(&mut layer.attestations),
                attestation_suffices: options.attestation_suffices,
                ..Rule::any_of(origin.to_owned(), signers)
            });
        }
        if let Some(path) = &options.trust_policy {
            layer.policy = Some(Policy::read(path, sigstore)?);
        }
        Ok(layer)
    }

    /// The layer's rules for `name`. An error if its policy refuses that name.
    pub fn rules_for(&self, name: &str) -> Result<Vec<&Rule>> {
        let of_policy = match &self.policy {
            Some(policy) => policy.rule_for(name)?,
            None => None,
        };
        Ok([self.rule.as_ref(), of_policy].into_iter().flatten().collect())
    }

    pub fn all_rules(&self) -> Vec<&Rule> {
        let mut rules = self.policy.as_ref().map(Policy::all_rules).unwrap_or_default();
        rules.extend(self.rule.as_ref());
        rules
    }

    /// Whether the layer asks for attestations or sidecars outside its rules.
    pub fn asks_for_more(&self) -> bool {
        !self.attestations.is_empty() || !self.sidecars.is_empty()
    }
}

fn names_one_package(entry: &str) -> bool {
    entry.split_once('/').is_some_and(|(agent, package)| agent.parse::<Id>().is_ok() && package.parse::<Id>().is_ok())
}

fn conditions(options: &TrustOptions, sidecars: &[Sidecar]) -> Result<Conditions> {
    let mut max_age = options.max_age;
    if options.max_age_is_flag && !trusts_time()? && max_age.take().is_some() {
        tracing::warn!("--max-age is not checked, because AUTONOMY_TRUST_TIME is false");
    }
    let conditions = Conditions {
        max_age,
        annotations: options.annotations.clone(),
        require_log: options.require_log == Some(true),
    };
    conditions.with_default_age(sidecars)
}

fn attestations(options: &TrustOptions) -> Result<Vec<AttestationRule>> {
    if options.require_attestations.is_empty()
        && (options.attestation_suffices || !options.attestation_fields.is_empty())
    {
        return Err(Error::usage("attestation_fields and attestation_suffices go with require_attestations")
            .hint("on the command line, add --require-attestation TYPE"));
    }

    let mut rules = Vec::new();
    for predicate_type in &options.require_attestations {
        let fields = options.attestation_fields.iter().map(|(field, pattern)| FieldCondition::new(field, pattern));
        rules.push(AttestationRule {
            predicate_type: predicate_type.clone(),
            signers: Vec::new(),
            fields: fields.collect::<Result<_>>()?,
            conditions: Conditions { require_log: options.require_log == Some(true), ..Conditions::default() },
            keep_statement: options.keep_statements,
        });
    }
    Ok(rules)
}

/// The signers that one layer of options names itself.
fn signers(options: &TrustOptions, sigstore: &Arc<Sigstore>) -> Result<Vec<TrustedSigner>> {
    let mut anchors = Vec::new();
    let located = options.keys.iter().map(|location| KeySet::open(location));
    let inline = options.inline_keys.iter().map(|key| KeySet::from_content(&key.name, &key.content));
    for keys in located.chain(inline) {
        let logs_files = options.trusted_root.is_some();
        anchors.push(Anchor::Keys { keys: keys?, sigstore: sigstore.clone(), logs_files });
    }
    for identity in options.all_identities() {
        anchors.push(Anchor::Identity { identity: Identity::new(&identity)?, sigstore: sigstore.clone() });
    }
    for path in &options.certificate_authorities {
        anchors.push(Anchor::Authority(Authority::read(path)?));
    }
    Ok(anchors.into_iter().map(|anchor| TrustedSigner { require_log: options.require_log, ..anchor.into() }).collect())
}
