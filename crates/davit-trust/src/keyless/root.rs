//! A Sigstore trusted root, and the check of one bundle against it.

use std::path::Path;

use davit_base::{Error, ErrorKind, Result, text};
use der::Decode;
use jiff::Timestamp;
use serde_json::{Value, json};
use sigstore_verify::tsa::verify_timestamp_for_authority;
use sigstore_verify::types::{Artifact, ArtifactDigest, Bundle, DerPublicKey, HashAlgorithm, KindVersion, Sha256Hash};
use sigstore_verify::types::{SignatureContent, VerificationMaterialContent};
use sigstore_verify::{CertificateError, PublicKeyVerificationPolicy, TimestampError, TransparencyLogError};
use sigstore_verify::{VerificationPolicy, Verifier, trust_root};
use url::Url;
use x509_cert::Certificate;
use x509_cert::ext::pkix::KeyUsage;

use crate::encoding::{base64, json_lines, malformed, secure_url, to_pem};
use crate::key::{Hash, Message, PublicKey};
use crate::x509;

/// Entries and timestamps in one bundle. Real ones have one or two, and each costs several signature checks.
const MAX_WITNESSES: usize = 32;

/// What the log must name as the signer.
#[derive(Clone)]
pub enum SignedBy {
    Certificate(Vec<u8>),
    Key(PublicKey),
}

impl SignedBy {
    pub fn to_pem(&self) -> String {
        match self {
            Self::Certificate(der) => to_pem("CERTIFICATE", der),
            Self::Key(key) => key.to_pem(),
        }
    }

    /// The part of a new bundle's `verificationMaterial` that names the signer.
    pub fn verification_material(&self) -> Value {
        match self {
            Self::Certificate(der) => json!({"certificate": {"rawBytes": base64(der)}}),
            Self::Key(key) => json!({"publicKey": {"hint": base64(Hash::Sha256.of(key.der()))}}),
        }
    }
}

/// Whether a keyless signature needs a transparency log entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogEntry {
    Required,
    /// A timestamp from a trusted authority can take its place.
    Optional,
}

/// What was verified about a bundle besides its signature.
pub struct Witnessed {
    /// The earliest time at which a log or a timestamp authority saw the signature.
    pub earliest: Option<Timestamp>,
    pub is_logged: bool,
    pub checked_sct: bool,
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
        | Timestamp(TimestampError::Invalid(_)) => error
            .hint("if it was signed with another Sigstore instance, name that one's keys with --trusted-root")
            .with_source(UnknownAuthority),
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
    /// The roots in a file, at least one: a JSON document, or JSON Lines as `gh attestation trusted-root` prints them.
    pub fn read_all(path: &Path) -> Result<Vec<Self>> {
        let content = text::read(path)?;
        let mut roots = Vec::new();
        for document in json_lines(&content).unwrap_or(vec![&content]) {
            let root = Self::new(text::parse_json(document, path.display())?);
            roots.push(root.map_err(|error| error.with_kind(ErrorKind::Usage).context(path.display()))?);
        }
        Ok(roots)
    }

    pub fn has_log(&self) -> bool {
        !self.root.tlogs.is_empty()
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

    /// Verifies a bundle.
    ///
    /// `sigstore-verify` leaves out the certificate's key usage, roots smuggled into the chain, a Rekor v1 proof's
    /// tree size, and the end of a log key's validity for an entry that has no time of its own.
    pub fn verify(
        &self,
        bundle: &Bundle,
        artifact: &Message,
        signed_by: &SignedBy,
        log_entry: LogEntry,
    ) -> Result<Witnessed> {
        let bundle = &self.without_unknown_logs(bundle, log_entry);
        let material = &bundle.verification_material;
        let is_logged = !material.tlog_entries.is_empty();
        if !is_logged && log_entry == LogEntry::Required {
            let error = Error::verification("it has no transparency log entry");
            return Err(match signed_by {
                SignedBy::Certificate(_) => {
                    error.hint("if its signer uses timestamps and no log, pass --require-log=false")
                }
                SignedBy::Key(_) => error.hint("sign with --tlog-upload, or do without a log by --require-log=false"),
            });
        }
        if material.tlog_entries.len() + material.timestamp_verification_data.rfc3161_timestamps.len() > MAX_WITNESSES {
            return Err(Error::verification(format!("it has over {MAX_WITNESSES} log entries and timestamps")));
        }
        check_certificates(bundle)?;

        // An instance that runs no transparency log, such as GitHub's private one, has no CT log either.
        let checked_sct = is_logged || !self.root.ctlogs.is_empty();
        let mut keyless = VerificationPolicy::any_identity();
        if !is_logged {
            keyless = keyless.skip_tlog_unsafe();
        }
        if !checked_sct {
            keyless = keyless.skip_sct();
        }

        let bundle = &self.without_unverified_timestamps(bundle);
        let run = |artifact: Artifact<'_>| match signed_by {
            SignedBy::Certificate(_) => self.verifier.verify(artifact, bundle, &keyless),
            SignedBy::Key(key) => {
                let policy = PublicKeyVerificationPolicy::new(DerPublicKey::new(key.der().to_vec()));
                self.verifier.verify(artifact, bundle, &policy)
            }
        };
        let is_statement = matches!(bundle.content, SignatureContent::DsseEnvelope(_));
        let sha256 = Sha256Hash::try_from(artifact.hash(Hash::Sha256)?.as_slice()).map_err(Error::invalid)?;
        let result = match (artifact, run(sha256.into())) {
            (Message::Bytes(bytes), Err(_)) => run(Artifact::Blob(bytes)),
            // The statement may name the file by its SHA-512 alone.
            (_, Err(sigstore_verify::Error::ArtifactMismatch { .. })) if is_statement => {
                let sha512 = ArtifactDigest::new(HashAlgorithm::Sha2512, artifact.hash(Hash::Sha512)?);
                run(sha512.map_err(Error::invalid)?.into())
            }
            (_, Err(sigstore_verify::Error::UnsupportedArtifact(_))) => run(Artifact::Blob(&artifact.bytes()?)),
            (_, result) => result,
        };
        let result = result.map_err(refusal)?;

        let earliest = result.verified_timestamps().iter().min().copied();
        for entry in &bundle.verification_material.tlog_entries {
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
        Ok(Witnessed { earliest, is_logged, checked_sct })
    }

    /// An entry of an unknown log only fails to count, beside one of a trusted log or a timestamp that can take its place.
    fn without_unknown_logs(&self, bundle: &Bundle, log_entry: LogEntry) -> Bundle {
        let is_stamped = !bundle.verification_material.timestamp_verification_data.rfc3161_timestamps.is_empty();
        let needs_entry = log_entry == LogEntry::Required || !is_stamped;
        let mut pruned = bundle.clone();
        let entries = &mut pruned.verification_material.tlog_entries;
        entries.retain(|entry| {
            self.root.tlogs.iter().any(|log| log.log_id.key_id.as_bytes() == entry.log_id.key_id.as_bytes())
        });
        if entries.is_empty() && needs_entry { bundle.clone() } else { pruned }
    }

    /// A timestamp lies outside the signature, so one that no trusted authority made only fails to count. If no other
    /// time would be left, the bundle stays whole, and its refusal then says what is wrong with the timestamp.
    fn without_unverified_timestamps(&self, bundle: &Bundle) -> Bundle {
        let mut pruned = bundle.clone();
        let signature = match &bundle.content {
            SignatureContent::DsseEnvelope(envelope) => &envelope.signature.sig,
            SignatureContent::MessageSignature(content) => &content.signature,
            _ => return pruned,
        };

        let authorities = self.root.tsa_authorities();
        let material = &mut pruned.verification_material;
        let timestamps = &mut material.timestamp_verification_data.rfc3161_timestamps;
        timestamps.retain(|stamp| {
            let verify = |authority| verify_timestamp_for_authority(&stamp.signed_timestamp, signature, authority);
            authorities.iter().any(|authority| verify(authority).is_ok())
        });
        let is_dated =
            !timestamps.is_empty() || bundle.has_inclusion_promise() || bundle.signing_certificate().is_none();
        if is_dated { pruned } else { bundle.clone() }
    }
}

fn check_certificates(bundle: &Bundle) -> Result<()> {
    for stamp in &bundle.verification_material.timestamp_verification_data.rfc3161_timestamps {
        x509::check_timestamp_size(stamp.signed_timestamp.as_bytes())?;
    }
    let parse = |der| {
        x509::check_certificate_size(der)?;
        Certificate::from_der(der).map_err(|cause| malformed("its certificate", cause))
    };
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
