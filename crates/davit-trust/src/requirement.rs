//! What one piece of content must have, once the rules that apply to its name are put together.

use crate::rule::{AttestationRule, Conditions, Rule, TrustedSigner};
use crate::sidecar::Sidecar;

/// A signature or an attestation, by enough of these signers.
pub struct Requirement<'a> {
    /// Where it is written, for messages.
    pub origin: &'a str,
    pub signers: Vec<&'a TrustedSigner>,
    pub needed: usize,
    pub conditions: Vec<&'a Conditions>,
    /// `None` asks for a signature.
    pub attestation: Option<&'a AttestationRule>,
    /// Whether this is what approves the content: a signature, or an attestation that stands in for one.
    pub approves: bool,
}

/// All of these must be met. With nothing in it, content passes unchecked.
#[derive(Default)]
pub struct Requirements<'a> {
    pub list: Vec<Requirement<'a>>,
    pub sidecars: Vec<Sidecar>,
}

impl<'a> Requirements<'a> {
    /// Adds what a rule asks of content. `shared` are the conditions that hold under every rule.
    pub fn add_rule(&mut self, rule: &'a Rule, shared: &[&'a Conditions]) {
        let conditions = [shared, &[&rule.conditions]].concat();
        if rule.needed > 0 && !rule.attestation_suffices {
            self.list.push(Requirement::signature(rule, conditions.clone()));
        }

        for attestation in &rule.attestations {
            let mut requirement = Requirement::attestation(attestation, &rule.origin, rule);
            if rule.attestation_suffices {
                requirement.approves = true;
                requirement.conditions.extend(&conditions);
                if attestation.signers.is_empty() {
                    requirement.needed = rule.needed;
                }
            }
            self.list.push(requirement);
        }
        self.add_sidecars(&rule.sidecars);
    }

    /// Adds what a rule asks of a sidecar: signatures, and neither attestations nor sidecars of its own.
    pub fn add_rule_for_sidecar(&mut self, rule: &'a Rule, shared: &[&'a Conditions]) {
        if !rule.allows_unsigned() {
            self.list.push(Requirement::signature(rule, [shared, &[&rule.conditions]].concat()));
        }
    }

    pub fn add_sidecars(&mut self, more: &[Sidecar]) {
        let is_required = |sidecar: &Sidecar| self.sidecars.contains(sidecar) || more.contains(sidecar);
        self.sidecars = Sidecar::ALL.into_iter().filter(is_required).collect();
    }
}

impl<'a> Requirement<'a> {
    fn signature(rule: &'a Rule, conditions: Vec<&'a Conditions>) -> Self {
        let signers = rule.default_signers();
        Self {
            origin: &rule.origin,
            signers,
            needed: rule.needed.max(1),
            conditions,
            attestation: None,
            approves: true,
        }
    }

    /// An attestation by its own signers, or else by one of those of `rule`.
    pub fn attestation(attestation: &'a AttestationRule, origin: &'a str, rule: &'a Rule) -> Self {
        let signers =
            if attestation.signers.is_empty() { rule.default_signers() } else { attestation.signers.iter().collect() };
        let conditions = vec![&attestation.conditions];
        Self { origin, signers, needed: 1, conditions, attestation: Some(attestation), approves: false }
    }

    /// The predicate type that it asks for; `None` for a signature.
    pub fn predicate_type(&self) -> Option<&'a str> {
        self.attestation.map(|attestation| attestation.predicate_type.as_str())
    }
}
