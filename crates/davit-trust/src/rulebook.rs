//! Every rule that the flags, the config files and their policies state, and which of them apply to a name.

use std::fmt::Display;

use davit_base::{Error, Result};
use davit_remote::Client;
use davit_store::StateDir;

use crate::layer::Layer;
use crate::options::TrustOptions;
use crate::requirement::{Requirement, Requirements};
use crate::rule::{Conditions, Rule, TrustedSigner};

/// What to do with content that no trust rule covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRule {
    Refuse,
    /// Go on, and say on stderr that no signature was checked.
    Warn,
}

/// What is being admitted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Content,
    Sidecar,
}

pub struct Rulebook {
    /// The flags first.
    layers: Vec<Layer>,
    allow_unsigned: bool,
    /// Whether `--allow-unsigned` was given, which deserves a warning when it has no effect.
    allow_unsigned_flag: bool,
    signed_only: bool,
}

impl Rulebook {
    pub fn new(options: &TrustOptions, client: &Client, state_dir: &StateDir) -> Result<Self> {
        Ok(Self {
            layers: Layer::all(options, client, state_dir)?,
            allow_unsigned: options.layers().any(|layer| layer.allow_unsigned),
            allow_unsigned_flag: options.allow_unsigned,
            signed_only: options.layers().any(|layer| layer.signed_only),
        })
    }

    /// Whether anything is said about `name`, a refusal included.
    pub fn covers(&self, name: &str) -> bool {
        let has_rule = |layer: &Layer| !layer.rules_for(name).is_ok_and(|rules| rules.is_empty());
        self.flags_have_conditions() || self.layers.iter().any(|layer| has_rule(layer) || layer.asks_for_more())
    }

    /// Whether `name` needs an attestation or a sidecar.
    pub fn asks_for_more(&self, name: &str) -> bool {
        let rules = self.layers.iter().flat_map(|layer| layer.rules_for(name).unwrap_or_default());
        let mut asking = rules.filter(|rule| !rule.attestations.is_empty() || !rule.sidecars.is_empty());
        asking.next().is_some() || self.layers.iter().any(Layer::asks_for_more)
    }

    /// The signers of every rule, whichever names it applies to.
    pub fn all_signers(&self) -> impl Iterator<Item = &TrustedSigner> {
        self.layers.iter().flat_map(Layer::all_rules).flat_map(Rule::all_signers)
    }

    /// A condition on the command line is meant to be checked, so it does not go with "no signature was checked".
    fn flags_have_conditions(&self) -> bool {
        self.layers.first().is_some_and(|flags| !flags.conditions.is_empty())
    }

    /// What `name` must have. `content` is for messages.
    pub fn requirements(
        &self,
        name: &str,
        content: &dyn Display,
        no_rule: NoRule,
        role: Role,
    ) -> Result<Requirements<'_>> {
        let mut rules_by_layer = Vec::new();
        for layer in &self.layers {
            rules_by_layer.push(layer.rules_for(name).map_err(|error| error.or_reason("verification_failed"))?);
        }
        let rules = rules_by_layer.concat();
        self.check_coverage(&rules, content, no_rule)?;

        let shared: Vec<&Conditions> = self.layers.iter().map(|layer| &layer.conditions).collect();
        let mut requirements = Requirements::default();
        for rule in &rules {
            match role {
                Role::Content => requirements.add_rule(rule, &shared),
                Role::Sidecar => requirements.add_rule_for_sidecar(rule, &shared),
            }
        }
        if role == Role::Content {
            for (layer, own_rules) in self.layers.iter().zip(&rules_by_layer) {
                add_layer(&mut requirements, layer, own_rules, &rules, content)?;
            }
        }

        if self.allow_unsigned_flag
            && let Some(first) = requirements.list.first()
        {
            tracing::warn!("--allow-unsigned has no effect: {} requires a signature on {content}", first.origin);
        }
        Ok(requirements)
    }

    fn check_coverage(&self, rules: &[&Rule], content: &dyn Display, no_rule: NoRule) -> Result<()> {
        if self.signed_only && rules.iter().all(|rule| rule.allows_unsigned()) {
            return Err(no_signer(content, "it needs one"));
        }
        if rules.is_empty() && !self.allow_unsigned && (no_rule == NoRule::Refuse || self.flags_have_conditions()) {
            let hint =
                "name its signer with --key, --certificate-identity, --ca or --trust-policy, or pass --allow-unsigned";
            let message = format!("no trust rule covers {content}, so no signature can be checked");
            return Err(Error::verification(message).hint(hint).or_reason("verification_failed"));
        }
        Ok(())
    }
}

/// Adds the sidecars that a layer asks for, and the attestations for which it names no signers of its own.
///
/// Those are asked of the signers of the layer's policy. If that has none either, they are asked of the signers of
/// every other rule, each on its own, so that adding a signer in one place cannot satisfy another.
fn add_layer<'a>(
    requirements: &mut Requirements<'a>,
    layer: &'a Layer,
    own_rules: &[&'a Rule],
    all_rules: &[&'a Rule],
    content: &dyn Display,
) -> Result<()> {
    requirements.add_sidecars(&layer.sidecars);

    let with_signers = |rules: &[&'a Rule]| rules.iter().copied().filter(|rule| !rule.allows_unsigned()).collect();
    let mut rules: Vec<&Rule> = with_signers(own_rules);
    if rules.is_empty() {
        rules = with_signers(all_rules);
    }
    for attestation in &layer.attestations {
        if rules.is_empty() {
            return Err(no_signer(content, &format!("{} requires an attestation", layer.origin)));
        }
        requirements.list.extend(rules.iter().map(|rule| Requirement::attestation(attestation, layer.origin, rule)));
    }
    Ok(())
}

fn no_signer(content: &dyn Display, why_needed: &str) -> Error {
    Error::verification(format!("no trust rule names a signer for {content}, and {why_needed}"))
        .hint("name its signer with --key, --certificate-identity or --trust-policy")
}
