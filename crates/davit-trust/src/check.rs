//! One verification: each signature and attestation is tried with each signer of each requirement that asks for its
//! kind, and the signers are then counted.
//!
//! A signature that cannot be read, or fails, only fails to count. So nothing that an outsider can attach blocks
//! content that is well signed.

use davit_base::{Error, Result};
use davit_oci::{Manifest, Reference};
use davit_remote::Client;
use futures_util::future::join_all;
use jiff::Timestamp;

use crate::envelope::{Envelope, EnvelopeId, Evidence};
use crate::key::{Message, PublicKey};
use crate::keyless::LogEntry;
use crate::quorum::{self, Vote};
use crate::report::Signer;
use crate::requirement::Requirement;
use crate::rule::{Anchor, TrustedSigner};
use crate::signature::{Claims, Proof, Signature};

/// One trusted signer of one requirement.
pub struct RuleSigner<'a> {
    /// An index into [`Check::requirements`].
    pub requirement: usize,
    pub trusted: &'a TrustedSigner,
    /// The signer's keys, as fetched for this verification. Empty for an identity or a certificate authority.
    pub keys: Result<Vec<PublicKey>>,
}

/// What the trusted signers made of one signature.
pub struct SignatureResult {
    pub id: EnvelopeId,
    pub accepted: Vec<Acceptance>,
    pub refusals: Vec<Refusal>,
}

pub struct Acceptance {
    /// An index into [`Check::signers`].
    pub signer: usize,
    pub proof: Proof,
    pub report: Signer,
}

pub struct Refusal {
    /// The requirement whose signer refused the signature; `None` if the reason holds for all of them.
    pub requirement: Option<usize>,
    pub error: Error,
}

/// All that a search for signatures brought.
#[derive(Default)]
pub struct Findings {
    pub results: Vec<SignatureResult>,
    /// Why the search may have missed a signature.
    pub gaps: Vec<Error>,
}

impl Findings {
    pub fn of(result: SignatureResult) -> Self {
        Self { results: vec![result], gaps: Vec::new() }
    }

    pub fn add(&mut self, more: Self) {
        self.results.extend(more.results);
        self.gaps.extend(more.gaps);
    }
}

/// A requirement that has too few signers.
pub struct Unmet {
    /// An index into [`Check::requirements`].
    pub requirement: usize,
    /// Those of its signers that did sign, as indexes into [`Check::signers`].
    pub signed: Vec<usize>,
}

pub struct Check<'a> {
    pub requirements: Vec<Requirement<'a>>,
    pub signers: Vec<RuleSigner<'a>>,
    /// Whether an attestation of any type meets a requirement for a signature, as `verify-blob` has it for a file.
    pub any_attestation_approves: bool,
    client: &'a Client,
    /// The name by which the content was asked for. A file has none.
    requested: Option<&'a Reference>,
    now: Timestamp,
}

impl<'a> Check<'a> {
    /// Fetches the keys that are published at URLs or held by a service.
    pub async fn begin(
        client: &'a Client,
        requirements: Vec<Requirement<'a>>,
        requested: Option<&'a Reference>,
    ) -> Self {
        let mut fetches = Vec::new();
        for (index, requirement) in requirements.iter().enumerate() {
            for &trusted in &requirement.signers {
                fetches.push(async move {
                    let keys = match &trusted.anchor {
                        Anchor::Keys { keys, .. } => keys.current(client).await,
                        _ => Ok(Vec::new()),
                    };
                    RuleSigner { requirement: index, trusted, keys }
                });
            }
        }
        let signers = join_all(fetches).await;
        Self { requirements, signers, any_attestation_approves: false, client, requested, now: Timestamp::now() }
    }

    pub fn wants_attestations(&self) -> bool {
        self.requirements.iter().any(|requirement| requirement.attestation.is_some())
    }

    /// Refuses an attestation of a type that nothing asks for, or with `None` a signature if nothing asks for one.
    pub fn check_wanted(&self, predicate_type: Option<&str>) -> Result<()> {
        if self.requirements.iter().any(|requirement| self.asks_for(requirement, predicate_type)) {
            return Ok(());
        }
        Err(Error::verification(match predicate_type {
            Some(stated) if self.wants_attestations() => format!("it is an attestation of another type, {stated:.200}"),
            Some(stated) => format!("it is an attestation ({stated:.200}), not a signature"),
            None => "it is a signature, not an attestation".to_owned(),
        }))
    }

    fn asks_for(&self, requirement: &Requirement<'_>, predicate_type: Option<&str>) -> bool {
        let wanted = requirement.predicate_type();
        wanted == predicate_type || (wanted.is_none() && self.any_attestation_approves)
    }

    pub fn trusts_an_authority(&self) -> bool {
        self.signers.iter().any(|signer| matches!(signer.trusted.anchor, Anchor::Authority(_)))
    }

    /// Tries one signature with every trusted signer.
    pub async fn verify(&self, envelope: Envelope) -> SignatureResult {
        let mut result = SignatureResult { id: envelope.id, accepted: Vec::new(), refusals: Vec::new() };
        let wanted = envelope.signature.and_then(|signature| {
            self.check_wanted(signature.claims.predicate_type())?;
            Ok(signature)
        });
        let signature = match wanted {
            Ok(signature) => signature,
            Err(error) => {
                result.refusals.push(Refusal { requirement: None, error });
                return result;
            }
        };

        for (index, signer) in self.signers.iter().enumerate() {
            if !self.asks_for(&self.requirements[signer.requirement], signature.claims.predicate_type()) {
                continue;
            }
            let outcome = match self.prove(signer, &signature).await {
                Ok(None) => continue,
                Ok(Some(proof)) => self.accept(index, &result.id, &signature.claims, proof),
                Err(error) => Err(error),
            };
            match outcome {
                Ok(acceptance) => result.accepted.push(acceptance),
                Err(error) => result.refusals.push(Refusal { requirement: Some(signer.requirement), error }),
            }
        }

        if result.accepted.is_empty() && result.refusals.is_empty() {
            result.refusals.push(Refusal { requirement: None, error: no_signer_of_its_kind(&signature.evidence) });
        }
        result
    }

    /// Proves that `signer` made the signature. `None` if that signer does not make signatures of this kind.
    async fn prove(&self, signer: &RuleSigner<'_>, signature: &Signature<Evidence>) -> Result<Option<Proof>> {
        let require_log = self.require_log(signer);
        match (&signer.trusted.anchor, &signature.evidence) {
            (Anchor::Keys { keys: key_set, sigstore, logs_files }, Evidence::Cosign(evidence)) => {
                let Ok(keys) = &signer.keys else {
                    return Err(Error::verification("there is no key to check it with"));
                };
                let Some(key) = evidence.signing_key(keys).await? else {
                    return if evidence.certificate.is_some() { Ok(None) } else { Err(key_set.mismatch()) };
                };

                let mut proof = Proof { key: key.fingerprint(), identity: None, witnessed_at: None, checks: vec![] };
                if require_log.unwrap_or(*logs_files && matches!(evidence.artifact, Message::File { .. })) {
                    sigstore.verify_logged(evidence, &key).await?;
                    proof.checks.push("transparency log");
                }
                Ok(Some(proof))
            }
            (Anchor::Identity { identity, sigstore }, Evidence::Cosign(evidence)) => {
                let Some(certificate) = &evidence.certificate else { return Ok(None) };
                let log_entry = if require_log == Some(false) { LogEntry::Optional } else { LogEntry::Required };
                sigstore.verify(evidence, certificate, identity, log_entry).await.map(Some)
            }
            (Anchor::Authority(_), Evidence::Notary(_)) if require_log == Some(true) => {
                Err(Error::verification("it has no transparency log entry, which no Notary signature has"))
            }
            (Anchor::Authority(authority), Evidence::Notary(evidence)) => {
                authority.verify(self.client, evidence, self.now).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// The explicit setting for this signer, if there is one. A demand for a log wins over a waiver.
    fn require_log(&self, signer: &RuleSigner<'_>) -> Option<bool> {
        let mut conditions = self.requirements.iter().flat_map(|requirement| &requirement.conditions);
        let is_demanded = conditions.any(|condition| condition.require_log);
        if is_demanded { Some(true) } else { signer.trusted.require_log }
    }

    /// Holds a proven signature or attestation to the conditions of its signer's requirement.
    fn accept(&self, signer: usize, id: &EnvelopeId, claims: &Claims, proof: Proof) -> Result<Acceptance> {
        let RuleSigner { requirement, trusted, .. } = self.signers[signer];
        let Requirement { conditions, attestation: attestation_rule, .. } = &self.requirements[requirement];

        // A witness proves only that the signature existed by then: anyone can have an old one stamped anew.
        let signed_at = [proof.witnessed_at, claims.signed_at].into_iter().flatten().min();
        for condition in conditions {
            condition.check(claims, signed_at, self.now)?;
        }
        trusted.signed_name.check(&claims.names, self.requested)?;

        let mut checks = vec!["signature", "digest"];
        checks.extend(&proof.checks);
        if trusted.signed_name.is_checked() {
            checks.push("name");
        }
        if conditions.iter().any(|condition| condition.max_age.is_some()) {
            checks.push("age");
        }
        if conditions.iter().any(|condition| !condition.annotations.is_empty()) {
            checks.push("annotations");
        }

        let mut statement = None;
        if let (Some(rule), Some(attestation)) = (attestation_rule, &claims.attestation) {
            rule.check_fields(&attestation.statement)?;
            checks.push(if rule.fields.is_empty() { "predicate type" } else { "predicate type and fields" });
            statement = rule.keep_statement.then(|| attestation.statement.clone());
        }

        let report = Signer {
            name: trusted.name.clone(),
            format: id.format,
            subject: id.subject.clone(),
            signature: id.digest.clone(),
            key: proof.key.clone(),
            identity: proof.identity.as_ref().map(|identity| identity.subject.clone()),
            issuer: proof.identity.as_ref().map(|identity| identity.issuer.clone()),
            signed_at,
            signed_names: claims.names.clone(),
            annotations: claims.annotations.clone(),
            attestation: claims.predicate_type().map(str::to_owned),
            statement,
            checks,
        };
        Ok(Acceptance { signer, proof, report })
    }

    /// The distinct signers of one requirement that made any of these signatures.
    fn signed<'r>(&self, requirement: usize, results: impl Iterator<Item = &'r SignatureResult>) -> Vec<usize> {
        let votes: Vec<Vote> = results
            .flat_map(|result| &result.accepted)
            .filter(|acceptance| self.signers[acceptance.signer].requirement == requirement)
            .map(|acceptance| Vote { signer: acceptance.signer, proof: &acceptance.proof })
            .collect();
        quorum::distinct_signers(&votes)
    }

    pub fn first_unmet(&self, findings: &Findings) -> Option<Unmet> {
        self.requirements.iter().enumerate().find_map(|(index, requirement)| {
            let signed = self.signed(index, findings.results.iter());
            (signed.len() < requirement.needed).then_some(Unmet { requirement: index, signed })
        })
    }

    /// Whether the requirements that approve content are met without the signatures on `left_out`.
    pub fn approves_without(&self, findings: &Findings, left_out: &[Manifest]) -> bool {
        let counts =
            |result: &&SignatureResult| left_out.iter().all(|manifest| *manifest.digest() != result.id.subject);
        self.requirements.iter().enumerate().all(|(index, requirement)| {
            !requirement.approves
                || self.signed(index, findings.results.iter().filter(counts)).len() >= requirement.needed
        })
    }

    pub fn is_met(&self, findings: &Findings) -> bool {
        self.first_unmet(findings).is_none()
    }
}

fn no_signer_of_its_kind(evidence: &Evidence) -> Error {
    Error::verification(match evidence {
        Evidence::Cosign(evidence) if evidence.certificate.is_some() => "it is keyless, and no identity is trusted",
        Evidence::Cosign(_) => "it was made with a key, and no key is trusted",
        Evidence::Notary(_) => "it was made with a certificate, and no certificate authority is trusted",
    })
}
