//! One verification: each signature is tried with each trusted signer of each rule, and the signers are then counted.
//!
//! A signature that cannot be read, or fails, only fails to count. So nothing that an outsider can attach blocks
//! content that is well signed.

use davit_base::{Error, Result};
use davit_oci::Reference;
use davit_remote::Client;
use futures_util::future::join_all;
use jiff::Timestamp;

use crate::envelope::{Envelope, EnvelopeId, Evidence};
use crate::key::{Message, PublicKey};
use crate::quorum::{self, Vote};
use crate::report::Signer;
use crate::rule::{Anchor, Conditions, Rule, TrustedSigner};
use crate::signature::{Claims, Proof, Signature};

/// One trusted signer of one rule.
pub struct RuleSigner<'a> {
    /// An index into [`Check::rules`].
    pub rule: usize,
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
    /// The rule whose signer refused the signature; `None` if the reason holds under every rule.
    pub rule: Option<usize>,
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

/// A rule that has too few signers.
pub struct UnmetRule {
    /// An index into [`Check::rules`].
    pub rule: usize,
    /// Those of its signers that did sign, as indexes into [`Check::signers`].
    pub signed: Vec<usize>,
}

pub struct Check<'a> {
    pub rules: Vec<&'a Rule>,
    pub signers: Vec<RuleSigner<'a>>,
    client: &'a Client,
    /// The conditions that hold under every rule.
    conditions: &'a [Conditions],
    /// The name by which the content was asked for. A file has none.
    requested: Option<&'a Reference>,
    now: Timestamp,
}

impl<'a> Check<'a> {
    /// Fetches the keys that are published at URLs.
    pub async fn begin(
        client: &'a Client,
        rules: Vec<&'a Rule>,
        conditions: &'a [Conditions],
        requested: Option<&'a Reference>,
    ) -> Self {
        let mut fetches = Vec::new();
        for (index, rule) in rules.iter().enumerate() {
            for trusted in &rule.signers {
                fetches.push(async move {
                    let keys = match &trusted.anchor {
                        Anchor::Keys { keys, .. } => keys.current(client).await,
                        _ => Ok(Vec::new()),
                    };
                    RuleSigner { rule: index, trusted, keys }
                });
            }
        }
        let signers = join_all(fetches).await;
        Self { rules, signers, client, conditions, requested, now: Timestamp::now() }
    }

    pub fn trusts_an_authority(&self) -> bool {
        self.signers.iter().any(|signer| matches!(signer.trusted.anchor, Anchor::Authority(_)))
    }

    /// Tries one signature with every trusted signer.
    pub async fn verify(&self, envelope: Envelope) -> SignatureResult {
        let mut result = SignatureResult { id: envelope.id, accepted: Vec::new(), refusals: Vec::new() };
        let signature = match envelope.signature {
            Ok(signature) => signature,
            Err(error) => {
                result.refusals.push(Refusal { rule: None, error });
                return result;
            }
        };

        for (index, signer) in self.signers.iter().enumerate() {
            let outcome = match self.prove(signer, &signature).await {
                Ok(None) => continue,
                Ok(Some(proof)) => self.accept(index, &result.id, &signature.claims, proof),
                Err(error) => Err(error),
            };
            match outcome {
                Ok(acceptance) => result.accepted.push(acceptance),
                Err(error) => result.refusals.push(Refusal { rule: Some(signer.rule), error }),
            }
        }

        if result.accepted.is_empty() && result.refusals.is_empty() {
            result.refusals.push(Refusal { rule: None, error: no_signer_of_its_kind(&signature.evidence) });
        }
        result
    }

    /// Proves that `signer` made the signature. `None` if that signer does not make signatures of this kind.
    async fn prove(&self, signer: &RuleSigner<'_>, signature: &Signature<Evidence>) -> Result<Option<Proof>> {
        match (&signer.trusted.anchor, &signature.evidence) {
            (Anchor::Keys { keys: key_set, file_log }, Evidence::Cosign(evidence)) => {
                let Ok(keys) = &signer.keys else {
                    return Err(Error::verification("there is no key to check it with"));
                };
                let Some(key) = evidence.signing_key(keys).await? else {
                    return if evidence.certificate.is_some() { Ok(None) } else { Err(key_set.mismatch()) };
                };

                let mut proof = Proof { key: key.fingerprint(), identity: None, witnessed_at: None, checks: vec![] };
                if let (Some(sigstore), Message::File { .. }) = (file_log, &evidence.artifact) {
                    sigstore.verify_logged(evidence, &key).await?;
                    proof.checks.push("transparency log");
                }
                Ok(Some(proof))
            }
            (Anchor::Identity { identity, sigstore }, Evidence::Cosign(evidence)) => match &evidence.certificate {
                Some(certificate) => sigstore.verify(evidence, certificate, identity).await.map(Some),
                None => Ok(None),
            },
            (Anchor::Authority(authority), Evidence::Notary(evidence)) => {
                authority.verify(self.client, evidence, self.now).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Holds a proven signature to the conditions of its signer's rule, and to those that hold under every rule.
    fn accept(&self, signer: usize, id: &EnvelopeId, claims: &Claims, proof: Proof) -> Result<Acceptance> {
        let RuleSigner { rule, trusted, .. } = self.signers[signer];
        let conditions: Vec<&Conditions> = self.conditions.iter().chain([&self.rules[rule].conditions]).collect();

        // A witness proves only that the signature existed by then: anyone can have an old one stamped anew.
        let signed_at = [proof.witnessed_at, claims.signed_at].into_iter().flatten().min();
        for condition in &conditions {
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
            attestation: claims.attestation.clone(),
            checks,
        };
        Ok(Acceptance { signer, proof, report })
    }

    pub fn first_unmet(&self, findings: &Findings) -> Option<UnmetRule> {
        self.rules.iter().enumerate().find_map(|(index, rule)| {
            let votes: Vec<Vote> = (findings.results.iter())
                .flat_map(|result| &result.accepted)
                .filter(|acceptance| self.signers[acceptance.signer].rule == index)
                .map(|acceptance| Vote { signer: acceptance.signer, proof: &acceptance.proof })
                .collect();
            let signed = quorum::distinct_signers(&votes);
            (signed.len() < rule.needed).then_some(UnmetRule { rule: index, signed })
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
