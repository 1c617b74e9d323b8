//! Keys that never leave the place where they are kept: a PKCS #11 token, AWS KMS, or a KMS behind a plugin.

mod aws;
mod pkcs11;
mod plugin;
mod sigv4;

use std::fmt;

use davit_base::{Result, task};
use davit_remote::Client;

use self::aws::AwsKey;
use self::pkcs11::Pkcs11Key;
use self::plugin::PluginKey;
use super::{Hash, Kind, Message, PublicKey, Scheme};

#[derive(Clone)]
pub enum KeyService {
    Pkcs11(Box<Pkcs11Key>),
    Aws(AwsKey),
    Plugin(PluginKey),
}

impl KeyService {
    /// `None` if `location` is a file, a variable or a web address.
    pub fn parse(location: &str) -> Result<Option<Self>> {
        if let Some(uri) = location.strip_prefix("pkcs11:") {
            return Ok(Some(Self::Pkcs11(Box::new(Pkcs11Key::parse(uri)?))));
        }
        let Some((scheme, rest)) = location.trim().split_once("://") else { return Ok(None) };
        match scheme.to_ascii_lowercase().as_str() {
            "env" | "http" | "https" => Ok(None),
            "awskms" => Ok(Some(Self::Aws(AwsKey::parse(rest)?))),
            _ => Ok(Some(Self::Plugin(PluginKey::find(scheme, rest)?))),
        }
    }

    /// Asks for a token's PIN, unless it is known. It blocks.
    pub fn unlock(&mut self, ask_pin: impl FnOnce() -> Result<String>) -> Result<()> {
        match self {
            Self::Pkcs11(key) => key.unlock(ask_pin),
            Self::Aws(_) | Self::Plugin(_) => Ok(()),
        }
    }

    pub async fn public_key(&self, client: &Client) -> Result<PublicKey> {
        let key = match self {
            Self::Pkcs11(key) => {
                let key = key.clone();
                task::blocking(move || key.public_key()).await
            }
            Self::Aws(key) => key.public_key(client).await,
            Self::Plugin(key) => key.public_key().await,
        };
        key.map_err(|error| error.context(self))
    }

    /// What the service signs with where the format leaves the choice.
    pub fn default_scheme(&self, key: &PublicKey) -> Scheme {
        match (self, key.kind()) {
            // A KMS ties each curve to its own hash.
            (Self::Aws(_) | Self::Plugin(_), Kind::P384) => Scheme::Ecdsa(Hash::Sha384),
            (Self::Aws(_) | Self::Plugin(_), Kind::P521) => Scheme::Ecdsa(Hash::Sha512),
            (_, kind) => kind.cosign_schemes()[0],
        }
    }

    /// The signature as the service gives it, not yet checked.
    pub async fn sign(&self, client: &Client, scheme: Scheme, message: Message) -> Result<Vec<u8>> {
        let input = {
            let message = message.clone();
            task::blocking(move || match scheme.hash() {
                Some(hash) => message.hash(hash),
                None => Ok(message.bytes()?.into()),
            })
        };
        let input = input.await?;

        let signature = match self {
            Self::Pkcs11(key) => {
                let key = key.clone();
                task::blocking(move || key.sign(scheme, &input)).await
            }
            Self::Aws(key) => key.sign(client, scheme, &input, &message).await,
            Self::Plugin(key) => key.sign(scheme, input, &message).await,
        };
        signature.map_err(|error| error.context(self))
    }
}

/// The reference without a PIN.
impl fmt::Display for KeyService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pkcs11(key) => &key.name,
            Self::Aws(key) => &key.name,
            Self::Plugin(key) => &key.name,
        })
    }
}
