//! A key to sign with, wherever it is kept.

use std::sync::Arc;

use davit_base::{Error, Result, task};
use davit_remote::Client;

use super::service::KeyService;
use super::set::{env_content, is_reference};
use super::{Message, PrivateKey, PublicKey, Scheme};

/// What the user is asked for in order to open a key.
#[derive(Clone, Copy, Debug)]
pub enum Secret {
    Password,
    Pin,
}

pub struct SigningKey {
    public: PublicKey,
    holder: Holder,
}

enum Holder {
    Memory(Arc<PrivateKey>),
    Service { service: KeyService, client: Client },
}

impl From<PrivateKey> for SigningKey {
    fn from(key: PrivateKey) -> Self {
        Self { public: key.public().clone(), holder: Holder::Memory(Arc::new(key)) }
    }
}

impl SigningKey {
    /// Opens a file, `env://NAME`, a `pkcs11:` or `awskms://` key, or a plugin's. `ask` may block.
    pub async fn open(
        location: &str,
        client: &Client,
        ask: impl FnOnce(Secret) -> Result<Vec<u8>> + Send + 'static,
    ) -> Result<Self> {
        let Some(mut service) = KeyService::parse(location)? else {
            let location = location.to_owned();
            return task::blocking(move || read_private_key(&location, || ask(Secret::Password)).map(Self::from)).await;
        };

        let unlock = move || {
            service.unlock(|| String::from_utf8(ask(Secret::Pin)?).map_err(|_| Error::usage("the PIN is not text")))?;
            Ok(service)
        };
        let service = task::blocking(unlock).await?;
        Ok(Self {
            public: service.public_key(client).await?,
            holder: Holder::Service { service, client: client.clone() },
        })
    }

    /// The public half of what [`SigningKey::open`] takes. A token is asked for it without a PIN, unless one is set.
    pub async fn public_of(
        location: &str,
        client: &Client,
        ask: impl FnOnce(Secret) -> Result<Vec<u8>> + Send + 'static,
    ) -> Result<PublicKey> {
        match KeyService::parse(location)? {
            Some(service) => service.public_key(client).await,
            None => Ok(Self::open(location, client, ask).await?.public),
        }
    }

    pub fn public(&self) -> &PublicKey {
        &self.public
    }

    /// What cosign's formats are signed with.
    pub(crate) fn cosign_scheme(&self) -> Scheme {
        match &self.holder {
            Holder::Memory(_) => self.public.kind().cosign_schemes()[0],
            Holder::Service { service, .. } => service.default_scheme(&self.public),
        }
    }

    /// A signature from a service is not yet known to verify.
    pub(crate) async fn sign(&self, scheme: Scheme, message: Message) -> Result<Vec<u8>> {
        match &self.holder {
            Holder::Memory(key) => {
                let key = key.clone();
                task::blocking(move || key.sign(scheme, &message)).await
            }
            Holder::Service { service, client } => {
                Ok(self.public.der_signature(&service.sign(client, scheme, message).await?))
            }
        }
    }
}

fn read_private_key(location: &str, password: impl FnOnce() -> Result<Vec<u8>>) -> Result<PrivateKey> {
    match env_content(location)? {
        Some(content) => PrivateKey::from_content(&content, location, password),
        None if is_reference(location) => Err(Error::usage("a private key is never fetched from a web address")),
        None => PrivateKey::read(location.as_ref(), password),
    }
}
