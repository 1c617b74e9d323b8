//! Who signs: a key, with the certificate that Fulcio gave it if it is keyless, and the services that witness it.

use davit_base::{Error, Result, task};
use jiff::Timestamp;

use super::fulcio;
use super::log::{self, NewEntry};
use super::services::Services;
use super::witnesses::Witnesses;
use crate::blob::Blob;
use crate::cosign::bundle::message_signature;
use crate::encoding::base64;
use crate::key::{Hash, KeyType, Message, PrivateKey, PublicKey, Scheme, SigningKey};
use crate::keyless::SignedBy;
use crate::x509::Certificate;

pub struct SigningSession {
    pub(super) key: SigningKey,
    /// From Fulcio, leaf first. Empty for a key of the user's own.
    pub(super) certificates: Vec<Certificate>,
    pub(super) services: Option<Services>,
}

/// A file's signature.
pub struct SignedFile {
    pub bundle: Vec<u8>,
    /// The bare signature, in base64.
    pub signature: String,
}

/// A key that uses no service.
impl From<PrivateKey> for SigningSession {
    fn from(key: PrivateKey) -> Self {
        Self { key: key.into(), certificates: Vec::new(), services: None }
    }
}

impl SigningSession {
    pub fn with_key(key: SigningKey, services: Services) -> Result<Self> {
        if !services.logs.is_empty() {
            log::key_details(key.public())?;
        }
        Ok(Self { key, certificates: Vec::new(), services: Some(services) })
    }

    /// Makes a key that lives in memory alone, and has Fulcio certify it. `token` is the value of `--identity-token`.
    pub async fn keyless(token: Option<&str>, services: Services) -> Result<Self> {
        let url = services.fulcio.as_ref().ok_or_else(|| Error::usage("no certificate authority is named"))?;
        let token = fulcio::identity_token(token, &services.client).await?;
        let key = SigningKey::from(PrivateKey::generate(KeyType::P256)?);
        let certificates = fulcio::certify(&services.client, url, &token, &key).await?;
        Ok(Self { key, certificates, services: Some(services) })
    }

    pub fn public_key(&self) -> &PublicKey {
        self.key.public()
    }

    pub(super) async fn sign(&self, scheme: Scheme, message: Message) -> Result<Vec<u8>> {
        if self.certificates.first().is_some_and(|leaf| leaf.not_after() < Timestamp::now()) {
            return Err(Error::network("the certificate from Fulcio has expired").hint("sign the rest in another run"));
        }
        self.key.sign(scheme, message).await
    }

    pub async fn sign_file(&self, blob: &Blob) -> Result<SignedFile> {
        let message = blob.message()?;
        let scheme = self.key.cosign_scheme();
        let signature = self.sign(scheme, message.clone()).await?;

        let hash = scheme.hash().unwrap_or(Hash::Sha256);
        let sha256 = message.hash(Hash::Sha256)?;
        let content = {
            let key = self.public_key().clone();
            let signature = signature.clone();
            task::blocking(move || {
                if !key.verifies_cosign(&message, &signature)? {
                    return Err(Error::verification("the signature that came back is not by this key over this file"));
                }
                Ok(message_signature(hash, &message.hash(hash)?, &signature))
            })
        };
        let content = content.await?;

        let key = self.public_key();
        let entry = NewEntry {
            sha256,
            statement: None,
            signature: &signature,
            key,
            signed_by: signed_by(key, &self.certificates),
        };
        let bundle = Witnesses::collect(self.services.as_ref(), entry).await?.bundle("messageSignature", &content);
        Ok(SignedFile { bundle, signature: base64(signature) })
    }
}

pub(super) fn signed_by(key: &PublicKey, certificates: &[Certificate]) -> SignedBy {
    match certificates.first() {
        Some(leaf) => SignedBy::Certificate(leaf.der().to_vec()),
        None => SignedBy::Key(key.clone()),
    }
}
