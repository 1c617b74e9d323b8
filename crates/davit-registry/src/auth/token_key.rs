//! The secret with which tokens are signed. Replicas share it through the storage, unless each is given a file.

use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::{hmac, rand};
use bytes::Bytes;
use davit_base::{Error, Result, text};

use crate::reload::{Current, Reloading};
use crate::store::{Store, layout};

/// The size of HMAC-SHA-256's output.
const KEY_BYTES: usize = 32;

pub enum TokenKey {
    File(Reloading<hmac::Key>),
    Stored {
        store: Arc<Store>,
        /// The key that was last read from the storage. Until one is, a key of this process alone.
        last: Current<hmac::Key>,
    },
}

fn key(secret: &[u8]) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret)
}

fn random_secret() -> Result<Bytes> {
    let mut secret = vec![0; KEY_BYTES];
    rand::fill(&mut secret).map_err(|_| Error::storage("the system gives no random bytes"))?;
    Ok(secret.into())
}

fn read_file(path: &Path) -> Result<hmac::Key> {
    let content = text::read_bytes(path)?;
    let secret = content.trim_ascii();
    if secret.len() < KEY_BYTES {
        return Err(Error::usage(format!("the token key {} has fewer than {KEY_BYTES} bytes", path.display()))
            .hint("make one with `openssl rand -hex 32`"));
    }
    Ok(key(secret))
}

/// Reads the stored key. If there is none, or a power cut has emptied it, the first replica to come here makes one.
async fn read_or_create(store: &Store) -> Result<hmac::Key> {
    loop {
        let stored = store.storage.read(layout::TOKEN_KEY).await?;
        if let Some(secret) = stored.as_ref().filter(|secret| secret.len() == KEY_BYTES) {
            return Ok(key(secret));
        }
        if store.read_only {
            return Err(Error::not_found("the storage has no token key, and is read-only"));
        }
        store.storage.compare_and_swap(layout::TOKEN_KEY, stored.as_deref(), random_secret()?).await?;
    }
}

impl TokenKey {
    pub fn from_file(path: &Path) -> Result<Self> {
        let path = path.to_owned();
        Reloading::new(vec![path.clone()], move || read_file(&path)).map(Self::File)
    }

    /// A storage that cannot take a key does not stop the start: a full disk must still serve pulls and deletes.
    pub async fn from_storage(store: Arc<Store>) -> Result<Self> {
        let first = match read_or_create(&store).await {
            Ok(stored) => stored,
            Err(error) => {
                tracing::warn!(
                    "{error}; other replicas refuse this one's tokens unless all have serve.tokens.key_file"
                );
                key(&random_secret()?)
            }
        };
        Ok(Self::Stored { store, last: Current::new(first) })
    }

    /// The key, with no request to the storage.
    pub fn get(&self) -> Arc<hmac::Key> {
        match self {
            Self::File(file) => file.get(),
            Self::Stored { last, .. } => last.get(),
        }
    }

    /// The key as the storage has it now, or else the last one.
    pub async fn refresh(&self) -> Arc<hmac::Key> {
        if let Self::Stored { store, last } = self {
            match read_or_create(store).await {
                Ok(stored) => last.set(stored),
                Err(error) => tracing::debug!("the token key stays as it is: {error}"),
            }
        }
        self.get()
    }
}
