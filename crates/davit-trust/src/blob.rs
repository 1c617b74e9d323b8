//! Plain files, and their signatures as they arrive.

use std::fmt;
use std::path::{Path, PathBuf};

use davit_base::{Error, Result, task, text, units::Size};
use davit_oci::{Algorithm, Digest, Hasher};
use serde::Deserialize;
use serde_json::Value;

use crate::cosign::log::{Log, Promise};
use crate::cosign::{Evidence, bundle};
use crate::encoding::{from_json, json_lines, pem_blocks, unbase64};
use crate::envelope::{Envelope, EnvelopeId};
use crate::key::Message;
use crate::name;
use crate::signature::{Claims, Format, Signature};

/// An attestation in a bundle can hold a whole SBOM.
const MAX_BLOB_SIGNATURE: u64 = text::MAX_FILE;

/// Bundles in one file of JSON Lines. Each may cost a pass over the signed file.
const MAX_BUNDLES: usize = 1000;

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
            davit_base::pipe::Input::open(&path)
                .and_then(|file| std::io::copy(&mut buffered(file), &mut hasher))
                .map_err(|cause| Error::unreadable_input(path.display(), cause))?;
            Ok(Self { digest: hasher.finish(), path: Some(path) })
        })
        .await
    }

    /// A policy knows the file as `file:<path>`, or as `file:<digest>` if it has no path.
    pub(crate) fn policy_name(&self) -> String {
        self.path.as_ref().map_or_else(|| format!("file:{}", self.digest), |path| name::on_disk("file", path))
    }

    pub(crate) fn message(&self) -> Result<Message> {
        match self.digest.algorithm() {
            Algorithm::Sha256 => Ok(Message::File { digest: self.digest.clone(), path: self.path.clone() }),
            Algorithm::Sha512 => Err(Error::usage("a file is named by its SHA-256 digest, not by its SHA-512")),
        }
    }
}

impl fmt::Display for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => path.display().fmt(f),
            None => self.digest.fmt(f),
        }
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
    /// A bundle's JSON, several as JSON Lines, a signature in base64 or binary, or `<certificate> <signature>`, both in base64.
    pub fn new(content: impl Into<Vec<u8>>) -> Self {
        Self { content: content.into(), certificate: None, only_bundle: false, attestations: false }
    }

    /// A signature that is said to be a bundle, so that a damaged one is reported as such.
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

    pub(crate) fn attestation_counts(&self) -> bool {
        self.attestations
    }

    /// Parses the signatures of the file with the digest `subject`. It may read the file.
    pub(crate) fn read(&self, subject: &Digest, message: &Message) -> Vec<Envelope> {
        let envelope = |format, bytes: &[u8], signature: Result<Signature<Evidence>>| Envelope {
            id: EnvelopeId { format: Some(format), subject: subject.clone(), digest: Digest::of(bytes) },
            signature: signature.map(Signature::into),
        };
        if self.content.len() as u64 > MAX_BLOB_SIGNATURE {
            let error = Error::verification(format!("it is larger than {}", Size(MAX_BLOB_SIGNATURE)));
            return vec![envelope(Format::Detached, &self.content, Err(error))];
        }

        let text = text::decode(&self.content, "").ok();
        let text = text.as_deref().map(str::trim);
        let Some(json) = text.filter(|text| self.only_bundle || text.starts_with('{')) else {
            return vec![envelope(Format::Detached, &self.content, self.read_bare(text, message.clone()))];
        };
        match json_lines(json) {
            Some(lines) if lines.len() > MAX_BUNDLES => {
                let error = Error::verification(format!("it has more than the limit of {MAX_BUNDLES} bundles"));
                vec![envelope(Format::Bundle, &self.content, Err(error))]
            }
            Some(lines) => {
                let read = |line: &str| envelope(Format::Bundle, line.as_bytes(), read_bundle(line, subject, message));
                lines.into_iter().map(read).collect()
            }
            None => vec![envelope(Format::Bundle, &self.content, read_bundle(json, subject, message))],
        }
    }

    fn read_bare(&self, text: Option<&str>, message: Message) -> Result<Signature<Evidence>> {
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

fn read_bundle(json: &str, subject: &Digest, message: &Message) -> Result<Signature<Evidence>> {
    if from_json::<Value>(json.as_bytes(), "the bundle")?.get("base64Signature").is_some() {
        let old: OldBundle = from_json(json.as_bytes(), "the bundle")?;
        let certificate = old.cert.and_then(|text| certificate_in(text.as_bytes()).ok());
        let log = old.rekor_bundle.map_or(Log::LookUp, Log::Promised);
        return Ok(detached(message.clone(), unbase64(&old.base64_signature, "the signature")?, certificate, log));
    }
    bundle::read(from_json(json.as_bytes(), "the bundle")?, subject, message.clone())
}

fn detached(message: Message, signature: Vec<u8>, certificate: Option<Vec<u8>>, log: Log) -> Signature<Evidence> {
    Signature { claims: Claims::default(), evidence: Evidence::detached(message, signature, certificate, log) }
}

/// The DER of a certificate that is given as PEM, DER, or base64 of either.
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
