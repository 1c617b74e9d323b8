//! A Sigstore trusted root, and the check of one bundle against it.

use std::path::Path;

use davit_base::{Error, ErrorKind, Result, text};
use der::Decode;
use jiff::Timestamp;
use sigstore_verify::types::{Artifact, Bundle, DerPublicKey, KindVersion, Sha256Hash, VerificationMaterialContent};
use sigstore_verify::{CertificateError, PublicKeyVerificationPolicy, TimestampError, TransparencyLogError};
use sigstore_verify::{VerificationPolicy, Verifier, trust_root};
use url::Url;
use x509_cert::Certificate;
use x509_cert::ext::pkix::KeyUsage;

use crate::encoding::{malformed, secure_url};
use crate::key::{Hash, Message, PublicKey};

/// Entries and timestamps in one bundle. Real ones have one or two, and each costs several signature checks.
const MAX_WITNESSES: usize = 32;

/// What the log must name as the signer.
#[derive(Clone)]
pub enum SignedBy {
    Certificate(Vec<u8>),
    Key(PublicKey),
}

/// The source of a refusal that a newer trusted root might lift.
#[derive(Debug, thiserror::Error)]
#[error("the trusted root does not know its certificate authority, log or timestamp authority")]
pub struct UnknownAuthority;

fn refusal(cause: sigstore_verify::Error) -> Error {
    use sigstore_verify::Error::{Certificate, Timestamp, TransparencyLog};
    let error = Error::verification(format!("{:.400}", with_causes(&cause)));
    match cause {
        Certificate(
            CertificateError::ChainInvalid(_) | CertificateError::NoValidAuthority { .. } | CertificateError::Sct(_),
        )
        | TransparencyLog(TransparencyLogError::UnknownLog { .. })
        | Timestamp(TimestampError::Invalid(_)) => error.with_source(UnknownAuthority),
        _ => error,
    }
}

/// The messages of an error and of those behind it.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

pub struct TrustedRoot {
    root: trust_root::TrustedRoot,
    verifier: Verifier,
}

impl TrustedRoot {
    pub fn read(path: &Path) -> Result<Self> {
        Self::new(text::read_json(path)?).map_err(|error| error.with_kind(ErrorKind::Usage).context(path.display()))
    }

    pub fn new(root: trust_root::TrustedRoot) -> Result<Self> {
        let verifier = Verifier::new(&root).map_err(|cause| malformed("the trusted root", with_causes(&cause)))?;
        Ok(Self { root, verifier })
    }

    /// The first log that is still in use. Logs are listed oldest first, and only Rekor v1 can be searched.
    pub fn rekor_url(&self) -> Result<Url> {
        let now = Timestamp::now();
        let open = self.root.tlogs.iter().find(|log| log.public_key.valid_for.is_none_or(|span| span.contains(now)));
        let none = || Error::verification("it comes with no log entry, and the trusted root names no log to ask");
        secure_url(&open.or(self.root.tlogs.first()).ok_or_else(none)?.base_url)
    }

    /// Verifies a bundle, and gives the earliest time at which a log or a timestamp authority saw it.
    ///
    /// `sigstore-verify` leaves out the certificate's key usage, roots smuggled into the chain, a Rekor v1 proof's
    /// tree size, and the end of a log key's validity for an entry that has no time of its own.
    pub fn verify(&self, bundle: &Bundle, artifact: &Message, signed_by: &SignedBy) -> Result<Option<Timestamp>> {
        let material = &bundle.verification_material;
        if material.tlog_entries.is_empty() {
            return Err(Error::verification("it has no transparency log entry"));
        }
        if material.tlog_entries.len() + material.timestamp_verification_data.rfc3161_timestamps.len() > MAX_WITNESSES {
            return Err(Error::verification(format!("it has over {MAX_WITNESSES} log entries and timestamps")));
        }
        check_certificates(bundle)?;

        let run = |artifact: Artifact<'_>| match signed_by {
            SignedBy::Certificate(_) => self.verifier.verify(artifact, bundle, &VerificationPolicy::any_identity()),
            SignedBy::Key(key) => {
                let policy = PublicKeyVerificationPolicy::new(DerPublicKey::new(key.der().to_vec()));
                self.verifier.verify(artifact, bundle, &policy)
            }
        };
        let sha256 = Sha256Hash::try_from(artifact.hash(Hash::Sha256)?.as_slice()).map_err(Error::invalid)?;
        let result = match (artifact, run(sha256.into())) {
            (_, Err(sigstore_verify::Error::UnsupportedArtifact(_))) | (Message::Bytes(_), Err(_)) => {
                run(Artifact::Blob(&artifact.bytes()?)).map_err(refusal)?
            }
            (_, result) => result.map_err(refusal)?,
        };

        let earliest = result.verified_timestamps().iter().min().copied();
        for entry in &material.tlog_entries {
            let is_v1 = entry.kind_version != KindVersion::HashedRekordV002;
            let proof = entry.inclusion_proof.as_ref().filter(|_| is_v1);
            if proof.is_some_and(|proof| proof.checkpoint.checkpoint().map(|c| c.tree_size()) != Some(proof.tree_size))
            {
                return Err(Error::verification("its inclusion proof and its checkpoint differ in size"));
            }
            if let Some(time) = earliest.filter(|_| !is_v1 || entry.inclusion_promise.is_none())
                && self.root.rekor_key_for_log_at(&entry.log_id.key_id, time).is_err()
            {
                return Err(Error::verification(format!("its log was not trusted at {time}")));
            }
        }
        Ok(earliest)
    }
}

fn check_certificates(bundle: &Bundle) -> Result<()> {
    let parse = |der| Certificate::from_der(der).map_err(|cause| malformed("its certificate", cause));
    if let Some(leaf) = bundle.signing_certificate() {
        let usage = parse(leaf.as_bytes())?.tbs_certificate.get::<KeyUsage>().ok().flatten();
        if !usage.is_some_and(|(_, usage)| usage.digital_signature()) {
            return Err(Error::verification("its certificate is not meant for signatures"));
        }
    }
    if let VerificationMaterialContent::X509CertificateChain { certificates } = &bundle.verification_material.content {
        for certificate in certificates {
            let content = parse(certificate.raw_bytes.as_bytes())?.tbs_certificate;
            if content.subject == content.issuer {
                return Err(Error::verification("its chain brings a root certificate of its own"));
            }
        }
    }
    Ok(())
}
