//! One rule: which signers, how many of them, what their signatures must say, and what else the content must have.

use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, Pattern, Result, units::HumanDuration};
use davit_oci::{Annotations, Reference};
use jiff::Timestamp;
use serde::Deserialize;

use crate::attestation::{FieldCondition, PredicateType};
use crate::encoding::from_json;
use crate::key::KeySet;
use crate::keyless::{Identity, Sigstore};
use crate::name::repository;
use crate::notary::Authority;
use crate::sidecar::Sidecar;
use crate::signature::Claims;
use crate::time::{MAX_CLOCK_SKEW, SIGNED_AT, trusts_time};

/// How old signatures may be where sidecars are required and no age is given: a year.
const MAX_CHAIN_AGE: HumanDuration = HumanDuration(Duration::from_hours(8760));

/// A trust anchor: what proves that a signature is one signer's.
pub enum Anchor {
    Keys {
        keys: KeySet,
        sigstore: Arc<Sigstore>,
        /// Whether a file's signature needs a log entry by default. An image's never does.
        logs_files: bool,
    },
    Identity {
        identity: Identity,
        sigstore: Arc<Sigstore>,
    },
    Authority(Authority),
}

impl Anchor {
    pub fn describe(&self) -> String {
        match self {
            Self::Keys { keys, .. } => keys.name(),
            Self::Identity { identity, .. } => identity.to_string(),
            Self::Authority(authority) => authority.name.clone(),
        }
    }
}

pub struct TrustedSigner {
    pub name: String,
    pub anchor: Anchor,
    pub signed_name: SignedName,
    /// Whether a signature needs a transparency log entry. `None` leaves that to the kind of signer.
    pub require_log: Option<bool>,
}

impl From<Anchor> for TrustedSigner {
    fn from(anchor: Anchor) -> Self {
        Self { name: anchor.describe(), anchor, signed_name: SignedName::Required(false), require_log: None }
    }
}

pub struct Rule {
    /// Where the rule is written, for messages.
    pub origin: String,
    pub signers: Vec<TrustedSigner>,
    /// How many distinct signers must have signed. Zero if the rule lists none.
    pub needed: usize,
    pub conditions: Conditions,
    /// Each of these must be there too.
    pub attestations: Vec<AttestationRule>,
    /// Whether the attestations approve the content with no signature. The conditions then hold for them.
    pub attestation_suffices: bool,
    pub sidecars: Vec<Sidecar>,
}

impl Rule {
    /// A rule that one signature by any of `signers` meets. With no signers it lets unsigned content pass.
    pub fn any_of(origin: String, signers: Vec<TrustedSigner>) -> Self {
        Self {
            origin,
            needed: signers.len().min(1),
            signers,
            conditions: Conditions::default(),
            attestations: Vec::new(),
            attestation_suffices: false,
            sidecars: Vec::new(),
        }
    }

    pub fn allows_unsigned(&self) -> bool {
        self.signers.is_empty() && self.attestations.is_empty()
    }

    pub fn all_signers(&self) -> impl Iterator<Item = &TrustedSigner> {
        self.signers.iter().chain(self.attestations.iter().flat_map(|attestation| &attestation.signers))
    }

    /// Who signs where nobody else is named: the rule's signers, or those of its attestations if it lists none.
    pub fn default_signers(&self) -> Vec<&TrustedSigner> {
        if self.signers.is_empty() { self.all_signers().collect() } else { self.signers.iter().collect() }
    }
}

/// An attestation that content must have.
pub struct AttestationRule {
    pub predicate_type: PredicateType,
    /// Any one suffices. If this is empty, the rule's signers take their place.
    pub signers: Vec<TrustedSigner>,
    pub fields: Vec<FieldCondition>,
    pub conditions: Conditions,
    /// Whether the report holds the statement, which can have many MiB.
    pub keep_statement: bool,
}

impl AttestationRule {
    pub fn check_fields(&self, statement: &[u8]) -> Result<()> {
        if self.fields.is_empty() {
            return Ok(());
        }
        let statement: serde_json::Value = from_json(statement, "the statement")?;
        self.fields.iter().try_for_each(|field| field.check(&statement["predicate"]))
    }
}

/// What a signature must say in order to count.
#[derive(Default)]
pub struct Conditions {
    pub max_age: Option<HumanDuration>,
    pub annotations: Annotations,
    /// Whether every signature needs a transparency log entry, whatever is written beside its signer.
    pub require_log: bool,
}

impl Conditions {
    pub fn is_empty(&self) -> bool {
        self.max_age.is_none() && self.annotations.is_empty() && !self.require_log
    }

    /// Gives the conditions the default age of a chain, if sidecars are required.
    pub fn with_default_age(mut self, sidecars: &[Sidecar]) -> Result<Self> {
        if self.max_age.is_none() && !sidecars.is_empty() && trusts_time()? {
            self.max_age = Some(MAX_CHAIN_AGE);
        }
        Ok(self)
    }

    pub fn check(&self, claims: &Claims, signed_at: Option<Timestamp>, now: Timestamp) -> Result<()> {
        for (key, value) in &self.annotations {
            if claims.annotations.get(key) != Some(value) {
                return Err(Error::verification(format!("it lacks the signed annotation {key}={value}")));
            }
        }

        let Some(max_age) = self.max_age else { return Ok(()) };
        let Some(time) = signed_at else {
            return Err(Error::verification(format!("it has no signed time ({SIGNED_AT}), so its age is unknown"))
                .hint("`davit sign` dates an image's signature; that of a file needs to be keyless to have a time"));
        };
        let age = now.duration_since(time);
        if age < -MAX_CLOCK_SKEW {
            return Err(Error::verification(format!("it is dated in the future, {time}")));
        }
        if age.is_positive() && age.unsigned_abs() > max_age.0 {
            return Err(Error::verification(format!("it was made at {time}, more than {max_age} ago")));
        }
        Ok(())
    }
}

/// Under which name the content must have been signed.
#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "expected true, false or a repository pattern")]
pub enum SignedName {
    /// Whether it must be the name by which the content is asked for.
    Required(bool),
    /// For a mirror, the name at its origin.
    Matching(Pattern),
}

impl SignedName {
    pub fn is_checked(&self) -> bool {
        !matches!(self, Self::Required(false))
    }

    pub fn check(&self, names: &[String], requested: Option<&Reference>) -> Result<()> {
        let mut signed = names.iter().filter_map(|name| name.parse::<Reference>().ok());
        if !self.is_checked() || signed.any(|name| self.accepts(&name, requested)) {
            return Ok(());
        }

        let wanted = match self {
            Self::Matching(pattern) => pattern.to_string(),
            Self::Required(_) => requested.map_or_else(|| "a repository".to_owned(), Reference::to_string),
        };
        if names.is_empty() {
            let hint = "sign with `davit sign`, or with cosign's simple signing; both put the name under the signature";
            return Err(Error::verification(format!("it signs no name, and must sign {wanted}")).hint(hint));
        }
        Err(Error::verification(format!("it signs the name {:.300}, not {wanted}", names.join(", "))))
    }

    fn accepts(&self, signed: &Reference, requested: Option<&Reference>) -> bool {
        match (self, requested) {
            (Self::Matching(pattern), _) => pattern.matches(&repository(&signed.location)),
            (Self::Required(_), Some(requested)) => {
                let tags_agree = signed.tag.is_none() || requested.tag.is_none() || signed.tag == requested.tag;
                tags_agree && repository(&signed.location) == repository(&requested.location)
            }
            (Self::Required(_), None) => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;

    #[test]
    fn the_age_is_bounded_on_both_sides_and_must_be_known() {
        let conditions = Conditions { max_age: Some(HumanDuration(Duration::from_hours(1))), ..Conditions::default() };
        let now = Timestamp::now();
        for (minutes_ago, passes) in [(0, true), (60, true), (61, false), (-5, true), (-6, false)] {
            let signed_at = now - SignedDuration::from_mins(minutes_ago);
            assert_eq!(conditions.check(&Claims::default(), Some(signed_at), now).is_ok(), passes, "{minutes_ago}");
        }
        assert!(conditions.check(&Claims::default(), None, now).is_err());
    }

    #[test]
    fn a_signed_name_is_compared_by_repository_and_by_tag_where_both_have_one() {
        let mirror = SignedName::Matching(Pattern::new("origin.example/*"));
        let same = SignedName::Required(true);
        for (rule, signed, requested, passes) in [
            (&same, "r.example/app", "r.example/app:v1", true),
            (&same, "r.example:443/app:v1", "r.example/app:v1", true),
            (&same, "r.example/app:v1", "r.example/app:v2", false),
            (&same, "r.example/other", "r.example/app", false),
            (&same, "not a name", "r.example/app", false),
            (&mirror, "origin.example/app", "r.example/app", true),
            (&mirror, "r.example/app", "r.example/app", false),
        ] {
            let outcome = rule.check(&[signed.to_owned()], Some(&requested.parse().unwrap()));
            assert_eq!(outcome.is_ok(), passes, "{signed} as {requested}");
        }
        assert!(same.check(&["r.example/app".to_owned()], None).is_err());
    }
}
