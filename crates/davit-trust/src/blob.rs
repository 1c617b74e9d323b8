//! Signatures of plain files: checking one, and making one.

use std::path::{Path, PathBuf};

use davit_base::{Error, Result, task, text, units::Size};
use davit_oci::{Algorithm, Digest, Hasher};
use serde::Deserialize;
use serde_json::Value;

use crate::check::{Check, Findings};
use crate::cosign::{self, Log, bundle};
use crate::encoding::{base64, from_json, pem_blocks, unbase64};
use crate::key::{Hash, Message, PrivateKey};
use crate::keyless::Promise;
use crate::signature::{Claims, Evidence, Found, Signature};
use crate::{Format, NoRule, Report, Signer, Trust, name};

/// An attestation in a bundle can hold a whole SBOM.
const MAX_BLOB_SIGNATURE: u64 = text::MAX_FILE;

/// A file, known by its SHA-256.
#[derive(Clone, Debug)]
pub struct Blob {
    pub digest: Digest,
    /// Needed for Ed25519, and for hashes other than SHA-256. What is read there must match the digest.
    pub path: Option<PathBuf>,
}

impl Blob {
    /// Hashes a file that the user named.
    pub async fn of_file(path: &Path) -> Result<Self> {
        let path = path.to_owned();
        task::blocking(move || {
            let mut hasher = Hasher::default();
            let buffered = |file| std::io::BufReader::with_capacity(1 << 18, file);
            std::fs::File::open(&path)
                .and_then(|file| std::io::copy(&mut buffered(file), &mut hasher))
                .map_err(|cause| Error::usage(format!("cannot read {}: {cause}", path.display())))?;
            Ok(Self { digest: hasher.finish(), path: Some(path) })
        })
        .await
    }

    fn message(&self) -> Result<Message> {
        match self.digest.algorithm() {
            Algorithm::Sha256 => Ok(Message::File { digest: self.digest.clone(), path: self.path.clone() }),
            Algorithm::Sha512 => Err(Error::usage("a file is named by its SHA-256 digest, not by its SHA-512")),
        }
    }

    /// Signs it, and gives the signature as a bundle and in base64.
    pub async fn sign(&self, key: PrivateKey) -> Result<(Vec<u8>, String)> {
        let message = self.message()?;
        task::blocking(move || {
            let signature = key.sign(key.public().kind().cosign_schemes()[0], &message)?;
            Ok((bundle::for_file(&message.hash(Hash::Sha256)?, &signature, key.public()), base64(signature)))
        })
        .await
    }
}

/// A file's signature as it arrived. Making one reads nothing; a fault in it is a failed verification.
#[derive(Clone, Debug)]
pub struct BlobSignature {
    content: Vec<u8>,
    certificate: Option<Vec<u8>>,
    only_bundle: bool,
    attestations: bool,
}

/// What `cosign sign-blob --bundle` wrote before the Sigstore bundle.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct OldBundle {
    base64_signature: String,
    cert: Option<String>,
    rekor_bundle: Option<Promise>,
}

impl BlobSignature {
    /// A bundle's JSON, a signature in base64 or binary, or `<certificate> <signature>`, both in base64.
    pub fn new(content: impl Into<Vec<u8>>) -> Self {
        Self { content: content.into(), certificate: None, only_bundle: false, attestations: false }
    }

    /// One that is said to be a bundle, so that a damaged one is reported as such.
    pub fn bundle(content: impl Into<Vec<u8>>) -> Self {
        Self { only_bundle: true, ..Self::new(content) }
    }

    /// The certificate of a bare signature: PEM, base64 of PEM as cosign writes it, or DER.
    #[must_use]
    pub fn with_certificate(self, certificate: impl Into<Vec<u8>>) -> Self {
        Self { certificate: Some(certificate.into()), ..self }
    }

    /// Lets an attestation about the file count, whatever it attests.
    #[must_use]
    pub fn or_attestation(self) -> Self {
        Self { attestations: true, ..self }
    }

    fn read(&self, blob: &Blob, message: Message) -> Found {
        let text = text::decode(&self.content, "").ok();
        let (format, signature) = match text.as_deref().map(str::trim) {
            _ if self.content.len() as u64 > MAX_BLOB_SIGNATURE => {
                (Format::Detached, Err(Error::verification(format!("it is larger than {}", Size(MAX_BLOB_SIGNATURE)))))
            }
            Some(json) if self.only_bundle || json.starts_with('{') => {
                (Format::Bundle, self.read_bundle(json, blob, message))
            }
            text => (Format::Detached, self.read_bare(text, message)),
        };
        Found { format: Some(format), subject: blob.digest.clone(), digest: Digest::of(&self.content), signature }
    }

    fn read_bundle(&self, json: &str, blob: &Blob, message: Message) -> Result<Signature> {
        if from_json::<Value>(json.as_bytes(), "the bundle")?.get("base64Signature").is_some() {
            let old: OldBundle = from_json(json.as_bytes(), "the bundle")?;
            let certificate = old.cert.and_then(|text| certificate_in(text.as_bytes()).ok());
            let log = old.rekor_bundle.map_or(Log::LookUp, Log::Promised);
            return Ok(detached(message, unbase64(&old.base64_signature, "the signature")?, certificate, log));
        }
        let signature = bundle::read(from_json(json.as_bytes(), "the bundle")?, &blob.digest, message)?;
        match &signature.claims.attestation {
            Some(predicate_type) if !self.attestations => Err(bundle::not_a_signature(predicate_type)),
            _ => Ok(signature),
        }
    }

    fn read_bare(&self, text: Option<&str>, message: Message) -> Result<Signature> {
        let pair = text.filter(|text| !text.contains('\n')).and_then(|text| text.split_once(' '));
        let (certificate, signature) = match (pair, text) {
            (Some((first, second)), _) => (Some(first.as_bytes()), unbase64(second, "the signature")?),
            (None, Some("")) => return Err(Error::verification("the signature is empty")),
            (None, Some(text)) => (None, unbase64(text, "the signature").unwrap_or_else(|_| self.content.clone())),
            (None, None) => (None, self.content.clone()),
        };
        let certificate = self.certificate.as_deref().or(certificate).map(certificate_in).transpose()?;
        Ok(detached(message, signature, certificate, Log::LookUp))
    }
}

fn detached(message: Message, signature: Vec<u8>, certificate: Option<Vec<u8>>, log: Log) -> Signature {
    let evidence = cosign::Evidence::detached(message, signature, certificate, log);
    Signature { claims: Claims::default(), evidence: Evidence::Cosign(Box::new(evidence)) }
}

fn certificate_in(bytes: &[u8]) -> Result<Vec<u8>> {
    let Ok(mut text) = text::decode(bytes, "") else { return Ok(bytes.to_vec()) };
    if !text.contains("-----BEGIN") {
        match String::from_utf8(unbase64(&text, "the certificate")?) {
            Ok(inner) => text = inner,
            Err(binary) => return Ok(binary.into_bytes()),
        }
    }
    let block = pem_blocks(&text)?.into_iter().find(|block| block.label == "CERTIFICATE");
    block.map(|block| block.content).ok_or_else(|| Error::verification("the certificate is not one in PEM"))
}

/// A file that passed the trust check. Only this crate can make one.
#[derive(Clone, Debug)]
pub struct AdmittedBlob {
    digest: Digest,
    signers: Vec<Signer>,
}

impl AdmittedBlob {
    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    /// Empty if no signature was checked.
    pub fn signers(&self) -> &[Signer] {
        &self.signers
    }
}

impl Trust {
    /// Checks a file's signature. With no trust rule it refuses, unless unsigned content is allowed.
    /// A policy knows the file as `file:<path>`, or as `file:<digest>` if it has no path.
    pub async fn admit_blob(&self, blob: &Blob, signature: &BlobSignature) -> Result<AdmittedBlob> {
        self.examine_blob(blob, signature).await?.into_result()
    }

    /// The same, with the rejection apart from the verdict.
    pub async fn examine_blob(&self, blob: &Blob, signature: &BlobSignature) -> Result<Report<AdmittedBlob>> {
        let (message, digest) = (blob.message()?, blob.digest.clone());
        let what = blob.path.as_ref().map_or_else(|| digest.to_string(), |path| path.display().to_string());
        let name = blob.path.as_ref().map_or_else(|| format!("file:{digest}"), |path| name::on_disk("file", path));
        let rules = self.book.rules_for(&name, &what, NoRule::Refuse)?;
        if rules.is_empty() {
            tracing::warn!("no signature was checked for {what}");
            return Ok(Report { verdict: Ok(AdmittedBlob { digest, signers: Vec::new() }), rejected: Vec::new() });
        }
        let check = Check::begin(&self.book, rules, None).await;
        let (blob, signature) = (blob.clone(), signature.clone());
        let found = task::blocking(move || Ok(signature.read(&blob, message))).await?;
        let findings = Findings { judged: vec![check.judge(found).await], gaps: Vec::new() };
        let Report { verdict, rejected } = check.conclude(findings, what);
        Ok(Report { verdict: verdict.map(|signers| AdmittedBlob { digest, signers }), rejected })
    }
}
