//! The way in for `davit-fuzz`: the checks that an offer meets before anything is fetched.

use davit_oci::Digest;

use super::offer::{Content, Offer};
use crate::opamp::messages::PackagesAvailable;

/// Where the content would come from, the digest that it must have, and the offer's fingerprint.
pub fn read_offer(available: &PackagesAvailable) -> Result<(String, Option<Digest>, Digest), String> {
    let offer = Offer::read(available)?;
    Ok(match offer.content {
        Content::Tarball(tarball) => (tarball.url.into(), Some(tarball.digest), offer.label.fingerprint),
        Content::Artifact { reference, digest } => (reference.to_string(), digest, offer.label.fingerprint),
    })
}

pub fn accepts_version(offered: &str, running: &str) -> bool {
    super::version::refuse_older(offered, running).is_ok()
}
