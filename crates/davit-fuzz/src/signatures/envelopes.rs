//! However an envelope is changed, it proves nothing that its signer did not say.

use std::fs;
use std::path::Path;

use davit_oci::Manifest;
use serde_json::Value;

use super::Form;
use super::signers::{Signers, drafts};
use super::verifier::{Verifier, content};
use crate::{Target, tagged};

pub struct Envelopes {
    verifier: Verifier,
    signed: Manifest,
    other: Manifest,
    seeds: Vec<Vec<u8>>,
    /// Every claim that was ever signed.
    signed_claims: Vec<Value>,
}

impl Target for Envelopes {
    /// The signers sign once and are gone. What they signed is kept, or no earlier input would verify again.
    fn open(keep: &Path) -> Self {
        let signed = content("signed");
        let other = content("other");
        let kept = keep.join("envelopes.json");
        if !kept.exists() {
            let signers = Signers::generate(keep);
            let sealed = drafts(&signed).into_iter().map(|(form, draft)| (form, signers.seal(form, &draft)));
            let all = sealed.chain(signers.others(&signed)).map(|(form, envelope)| tagged(form as u8, envelope));
            fs::write(&kept, all.collect::<Value>().to_string()).unwrap();
        }
        let seeds: Vec<Vec<u8>> = serde_json::from_slice(&fs::read(kept).unwrap()).unwrap();
        let verifier = Verifier::new(keep);
        let envelopes = seeds.iter().filter_map(|seed| Form::split(seed));
        let signed_claims = envelopes.filter_map(|(form, envelope)| verifier.verify(form, envelope, &signed)).collect();
        Self { verifier, signed, other, seeds, signed_claims }
    }

    fn seeds(&self) -> Vec<Vec<u8>> {
        self.seeds.clone()
    }

    fn check(&self, input: &[u8]) -> bool {
        let Some((form, envelope)) = Form::split(input) else { return false };
        let Some(proven) = self.verifier.verify(form, envelope, &self.signed) else { return false };
        assert!(self.signed_claims.contains(&proven), "nobody signed {proven}");
        assert_eq!(self.verifier.verify(form, envelope, &self.other), None, "it counts for other content");
        true
    }
}
