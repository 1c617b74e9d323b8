//! Verifying and signing in the library's API.

use std::collections::BTreeMap;
use std::fmt;
use std::time::SystemTime;

use davit_base::task;
use davit_host::{Host, signature_repository};
use davit_oci::Reference;
use davit_trust::{Format, NoRule, PrivateKey, ServiceOptions, Signing, SigningSession, TrustOptions, Want};

use crate::client::parse_platform;
use crate::time::system_time;
use crate::{Client, Result};

/// A signature or an attestation that counted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signer {
    /// The trusted signer that accepted it: its key's name, file or URL, its name in a policy, or its identity.
    pub name: String,
    /// The fingerprint of the public key.
    pub key: String,
    /// The digest that was signed: the manifest's, or that of an index that lists it.
    pub subject: String,
    /// The subject of the certificate, for a keyless or a Notary signature.
    pub identity: Option<String>,
    /// Who vouches for that identity.
    pub issuer: Option<String>,
    /// When it was signed, if the signature says.
    pub signed_at: Option<SystemTime>,
    /// The annotations that the signature covers.
    pub annotations: BTreeMap<String, String>,
    /// The predicate type, if this is an attestation.
    pub attestation: Option<String>,
}

impl Signer {
    pub(crate) fn list(signers: &[davit_trust::Signer]) -> Vec<Self> {
        let convert = |signer: &davit_trust::Signer| Self {
            name: signer.name.clone(),
            key: signer.key.to_string(),
            subject: signer.subject.to_string(),
            identity: signer.identity.clone(),
            issuer: signer.issuer.clone(),
            signed_at: signer.signed_at.map(system_time),
            annotations: signer.annotations.clone(),
            attestation: signer.attestation.clone(),
        };
        signers.iter().map(convert).collect()
    }
}

/// What to verify.
#[derive(Clone, Debug)]
#[must_use]
pub struct VerifyRequest {
    reference: String,
    platform: Option<String>,
}

impl VerifyRequest {
    /// The image, index or artifact that `reference` names.
    pub fn new(reference: impl Into<String>) -> Self {
        Self { reference: reference.into(), platform: None }
    }

    /// This platform's manifest, which may be signed itself or through its index.
    pub fn platform(self, platform: impl Into<String>) -> Self {
        Self { platform: Some(platform.into()), ..self }
    }
}

/// Content whose signatures met the trust rules.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// A reference by digest. Use it from here on, because a tag can move.
    pub reference: String,
    /// The digest of the manifest.
    pub digest: String,
    /// Never empty.
    pub signers: Vec<Signer>,
}

/// A private key to sign with.
#[derive(Clone)]
#[must_use]
pub struct SigningKey {
    source: KeySource,
    password: Vec<u8>,
}

#[derive(Clone)]
enum KeySource {
    Pem(Vec<u8>),
    Location(String),
}

impl SigningKey {
    /// The content of a key file: cosign's encrypted form, or PKCS #8.
    pub fn pem(pem: impl Into<Vec<u8>>) -> Self {
        Self { source: KeySource::Pem(pem.into()), password: Vec::new() }
    }

    /// Whatever `davit sign --key` takes: a file, or a key in a KMS or a token.
    pub fn at(location: impl Into<String>) -> Self {
        Self { source: KeySource::Location(location.into()), password: Vec::new() }
    }

    /// The password of an encrypted key, or a token's PIN. The library never asks for one.
    pub fn password(self, password: impl Into<Vec<u8>>) -> Self {
        Self { password: password.into(), ..self }
    }

    async fn open(self, host: &Host) -> davit_base::Result<davit_trust::SigningKey> {
        let password = self.password;
        match self.source {
            KeySource::Pem(pem) => {
                task::blocking(move || Ok(PrivateKey::from_content(&pem, "the signing key", || Ok(password))?.into()))
                    .await
            }
            KeySource::Location(location) => {
                let secret = move |wanted| match wanted {
                    // A token locks after a few wrong PINs, so none is guessed.
                    davit_trust::Secret::Pin if password.is_empty() => {
                        Err(davit_base::Error::usage("the token needs a PIN"))
                    }
                    _ => Ok(password),
                };
                davit_trust::SigningKey::open(&location, &host.client, secret).await
            }
        }
    }
}

/// Shows nothing: even a key's location can hold a PIN.
impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningKey").finish_non_exhaustive()
    }
}

/// What to sign, and with which key.
#[derive(Clone, Debug)]
#[must_use]
pub struct SignRequest {
    reference: String,
    key: SigningKey,
    annotations: BTreeMap<String, String>,
}

impl SignRequest {
    /// Signs what `reference` names. Give a digest, such as the reference that [`Client::push`] returned.
    pub fn new(reference: impl Into<String>, key: SigningKey) -> Self {
        Self { reference: reference.into(), key, annotations: BTreeMap::new() }
    }

    /// Puts an annotation under the signature.
    pub fn annotation(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.annotations.insert(key.into(), value.into());
        self
    }
}

/// A signature that was stored.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signature {
    /// The digest that it signs.
    pub subject: String,
    /// The fingerprint of its key.
    pub key: String,
}

impl Client {
    /// Checks the signatures of an image or an artifact, as `davit verify` does. It fails unless a signature counted,
    /// whatever allows unsigned content to other operations.
    pub async fn verify(&self, request: VerifyRequest) -> Result<Verified> {
        let options = TrustOptions { signed_only: true, ..self.trust.clone() };
        self.run(|services| async move {
            let reference: Reference = request.reference.parse()?;
            let want = parse_platform(request.platform.as_deref())?.map_or(Want::Top, Want::StrictPlatform);
            let trust = services.host.trust(options)?;
            let source = services.host.source(&reference.location).await?;
            let admitted = trust.admit(&*source, &reference, &want, NoRule::Refuse).await?;

            let digest = admitted.manifest().digest();
            let signers = Signer::list(admitted.signers());
            Ok(Verified { reference: reference.at_digest(digest).to_string(), digest: digest.to_string(), signers })
        })
        .await
    }

    /// Signs with a key and stores a Sigstore bundle beside the content, as `davit sign --key` does.
    pub async fn sign(&self, request: SignRequest) -> Result<Signature> {
        self.run(|services| sign(services.host, request)).await
    }
}

async fn sign(host: Host, request: SignRequest) -> davit_base::Result<Signature> {
    let reference: Reference = request.reference.parse()?;
    let signing = Signing {
        format: Format::Bundle,
        annotations: request.annotations,
        dated: davit_trust::trusts_time()?,
        ..Signing::default()
    };
    signing.check()?;
    let no_services = ServiceOptions::default();
    let services = davit_trust::Services::resolve(
        &no_services,
        signing.format,
        &host.client,
        &host.trust_options,
        &host.state_dir,
    )
    .await?;
    let session = SigningSession::with_key(request.key.open(&host).await?, services)?;

    let mut target = host.target(&reference.location).await?;
    let subject = target.manifest(&reference.selector()).await?;
    if let Some(elsewhere) = signature_repository(&reference.location)? {
        target = host.target(&elsewhere).await?;
    }
    let stored = signing.sign(&*target, &reference, &subject, &session).await?;
    target.finish().await?;
    Ok(Signature { subject: stored.subject.to_string(), key: stored.key.to_string() })
}
