//! A pull-through cache of other registries.
//!
//! A mirrored repository is an ordinary one in the storage, filled on demand. `source` keeps its manifests, tags and
//! referrers like the upstream's, `blobs` and `download` fetch each blob once, and `admission` applies a trust policy.
//! What is in memory only saves requests: replicas that share a storage need nothing from each other.

mod admission;
mod blobs;
mod download;
mod single_flight;
mod source;
mod upstream;

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use davit_base::{Error, Result};
use davit_oci::{Digest, Location, Manifest, Reference, Source};
use davit_remote::Client;
use davit_trust::Trust;
use quick_cache::sync::Cache;
use tokio::sync::Notify;

use crate::metrics::Metrics;
use crate::reload::Current;
use crate::store::{Repository, Store, layout, try_map_concurrent, warn_only};
use admission::Admission;
pub use blobs::IncomingBlob;
use blobs::{ActiveDownload, MirrorBlobs};
use single_flight::SingleFlightCache;
pub use upstream::{MirrorConfig, Upstream};

/// How long a client waits for the upstream when the storage has a copy of its last answer.
const REVALIDATE_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a client waits when the storage can only say that there is nothing. This is still within what clients wait.
const MISS_TIMEOUT: Duration = Duration::from_secs(20);

/// How long an upstream that failed is not asked for what the storage can answer.
const UPSTREAM_COOLDOWN: Duration = Duration::from_secs(10);

/// Entries of each cache in memory: many for a digest or a verdict, few for a manifest or a list.
const MAX_SMALL_ENTRIES: usize = 10_000;
const MAX_LARGE_ENTRIES: usize = 256;

pub struct Mirror {
    pub config: MirrorConfig,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    client: Client,
    /// The folder for blobs that are being downloaded.
    spool: PathBuf,
    /// What the mirror held when it was last measured, and what this process has added since.
    pub used_bytes: AtomicU64,
    pub over_cap: Notify,
    downloads: Mutex<HashMap<String, ActiveDownload>>,
    /// When each upstream host last failed.
    failed: Cache<String, Instant>,
    sources: Cache<String, Arc<dyn Source>>,
    manifests: SingleFlightCache<Manifest>,
    tags: SingleFlightCache<Option<Digest>>,
    tag_lists: SingleFlightCache<Vec<String>>,
    referrers: SingleFlightCache<()>,
    /// Links whose time of use was noted lately.
    used: SingleFlightCache<()>,
    signed: SingleFlightCache<()>,
    admitted: SingleFlightCache<()>,
    admitted_blobs: SingleFlightCache<Option<u64>>,
}

/// One mirrored repository.
#[derive(Clone)]
pub struct MirroredRepository {
    mirror: Arc<Mirror>,
    name: Arc<str>,
    origin: Reference,
    host: String,
    upstream: Arc<dyn Source>,
    /// The policy for this repository. `None` admits everything.
    trust: Option<Trust>,
}

/// What the storage can say in place of an upstream that is down.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fallback {
    /// An earlier answer of the upstream, which is better than a long wait.
    Stale,
    /// An empty or partial answer, which is only better than an error.
    Empty,
    None,
}

impl Mirror {
    pub async fn new(config: MirrorConfig, store: Arc<Store>, metrics: Arc<Metrics>, client: Client) -> Result<Self> {
        // A mirror evicts and overwrites. It must never do that to the only copy of something.
        let mut names = store.repositories(&[layout::MANIFESTS, layout::LAYERS]).await?;
        names.retain(|name| config.origin(name).is_some());
        let shared = &store;
        try_map_concurrent(names, |name| async move {
            if shared.exists(&shared.repository(&name).keys.mirrored()).await? {
                return Ok(());
            }
            Err(Error::usage(format!("the storage has a repository {name} of its own, which the mirror would replace"))
                .hint("give the upstream another name, as in --mirror NAME=HOST, or use another storage"))
        })
        .await?;

        let ttl = config.ttl.0;
        Ok(Self {
            spool: store.storage.local_folder().unwrap_or_else(std::env::temp_dir),
            config,
            store,
            metrics,
            client,
            used_bytes: AtomicU64::new(0),
            over_cap: Notify::new(),
            downloads: Mutex::default(),
            failed: Cache::new(MAX_LARGE_ENTRIES),
            sources: Cache::new(MAX_LARGE_ENTRIES),
            manifests: SingleFlightCache::new(MAX_LARGE_ENTRIES, Duration::ZERO),
            tags: SingleFlightCache::new(MAX_SMALL_ENTRIES, ttl),
            tag_lists: SingleFlightCache::new(MAX_LARGE_ENTRIES, ttl),
            referrers: SingleFlightCache::new(MAX_SMALL_ENTRIES, ttl),
            used: SingleFlightCache::new(MAX_SMALL_ENTRIES, ttl),
            signed: SingleFlightCache::new(MAX_SMALL_ENTRIES, ttl),
            admitted: SingleFlightCache::new(MAX_SMALL_ENTRIES, ttl),
            admitted_blobs: SingleFlightCache::new(MAX_SMALL_ENTRIES, ttl),
        })
    }

    /// The mirrored repository of that name. `None` for a repository of the registry's own.
    pub fn repository(self: &Arc<Self>, name: &str, trust: &Current<Trust>) -> Option<MirroredRepository> {
        let origin = self.config.origin(name)?;
        let Location::Registry { host, repository } = origin.location.clone() else { return None };
        let upstream = self.sources.get(name).unwrap_or_else(|| {
            let source = self.client.source(&host, &repository);
            self.sources.insert(name.to_owned(), Arc::clone(&source));
            source
        });
        // A repository that no rule covers is served unchecked.
        let trust = trust.get();
        let trust = trust.has_rule(&origin).then(|| Trust::clone(&trust));
        Some(MirroredRepository { mirror: Arc::clone(self), name: name.into(), origin, host, upstream, trust })
    }
}

impl MirroredRepository {
    /// The upstream repository that this is a copy of.
    pub fn origin(&self) -> &Reference {
        &self.origin
    }

    pub fn blobs(&self) -> MirrorBlobs<'_> {
        MirrorBlobs { repository: self }
    }

    pub fn admission(&self) -> Admission<'_> {
        Admission { repository: self }
    }

    fn note_growth(&self, bytes: u64) {
        let used = self.mirror.used_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes;
        if self.mirror.config.max_bytes.is_some_and(|cap| used > cap.0) {
            self.mirror.over_cap.notify_one();
        }
    }

    fn local(&self) -> Repository<'_> {
        self.mirror.store.repository(&self.name)
    }

    fn key(&self, what: &dyn Display) -> String {
        format!("{} {what}", self.name)
    }

    /// Notes in the storage that the repository is a copy, before anything else is written to it.
    async fn mark(&self) -> Result<()> {
        let store = &self.mirror.store;
        let key = self.local().keys.mirrored();
        if store.exists(&key).await? { Ok(()) } else { store.storage.write(&key, self.origin.to_string().into()).await }
    }

    /// A link's time is its last use, give or take the TTL. Eviction goes by it.
    async fn note_use(&self, link: String, digest: &Digest) {
        if self.mirror.config.max_bytes.is_some() {
            let local = self.local();
            let ttl = self.mirror.config.ttl.0;
            warn_only(self.mirror.used.get(link.clone(), || local.blobs().refresh(&link, digest, ttl)).await);
        }
    }

    async fn ask<T>(&self, kind: &'static str, request: impl Future<Output = Result<T>>) -> Result<T> {
        self.mirror.metrics.count_upstream_request(kind);
        request.await
    }

    /// Asks the upstream. `None` if it is down, and the storage's answer is to be used.
    async fn revalidate<T>(
        &self,
        kind: &'static str,
        fallback: Fallback,
        request: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        if fallback == Fallback::None {
            return self.ask(kind, request).await.map(Some);
        }

        let cooldown = UPSTREAM_COOLDOWN.min(self.mirror.config.ttl.0);
        if self.mirror.failed.get(&self.host).is_some_and(|failed| failed.elapsed() < cooldown) {
            return Ok(None);
        }

        let timeout = if fallback == Fallback::Stale { REVALIDATE_TIMEOUT } else { MISS_TIMEOUT };
        let answer = tokio::time::timeout(timeout, self.ask(kind, request)).await;
        match answer.unwrap_or_else(|_| Err(Error::network(format!("{} is slow to answer", self.host)))) {
            Err(error) if davit_remote::is_outage(&error) => {
                tracing::warn!("{error}; serving what the mirror has");
                self.mirror.failed.insert(self.host.clone(), Instant::now());
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }
}
