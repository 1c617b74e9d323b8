//! One requirement: which signers, how many of them, and what their signatures must say.

use std::sync::Arc;

use davit_base::{Error, Pattern, Result, units::HumanDuration};
use davit_oci::{Annotations, Reference};
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;

use crate::key::KeySet;
use crate::keyless::{Identity, Sigstore};
use crate::name::repository;
use crate::notary::Authority;
use crate::signature::{Claims, SIGNED_AT};

/// How far a signer's clock may run ahead of ours.
pub const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

/// What makes a signature one signer's.
pub enum Anchor {
    /// With an instance, a file's signature must also be in its log.
    Keys(KeySet, Option<Arc<Sigstore>>),
    Identity(Identity, Arc<Sigstore>),
    Authority(Authority),
}

impl Anchor {
    pub fn describe(&self) -> String {
        match self {
            Self::Keys(keys, _) => keys.name(),
            Self::Identity(identity, _) => identity.to_string(),
            Self::Authority(authority) => authority.name.clone(),
        }
    }
}

pub struct Trusted {
    pub name: String,
    pub anchor: Anchor,
    pub signed_name: SignedName,
}

impl From<Anchor> for Trusted {
    fn from(anchor: Anchor) -> Self {
        Self { name: anchor.describe(), anchor, signed_name: SignedName::Required(false) }
    }
}

pub struct Rule {
    /// Where it is written, for messages.
    pub origin: String,
    pub signers: Vec<Trusted>,
    /// How many distinct ones must have signed. Zero, with no signers, lets unsigned content pass.
    pub needed: usize,
    pub conditions: Conditions,
}

/// What a signature must say in order to count.
#[derive(Default)]
pub struct Conditions {
    pub max_age: Option<HumanDuration>,
    pub annotations: Annotations,
}

impl Conditions {
    pub fn is_empty(&self) -> bool {
        self.max_age.is_none() && self.annotations.is_empty()
    }

    pub fn check(&self, claims: &Claims, signed_at: Option<Timestamp>, now: Timestamp) -> Result<()> {
        if let Some((key, value)) = self.annotations.iter().find(|(k, v)| claims.annotations.get(*k) != Some(v)) {
            return Err(Error::verification(format!("it lacks the signed annotation {key}={value}")));
        }
        let Some(max_age) = self.max_age else { return Ok(()) };
        let Some(time) = signed_at else {
            return Err(Error::verification(format!("it has no signed time ({SIGNED_AT}), so its age is unknown"))
                .hint("sign again with `davit sign`, which dates its signatures"));
        };
        match now.duration_since(time) {
            age if age < -CLOCK_SKEW => Err(Error::verification(format!("it is dated in the future, {time}"))),
            age if age.is_positive() && age.unsigned_abs() > max_age.0 => {
                Err(Error::verification(format!("it was made at {time}, more than {max_age} ago")))
            }
            _ => Ok(()),
        }
    }
}

/// Under which name the content must have been signed.
#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "expected true, false or a repository pattern")]
pub enum SignedName {
    /// The name that it is asked for by.
    Required(bool),
    /// For a mirror, the name at its origin.
    Matching(Pattern),
}

impl SignedName {
    pub fn is_checked(&self) -> bool {
        !matches!(self, Self::Required(false))
    }

    pub fn check(&self, names: &[String], asked: Option<&Reference>) -> Result<()> {
        let mut signed = names.iter().filter_map(|name| name.parse::<Reference>().ok());
        let (matches, wanted) = match (self, asked) {
            (Self::Required(false), _) => return Ok(()),
            (Self::Matching(pattern), _) => {
                (signed.any(|signed| pattern.matches(&repository(&signed.location))), pattern.to_string())
            }
            (Self::Required(true), Some(asked)) => {
                let same_tag = |signed: &Reference| signed.tag.iter().zip(&asked.tag).all(|(one, other)| one == other);
                let same = |signed: Reference| {
                    repository(&signed.location) == repository(&asked.location) && same_tag(&signed)
                };
                (signed.any(same), asked.to_string())
            }
            (Self::Required(true), None) => (false, "a repository".to_owned()),
        };
        match (matches, names) {
            (true, _) => Ok(()),
            (false, []) => Err(Error::verification(format!("it signs no name, and must sign {wanted}")).hint(
                "sign with `davit sign`, or with cosign's simple signing; both put the name under the signature",
            )),
            (false, _) => {
                Err(Error::verification(format!("it signs the name {:.300}, not {wanted}", names.join(", "))))
            }
        }
    }
}
