//! Counts distinct signers.
//!
//! Signatures that share a key, or a certificate's subject and issuer, come from one party, whatever their format
//! and however many of a rule's signers they satisfy. Each party can stand for one signer, so the count is a largest
//! matching between the two.

use std::collections::BTreeMap;

use crate::signature::Proof;

/// A signature's proof, and the trusted signer that accepted it.
pub struct Vote<'a> {
    pub signer: usize,
    pub proof: &'a Proof,
}

fn same_party(one: &Proof, other: &Proof) -> bool {
    one.key == other.key || (one.identity.is_some() && one.identity == other.identity)
}

/// The largest set of signers of which each has a party of its own.
pub fn distinct_signers(votes: &[Vote<'_>]) -> Vec<usize> {
    let mut choices: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for (vote, party) in votes.iter().zip(parties(votes)) {
        choices.entry(vote.signer).or_default().push(party);
    }

    let mut taken = BTreeMap::new();
    choices.keys().copied().filter(|signer| assign(*signer, &choices, &mut taken, &mut Vec::new())).collect()
}

/// The number of each vote's party. Two votes that are linked through a third have the same number.
fn parties(votes: &[Vote<'_>]) -> Vec<usize> {
    let mut parties: Vec<usize> = (0..votes.len()).collect();
    for later in 0..votes.len() {
        for earlier in 0..later {
            let merged = parties[later];
            let kept = parties[earlier];
            if merged != kept && same_party(votes[later].proof, votes[earlier].proof) {
                for party in parties.iter_mut().filter(|party| **party == merged) {
                    *party = kept;
                }
            }
        }
    }
    parties
}

/// Finds `signer` a party, moving other signers on to another of theirs if need be.
fn assign(
    signer: usize,
    choices: &BTreeMap<usize, Vec<usize>>,
    taken: &mut BTreeMap<usize, usize>,
    tried: &mut Vec<usize>,
) -> bool {
    for party in &choices[&signer] {
        if tried.contains(party) {
            continue;
        }
        tried.push(*party);
        if taken.get(party).copied().is_none_or(|holder| assign(holder, choices, taken, tried)) {
            taken.insert(*party, signer);
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use davit_oci::Digest;

    use super::*;
    use crate::signature::CertifiedIdentity;

    #[test]
    fn each_party_stands_for_one_signer() {
        // Each entry: the signer that accepted it, its key, its identity.
        type Accepted = &'static [(usize, &'static str, &'static str)];
        let cases: [(&str, Accepted, usize); 6] = [
            ("two keys", &[(0, "a", ""), (1, "b", "")], 2),
            ("one key in two files", &[(0, "a", ""), (1, "a", "")], 1),
            ("two keys of one signer", &[(0, "a", ""), (0, "b", "")], 1),
            ("the first signer must give way", &[(0, "a", ""), (0, "b", ""), (1, "a", "")], 2),
            ("one identity with two short-lived keys", &[(0, "a", "me"), (1, "b", "me")], 1),
            ("linked through a third", &[(0, "a", ""), (1, "b", "me"), (2, "a", "me")], 1),
        ];
        for (case, accepted, expected) in cases {
            let proof = |(_, key, identity): &(usize, &str, &str)| Proof {
                key: Digest::of(key.as_bytes()),
                identity: (!identity.is_empty())
                    .then(|| CertifiedIdentity { subject: identity.to_string(), issuer: "ca".into() }),
                witnessed_at: None,
                checks: Vec::new(),
            };
            let proofs: Vec<Proof> = accepted.iter().map(proof).collect();
            let votes: Vec<_> =
                accepted.iter().zip(&proofs).map(|(&(signer, ..), proof)| Vote { signer, proof }).collect();
            assert_eq!(distinct_signers(&votes).len(), expected, "{case}");
        }
    }
}
