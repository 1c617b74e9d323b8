//! One verification: each signature is put to each trusted signer of each rule, and the rules are then counted.
//!
//! A signature that cannot be read, or fails, only fails to count. So nothing that an outsider can attach blocks
//! content that is well signed.

use std::fmt::Display;

use davit_base::{Error, ErrorKind, Result};
use davit_oci::Reference;
use futures_util::future::join_all;
use jiff::Timestamp;

use crate::key::{Message, PublicKey};
use crate::rule::{Anchor, Rule, Trusted};
use crate::rulebook::Rulebook;
use crate::signature::{Evidence, Found, Proof, Signature};
use crate::{Rejected, Report, Signer, quorum};

/// One trusted signer of one rule.
struct Seat<'a> {
    rule: usize,
    trusted: &'a Trusted,
    /// Its keys, as fetched for this verification. Empty for another kind of signer.
    keys: Result<Vec<PublicKey>>,
}

pub struct Check<'a> {
    book: &'a Rulebook,
    rules: Vec<&'a Rule>,
    seats: Vec<Seat<'a>>,
    asked: Option<&'a Reference>,
    now: Timestamp,
}

/// What one signature came to: for each seat that can take its kind, a proof or a refusal.
pub struct Judged {
    rejected: Rejected,
    accepted: Vec<(usize, Proof, Signer)>,
    refusals: Vec<(Option<usize>, Error)>,
}

/// All that a search for signatures brought.
#[derive(Default)]
pub struct Findings {
    pub judged: Vec<Judged>,
    /// Why the search may have missed a signature.
    pub gaps: Vec<Error>,
}

impl Findings {
    pub fn add(&mut self, more: Self) {
        self.judged.extend(more.judged);
        self.gaps.extend(more.gaps);
    }
}

impl<'a> Check<'a> {
    /// Fetches the keys that are published at URLs.
    pub async fn begin(book: &'a Rulebook, rules: Vec<&'a Rule>, asked: Option<&'a Reference>) -> Self {
        let mut seats = Vec::new();
        for (number, rule) in rules.iter().enumerate() {
            for trusted in &rule.signers {
                seats.push(async move {
                    let keys = match &trusted.anchor {
                        Anchor::Keys(keys, _) => keys.current(&book.client).await,
                        _ => Ok(Vec::new()),
                    };
                    Seat { rule: number, trusted, keys }
                });
            }
        }
        Self { book, seats: join_all(seats).await, rules, asked, now: Timestamp::now() }
    }

    pub fn trusts_an_authority(&self) -> bool {
        self.seats.iter().any(|seat| matches!(seat.trusted.anchor, Anchor::Authority(_)))
    }

    pub async fn judge(&self, found: Found) -> Judged {
        let Found { format, subject, digest, signature } = found;
        let rejected = Rejected { format, subject, signature: digest, why: String::new() };
        let mut judged = Judged { rejected, accepted: Vec::new(), refusals: Vec::new() };
        let signature = match signature {
            Ok(signature) => signature,
            Err(error) => return Judged { refusals: vec![(None, error)], ..judged },
        };
        for (number, seat) in self.seats.iter().enumerate() {
            let outcome = self.prove(seat, &signature).await.transpose();
            match outcome.map(|proof| self.accept(seat, &signature, proof?, &judged.rejected)) {
                Some(Ok((proof, signer))) => judged.accepted.push((number, proof, signer)),
                Some(Err(error)) => judged.refusals.push((Some(seat.rule), error)),
                None => {}
            }
        }
        if judged.accepted.is_empty() && judged.refusals.is_empty() {
            let why = match &signature.evidence {
                Evidence::Cosign(evidence) if evidence.certificate.is_some() => {
                    "it is keyless, and no identity is trusted"
                }
                Evidence::Cosign(_) => "it was made with a key, and no key is trusted",
                Evidence::Notary(_) => "it was made with a certificate, and no certificate authority is trusted",
            };
            judged.refusals.push((None, Error::verification(why)));
        }
        judged
    }

    /// None if this signer does not make signatures of that kind.
    async fn prove(&self, seat: &Seat<'_>, signature: &Signature) -> Result<Option<Proof>> {
        match (&seat.trusted.anchor, &signature.evidence) {
            (Anchor::Keys(set, log), Evidence::Cosign(evidence)) => {
                let keys = seat.keys.as_ref().map_err(|_| Error::verification("there is no key to check it with"))?;
                let Some(key) = evidence.signing_key(keys).await? else {
                    return if evidence.certificate.is_some() { Ok(None) } else { Err(set.mismatch()) };
                };
                let mut proof = Proof { key: key.fingerprint(), identity: None, witnessed_at: None, checks: vec![] };
                if let (Some(sigstore), Message::File { .. }) = (log, &evidence.artifact) {
                    sigstore.verify_logged(evidence, &key).await?;
                    proof.checks.push("transparency log");
                }
                Ok(Some(proof))
            }
            (Anchor::Identity(identity, sigstore), Evidence::Cosign(evidence)) => match &evidence.certificate {
                Some(certificate) => sigstore.verify(evidence, certificate, identity).await.map(Some),
                None => Ok(None),
            },
            (Anchor::Authority(authority), Evidence::Notary(evidence)) => {
                authority.verify(&self.book.client, evidence, self.now).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Holds a proven signature to the conditions of its rule, and to those that hold for every rule.
    fn accept(&self, seat: &Seat, signature: &Signature, proof: Proof, at: &Rejected) -> Result<(Proof, Signer)> {
        let claims = &signature.claims;
        // A witness proves only that the signature existed by then: anyone can have an old one stamped anew.
        let signed_at = proof.witnessed_at.into_iter().chain(claims.signed_at).min();
        let all = || self.book.conditions.iter().chain([&self.rules[seat.rule].conditions]);
        all().try_for_each(|conditions| conditions.check(claims, signed_at, self.now))?;
        seat.trusted.signed_name.check(&claims.names, self.asked)?;
        let optional = [
            ("name", seat.trusted.signed_name.is_checked()),
            ("age", all().any(|conditions| conditions.max_age.is_some())),
            ("annotations", all().any(|conditions| !conditions.annotations.is_empty())),
        ];
        let optional = optional.into_iter().filter_map(|(check, made)| made.then_some(check));
        let (identity, issuer) = proof.identity.clone().unzip();
        let signer = Signer {
            name: seat.trusted.name.clone(),
            format: at.format,
            subject: at.subject.clone(),
            signature: at.signature.clone(),
            key: proof.key.clone(),
            identity,
            issuer,
            signed_at,
            signed_names: claims.names.clone(),
            annotations: claims.annotations.clone(),
            attestation: claims.attestation.clone(),
            checks: ["signature", "digest"].into_iter().chain(proof.checks.iter().copied()).chain(optional).collect(),
        };
        Ok((proof, signer))
    }

    /// The first rule that is not met, with those of its seats that are.
    fn unmet(&self, findings: &Findings) -> Option<(usize, Vec<usize>)> {
        self.rules.iter().enumerate().find_map(|(number, rule)| {
            let accepted = findings.judged.iter().flat_map(|judged| &judged.accepted);
            let own = accepted.filter(|(seat, ..)| self.seats[*seat].rule == number);
            let met = quorum::met(&own.map(|(seat, proof, _)| (*seat, proof)).collect::<Vec<_>>());
            (met.len() < rule.needed).then_some((number, met))
        })
    }

    pub fn is_met(&self, findings: &Findings) -> bool {
        self.unmet(findings).is_none()
    }

    /// The signers, if every rule is met. `what` names the content in an error.
    pub fn conclude(&self, findings: Findings, what: impl Display) -> Report<Vec<Signer>> {
        let unmet = self.unmet(&findings);
        let at_issue = |rule: usize| unmet.as_ref().is_none_or(|(unmet, _)| *unmet == rule);
        let (mut signers, mut rejected, mut refusals) = (Vec::new(), Vec::new(), Vec::new());
        for judged in findings.judged {
            let counts = judged.accepted.iter().any(|(seat, ..)| at_issue(self.seats[*seat].rule));
            signers.extend(judged.accepted.into_iter().next().map(|(.., signer)| signer));
            if !counts {
                let own = judged.refusals.into_iter().filter(|(rule, _)| rule.is_none_or(at_issue));
                let own: Vec<Error> = own.map(|(_, error)| error).collect();
                let mut why: Vec<String> = own.iter().map(Error::to_string).collect();
                why.dedup();
                let why = if why.is_empty() { "it meets another rule only".to_owned() } else { why.join("; ") };
                rejected.push(Rejected { why, ..judged.rejected });
                refusals.extend(own);
            }
        }
        let verdict = match unmet {
            None => Ok(signers),
            Some((rule, met)) => {
                let found = !signers.is_empty() || !rejected.is_empty();
                Err(self.refusal(rule, &met, found, &refusals, &findings.gaps).context(what))
            }
        };
        Report { verdict, rejected }
    }

    fn refusal(&self, number: usize, met: &[usize], found: bool, refusals: &[Error], gaps: &[Error]) -> Error {
        let seats = self.seats.iter().enumerate();
        let open: Vec<&Seat> = seats.filter(|(i, seat)| seat.rule == number && !met.contains(i)).map(|s| s.1).collect();
        if let Some(error) = open.iter().find_map(|seat| seat.keys.clone().err()) {
            return error;
        }
        let Rule { origin, needed, .. } = self.rules[number];
        let names: Vec<&str> = open.iter().map(|seat| seat.trusted.name.as_str()).collect();
        let mut message = match (found, needed) {
            (false, _) => "no signature was found".to_owned(),
            (true, 1) => format!("no signature by {} counts, as {origin} requires", names.join(" or ")),
            (true, _) => format!(
                "it has {} of the {needed} distinct signers that {origin} requires; missing: {}",
                met.len(),
                names.join(", ")
            ),
        };
        gaps.iter().for_each(|gap| message = format!("{message}; {gap}"));
        // What could not be fetched may be fetched later, and the exit status tells a script so.
        let passing =
            |error: &&Error| error.kind() == ErrorKind::Network || (!found && error.kind() == ErrorKind::Denied);
        let trouble = gaps.iter().chain(refusals).find(passing);
        let telling = trouble.or(gaps.iter().chain(refusals).find(|error| error.hint_text().is_some()));
        let error = Error::new(trouble.map_or(ErrorKind::Verification, Error::kind), message);
        let hint = telling.and_then(Error::hint_text).unwrap_or(match found {
            true => "check that this is the publisher's key or identity, and that the publisher signed this content",
            false => "ask the publisher to sign it; a copy keeps its signatures if `davit copy` makes it",
        });
        let reason = telling.filter(|telling| telling.kind() == error.kind()).map_or(error.reason(), Error::reason);
        error.hint(hint).or_reason(reason)
    }
}
