//! Sigstore's trusted root, by way of The Update Framework.
//!
//! The metadata lies in one file, `sigstore/<repository>.json` in the state folder, replaced as a whole, so processes
//! share it with no lock. It is verified again, from the first root on, whenever it is read. The repository is asked
//! when that file is a day old or has expired, and when a signature names an authority that it does not know.
//! Metadata that has expired is never used, whether or not the repository can be reached.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use davit_base::{Error, ErrorKind, Result, task, text};
use davit_oci::Digest;
use davit_remote::Client;
use davit_store::{StateDir, durable, files};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use sigstore_tuf::transport::FetchFuture;
use sigstore_tuf::{MetadataStore, Repository, StoreRepository, Updater};
use sigstore_verify::trust_root::{SIGNING_CONFIG_TARGET, SigstoreInstance, TRUSTED_ROOT_TARGET};
use url::Url;

use super::root::{TrustedRoot, with_causes};
use crate::encoding::{from_json, redacted, secure_url};

const CACHE_VERSION: u32 = 1;

/// How long a key that Sigstore withdrew can stay trusted on a host that is online.
const REFRESH_AFTER: SignedDuration = SignedDuration::from_hours(24);

/// How long one process keeps an outcome, so that a heap of signatures causes one refresh, not one each.
const OUTCOME_TTL: Duration = Duration::from_secs(60);

pub struct Tuf {
    client: Client,
    url: Url,
    first_root: Vec<u8>,
    cache: PathBuf,
    last: tokio::sync::Mutex<Option<Outcome>>,
}

/// When to ask the TUF repository.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refresh {
    IfStale,
    Always,
}

struct Outcome {
    at: Instant,
    asked_repository: bool,
    root: Result<Arc<TrustedRoot>>,
}

#[derive(Default, Serialize, Deserialize)]
struct Cache {
    version: u32,
    refreshed_at: Timestamp,
    files: Mutex<BTreeMap<String, String>>,
}

impl MetadataStore for Cache {
    fn load(&self, name: &str) -> sigstore_tuf::Result<Option<Vec<u8>>> {
        Ok(self.files.lock().unwrap_or_else(PoisonError::into_inner).get(name).cloned().map(String::into_bytes))
    }

    fn store(&self, name: &str, bytes: &[u8]) -> sigstore_tuf::Result<()> {
        // A name that starts with a version is a second copy of another, and those would pile up.
        if !name.starts_with(|c: char| c.is_ascii_digit()) {
            let content = String::from_utf8_lossy(bytes).into_owned();
            self.files.lock().unwrap_or_else(PoisonError::into_inner).insert(name.to_owned(), content);
        }
        Ok(())
    }
}

struct Remote {
    client: Client,
    base_url: String,
}

impl Remote {
    fn get(&self, path: String, limit: u64) -> FetchFuture<'_> {
        Box::pin(async move {
            match self.client.get(&format!("{}/{path}", self.base_url), limit).await {
                Ok(bytes) => Ok(Some(bytes.into())),
                // Object stores answer 403 for what is absent.
                Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::Denied) => Ok(None),
                Err(cause) => Err(sigstore_tuf::Error::transport(cause.to_string())),
            }
        })
    }
}

impl Repository for Remote {
    fn fetch_metadata<'a>(&'a self, name: &'a str, limit: u64) -> FetchFuture<'a> {
        self.get(name.to_owned(), limit)
    }

    fn fetch_target<'a>(&'a self, path: &'a str, limit: u64) -> FetchFuture<'a> {
        self.get(format!("targets/{path}"), limit)
    }
}

impl Tuf {
    /// By default the public instance, whose first root is built in. A URL alone is a mirror of it.
    pub fn new(client: Client, state_dir: &StateDir, url: Option<&str>, first_root: Option<&Path>) -> Result<Self> {
        let public = SigstoreInstance::PublicGood;
        let url = secure_url(url.unwrap_or(public.tuf_url()))?;
        let first_root = first_root.map(text::read).transpose()?;
        let first_root = first_root.map_or_else(|| public.tuf_root().to_vec(), String::into_bytes);
        let name = Digest::of(url.as_str().as_bytes());
        let cache = state_dir.sigstore().join(format!("{:.16}.json", name.hex()));
        Ok(Self { client, url, first_root, cache, last: tokio::sync::Mutex::default() })
    }

    pub(super) async fn root(&self, refresh: Refresh) -> Result<Arc<TrustedRoot>> {
        let mut last = self.last.lock().await;
        let is_usable =
            |last: &Outcome| last.at.elapsed() < OUTCOME_TTL && (last.asked_repository || refresh == Refresh::IfStale);
        let outcome = match last.take().filter(is_usable) {
            Some(outcome) => outcome,
            None => self.load(refresh).await,
        };
        last.insert(outcome).root.clone()
    }

    /// A cache that is absent, damaged or of another version counts as empty.
    fn read_cache(&self) -> Result<Cache> {
        let stored = files::read_optional(&self.cache)?.and_then(|bytes| serde_json::from_slice::<Cache>(&bytes).ok());
        Ok(stored.filter(|cache| cache.version == CACHE_VERSION).unwrap_or_default())
    }

    async fn load(&self, refresh: Refresh) -> Outcome {
        let outcome = |asked_repository, root| Outcome { at: Instant::now(), asked_repository, root };
        let cache = match self.read_cache() {
            Err(error) if self.client.is_offline() => return outcome(true, Err(error)),
            // The repository can stand in for a cache that cannot be read.
            stored => Arc::new(stored.unwrap_or_default()),
        };
        let age = Timestamp::now().duration_since(cache.refreshed_at);
        let cached = || self.update(StoreRepository::new(cache.clone()), &cache);

        if self.client.is_offline() {
            let root = cached().await.map_err(|_| {
                Error::network("Sigstore's trusted root is not cached, or has expired, and davit is offline")
                    .hint("name a trusted root with --trusted-root, or verify once without --offline")
            });
            return outcome(true, root);
        }
        if refresh == Refresh::IfStale
            && (SignedDuration::ZERO..REFRESH_AFTER).contains(&age)
            && let Ok(root) = cached().await
        {
            return outcome(false, Ok(root));
        }

        let fresh = self.update(self.remote(), &cache).await;
        // Also after a failure: a newer root that was accepted on the way must never be forgotten.
        self.save(&cache, if fresh.is_ok() { Timestamp::now() } else { cache.refreshed_at }).await;
        let root = match fresh {
            Ok(root) => Ok(root),
            Err(error) => match cached().await {
                Ok(root) => {
                    tracing::warn!("{error}; using the cached one, which has not expired");
                    Ok(root)
                }
                Err(_) => Err(error),
            },
        };
        outcome(true, root)
    }

    fn remote(&self) -> Remote {
        Remote { client: self.client.clone(), base_url: self.url.as_str().trim_end_matches('/').to_owned() }
    }

    /// The instance's signing config, as it is now. Signing needs the network anyway.
    pub async fn signing_config(&self) -> Result<Vec<u8>> {
        let cache = Arc::new(self.read_cache().unwrap_or_default());
        let config = self.fetch(self.remote(), &cache, SIGNING_CONFIG_TARGET, "signing config").await;
        config.map_err(|error| error.hint("name one with --signing-config"))
    }

    async fn update(&self, from: impl Repository + 'static, cache: &Arc<Cache>) -> Result<Arc<TrustedRoot>> {
        let bytes = self.fetch(from, cache, TRUSTED_ROOT_TARGET, "trusted root").await;
        let bytes =
            bytes.map_err(|error| error.hint("name a trusted root with --trusted-root, which needs no network"))?;
        TrustedRoot::new(from_json(&bytes, "the trusted root")?).map(Arc::new)
    }

    /// Verifies the metadata from the first root on, and then one target. `what` names that in an error.
    async fn fetch(
        &self,
        from: impl Repository + 'static,
        cache: &Arc<Cache>,
        target: &str,
        what: &str,
    ) -> Result<Vec<u8>> {
        let fetch = async {
            let mut updater = Updater::new(from, &self.first_root)?.with_store(cache.clone());
            updater.refresh(Timestamp::now()).await?;
            updater.get_target(target, Timestamp::now()).await
        };
        fetch.await.map_err(|cause| {
            let unreachable = matches!(cause, sigstore_tuf::Error::Transport { .. });
            let kind = if unreachable { ErrorKind::Network } else { ErrorKind::Verification };
            let url = redacted(&self.url);
            Error::new(kind, format!("cannot get Sigstore's {what} from {url}: {}", with_causes(&cause)))
                .with_source(cause)
        })
    }

    async fn save(&self, cache: &Cache, refreshed_at: Timestamp) {
        let files = Mutex::new(cache.files.lock().unwrap_or_else(PoisonError::into_inner).clone());
        let content = Cache { version: CACHE_VERSION, refreshed_at, files };
        let path = self.cache.clone();
        let write = move || durable::write(&path, &serde_json::to_vec(&content).map_err(Error::storage)?);
        if let Err(error) = task::blocking(write).await {
            tracing::warn!("Sigstore's trusted root is not cached: {error}");
        }
    }
}
