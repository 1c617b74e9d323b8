//! Counts distinct signers.
//!
//! Signatures that share a key, or a certificate's subject and issuer, come from one party, whatever their format
//! and however many of a rule's signers they satisfy. Each party can stand for one signer, so the count is a largest
//! matching between the two.

use std::collections::BTreeMap;

use crate::signature::Proof;

fn same_party(one: &Proof, other: &Proof) -> bool {
    one.key == other.key || (one.identity.is_some() && one.identity == other.identity)
}

/// The signers that are met, given each signature's proof with the number of the signer that accepted it.
pub fn met(accepted: &[(usize, &Proof)]) -> Vec<usize> {
    let mut parties: Vec<usize> = (0..accepted.len()).collect();
    for (later, (_, proof)) in accepted.iter().enumerate() {
        for (earlier, (_, other)) in accepted[..later].iter().enumerate() {
            let (from, to) = (parties[later], parties[earlier]);
            if from != to && same_party(proof, other) {
                parties.iter_mut().filter(|party| **party == from).for_each(|party| *party = to);
            }
        }
    }
    let mut choices: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    accepted.iter().zip(parties).for_each(|((signer, _), party)| choices.entry(*signer).or_default().push(party));
    let mut taken = BTreeMap::new();
    choices.keys().copied().filter(|signer| assign(*signer, &choices, &mut taken, &mut Vec::new())).collect()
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
                identity: (!identity.is_empty()).then(|| (identity.to_string(), "issuer".to_owned())),
                witnessed_at: None,
                checks: Vec::new(),
            };
            let proofs: Vec<Proof> = accepted.iter().map(proof).collect();
            let accepted: Vec<_> = accepted.iter().map(|entry| entry.0).zip(&proofs).collect();
            assert_eq!(met(&accepted).len(), expected, "{case}");
        }
    }
}
