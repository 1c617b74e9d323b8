//! A signer that is known by its certificate authority, and the four checks of a Notary signature after integrity:
//! authenticity, expiry, the time of signing, and revocation (the Notary Project's `trust-store-trust-policy.md`).

use std::path::Path;

use davit_base::{Error, Result};
use davit_remote::Client;
use jiff::Timestamp;
use serde::Deserialize;

use super::{Evidence, SigningScheme};
use crate::signature::{CertifiedIdentity, Proof};
use crate::x509::{Certificate, Subject, path, revocation, timestamp};

/// What comes of a check that fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    #[default]
    Enforce,
    Log,
    /// The check is not made.
    Skip,
}

#[derive(Clone, Copy, Default)]
pub struct Actions {
    pub authenticity: Action,
    pub expiry: Action,
    pub signing_time: Action,
    pub revocation: Action,
}

#[derive(Default)]
pub struct Authority {
    pub name: String,
    pub roots: Vec<Certificate>,
    /// For the scheme `notary.x509.signingAuthority`.
    pub signing_services: Vec<Certificate>,
    /// With no timestamp roots, a chain must be valid now.
    pub timestamp_roots: Vec<Certificate>,
    /// Whether a timestamp is wanted only once a certificate has expired.
    pub timestamp_after_expiry: bool,
    /// If this is empty, any subject will do.
    pub subjects: Vec<Subject>,
    pub actions: Actions,
}

/// The checks that passed.
struct PassedChecks<'a> {
    passed: Vec<&'static str>,
    leaf: &'a Certificate,
}

impl PassedChecks<'_> {
    /// Returns `None` if the check failed and the policy only logs that.
    fn record<T>(&mut self, check: &'static str, action: Action, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(value) => {
                self.passed.push(check);
                Ok(Some(value))
            }
            Err(error) if action == Action::Enforce => Err(error),
            Err(error) => {
                let signer = self.leaf.subject();
                tracing::warn!("the signature by {signer} fails a check that the policy only logs: {error}");
                Ok(None)
            }
        }
    }
}

impl Authority {
    /// Trusts the certificates in a file, and enforces every check.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self { name: path.display().to_string(), roots: Certificate::read_all(path)?, ..Self::default() })
    }

    pub async fn verify(&self, client: &Client, evidence: &Evidence, now: Timestamp) -> Result<Proof> {
        let leaf = &evidence.chain[0];
        let mut checks = PassedChecks { passed: Vec::new(), leaf };
        let path = checks.record("certificate chain", self.actions.authenticity, self.authenticate(evidence, now))?;

        if let Some(expires) = evidence.expires {
            let outcome =
                if now <= expires { Ok(()) } else { Err(Error::verification(format!("it expired at {expires}"))) };
            checks.record("expiry", self.actions.expiry, outcome)?;
        }

        let signing_time = self.signing_time(client, evidence, now).await;
        let check = if matches!(signing_time, Ok(Some(_))) { "timestamp" } else { "certificate validity" };
        let witnessed_at = checks.record(check, self.actions.signing_time, signing_time)?.flatten();

        if self.actions.revocation != Action::Skip {
            // Whoever took a signing service's key can state any time with it.
            let stamped = witnessed_at.filter(|_| matches!(evidence.scheme, SigningScheme::X509 { .. }));
            let outcome = match &path {
                Some(path) => revocation::check(client, path, stamped).await,
                None => Err(Error::verification("the revocation status of an untrusted chain is not asked for")),
            };
            checks.record("revocation", self.actions.revocation, outcome)?;
        }

        let identity = Some(CertifiedIdentity { subject: leaf.subject(), issuer: leaf.issuer() });
        Ok(Proof { key: leaf.key()?.fingerprint(), identity, witnessed_at, checks: checks.passed })
    }

    /// The path from the leaf to what is trusted.
    fn authenticate(&self, evidence: &Evidence, now: Timestamp) -> Result<Vec<Certificate>> {
        let chain = &evidence.chain;
        let leaf = &chain[0];
        // A notation chain was verified link by link when it was read, but it lies outside the signature, so anyone can
        // go on with it past the last trusted certificate. Of that rest only the next key is known to be genuine, and it
        // serves to ask whether the trusted certificate is revoked.
        let up_to = |store: &[Certificate]| {
            let last = chain.iter().rposition(|certificate| store.contains(certificate));
            let (trusted, rest) = chain.split_at(last.ok_or_else(|| path::untrusted(leaf))? + 1);
            Ok(path::along(trusted)?.into_iter().chain(rest.first().cloned()).collect())
        };
        let path = match evidence.scheme {
            SigningScheme::X509 { .. } => up_to(&self.roots),
            SigningScheme::SigningAuthority(_) => up_to(&self.signing_services),
            SigningScheme::Nv2 => path::build(leaf, &chain[1..], &self.roots, &path::CODE_SIGNING, now)
                .map(|path| path::with_issuers(path, &self.roots, chain)),
        }?;

        if !self.subjects.is_empty() && !self.subjects.iter().any(|subject| subject.matches(leaf)) {
            return Err(Error::verification(format!("its subject, {}, is not a trusted one", leaf.subject())));
        }
        Ok(path)
    }

    /// Checks that the chain was valid when it signed, and gives that time if someone trusted vouches for it.
    async fn signing_time(&self, client: &Client, evidence: &Evidence, now: Timestamp) -> Result<Option<Timestamp>> {
        let valid_at = |time| evidence.chain.iter().try_for_each(|certificate| certificate.check_valid_at(time));
        let wants_stamp = !self.timestamp_roots.is_empty() && (!self.timestamp_after_expiry || valid_at(now).is_err());
        match &evidence.scheme {
            SigningScheme::SigningAuthority(time) => valid_at(*time).map(|()| Some(*time)),
            SigningScheme::X509 { signature, timestamp: Some(token) } if wants_stamp => {
                let stamp = timestamp::verify(token, signature, &self.timestamp_roots)?;
                valid_at(stamp.earliest).and(valid_at(stamp.latest)).map_err(|e| e.context("at its timestamp"))?;
                if self.actions.revocation != Action::Skip {
                    revocation::check(client, &stamp.path, None).await.map_err(|e| e.context("its timestamp"))?;
                }
                Ok(Some(stamp.time))
            }
            _ if wants_stamp => {
                valid_at(now).and(Err(Error::verification("it has no timestamp, and the policy wants one")))
            }
            // An nv2 signature may carry certificates that its path does not use.
            SigningScheme::Nv2 => evidence.chain[0].check_valid_at(now).map(|()| None),
            SigningScheme::X509 { .. } => valid_at(now).map(|()| None),
        }
    }
}
