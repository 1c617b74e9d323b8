//! A pull-through cache of other registries.
//!
//! A mirrored repository is an ordinary one in the storage, filled on demand. `source` keeps its manifests, tags and
//! referrers like the upstream's, `blobs` and `flight` fetch each blob once, and `admission` applies a trust policy.
//! What is in memory only saves requests: replicas that share a storage need nothing from each other.

mod admission;
mod blobs;
mod flight;
mod fresh;
mod source;
mod upstream;

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, atomic::AtomicU64};
use std::time::{Duration, Instant};

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Digest, Location, Manifest, Reference, Source};
use davit_remote::Client;
use davit_trust::Trust;
use tokio::sync::Notify;

use crate::store::{Repository, Store, each, layout, warn_only};
use crate::{metrics::Metrics, recent::Recent};
pub use blobs::Incoming;
pub use upstream::{MirrorConfig, Upstream};
use {flight::Flight, fresh::Fresh};

/// How long a client waits for the upstream when the storage has a copy of its last answer.
const PATIENCE: Duration = Duration::from_secs(5);

/// The same when the storage can only say that there is nothing. It is still within what clients wait.
const LONG_PATIENCE: Duration = Duration::from_secs(20);

/// How long an upstream that failed is not asked for what the storage can answer.
const DOWN_FOR: Duration = Duration::from_secs(10);

/// Entries of each cache in memory: many for a digest or a verdict, few for a manifest or a list.
const MANY: u64 = 10_000;
const FEW: u64 = 256;

/// How a mirror reaches its upstreams, and what it lets through.
pub struct Upstreams {
    pub client: Client,
    /// A repository that none of its rules covers is served unchecked.
    pub trust: Trust,
}

/// Blobs under way, each with its size if a manifest states it.
type Flights = HashMap<String, (Arc<Flight>, Option<u64>)>;

pub struct Mirror {
    pub config: MirrorConfig,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    from: Upstreams,
    spool: PathBuf,
    /// What the mirror held when it was last measured, and what this process has added since.
    pub held: AtomicU64,
    pub over_cap: Notify,
    flights: Mutex<Flights>,
    failed: Recent<String, Instant>,
    sources: Recent<String, Arc<dyn Source>>,
    manifests: Fresh<Manifest>,
    tags: Fresh<Option<Digest>>,
    tag_lists: Fresh<Vec<String>>,
    referrers: Fresh<()>,
    used: Fresh<()>,
    signed: Fresh<()>,
    admitted: Fresh<()>,
    admitted_blobs: Fresh<Option<u64>>,
}

/// One mirrored repository.
#[derive(Clone)]
pub struct Mirrored {
    mirror: Arc<Mirror>,
    name: Arc<str>,
    origin: Reference,
    host: String,
    upstream: Arc<dyn Source>,
    /// `None` admits everything.
    trust: Option<Trust>,
}

/// What the storage can say in place of an upstream that is down.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Spare {
    /// What the upstream said before. That beats waiting long.
    Copy,
    /// That there is nothing, or nothing more. That only beats an error.
    Nothing,
    None,
}

impl Mirror {
    pub async fn new(config: MirrorConfig, store: Arc<Store>, metrics: Arc<Metrics>, from: Upstreams) -> Result<Self> {
        // A mirror evicts and overwrites. It must never do that to the only copy of something.
        let mut names = store.repositories(&[layout::MANIFESTS, layout::LAYERS]).await?;
        names.retain(|name| config.origin(name).is_some());
        let shared = &store;
        each(names, |name| async move {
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
            from,
            held: AtomicU64::new(0),
            over_cap: Notify::new(),
            flights: Mutex::default(),
            failed: Recent::new(FEW),
            sources: Recent::new(FEW),
            manifests: Fresh::new(FEW, Duration::ZERO),
            tags: Fresh::new(MANY, ttl),
            tag_lists: Fresh::new(FEW, ttl),
            referrers: Fresh::new(MANY, ttl),
            used: Fresh::new(MANY, ttl),
            signed: Fresh::new(MANY, ttl),
            admitted: Fresh::new(MANY, ttl),
            admitted_blobs: Fresh::new(MANY, ttl),
        })
    }

    /// `None` for a repository of the registry's own.
    pub fn repository(self: &Arc<Self>, name: &str) -> Option<Mirrored> {
        let origin = self.config.origin(name)?;
        let Location::Registry { host, repository } = origin.location.clone() else { return None };
        let upstream = self.sources.get_or_insert(name.to_owned(), 1, || self.from.client.source(&host, &repository));
        let trust = self.from.trust.has_rule(&origin).then(|| self.from.trust.clone());
        Some(Mirrored { mirror: Arc::clone(self), name: name.into(), origin, host, upstream, trust })
    }
}

impl Mirrored {
    fn local(&self) -> Repository<'_> {
        self.mirror.store.repository(&self.name)
    }

    fn key(&self, what: &dyn Display) -> String {
        format!("{} {what}", self.name)
    }

    /// Notes in the storage that the repository is a copy, before anything else is written to it.
    async fn mark(&self) -> Result<()> {
        let (store, key) = (&self.mirror.store, self.local().keys.mirrored());
        if store.exists(&key).await? { Ok(()) } else { store.storage.write(&key, self.origin.to_string().into()).await }
    }

    /// A link's time is its last use, give or take the TTL. Eviction goes by it.
    async fn note_use(&self, link: String, digest: &Digest) {
        if self.mirror.config.max_bytes.is_some() {
            let (local, ttl) = (self.local(), self.mirror.config.ttl.0);
            warn_only(self.mirror.used.get(link.clone(), || local.refresh(&link, digest, ttl)).await);
        }
    }

    async fn ask<T>(&self, kind: &'static str, request: impl Future<Output = Result<T>>) -> Result<T> {
        self.mirror.metrics.asked_upstream(kind);
        request.await
    }

    /// Asks the upstream. `None` if it is down, and the storage's answer is to be used.
    async fn revalidate<T>(
        &self,
        kind: &'static str,
        spare: Spare,
        request: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        if spare == Spare::None {
            return self.ask(kind, request).await.map(Some);
        }
        let down_for = DOWN_FOR.min(self.mirror.config.ttl.0);
        if self.mirror.failed.get(&self.host).is_some_and(|failed| failed.elapsed() < down_for) {
            return Ok(None);
        }
        let patience = if spare == Spare::Copy { PATIENCE } else { LONG_PATIENCE };
        let answer = tokio::time::timeout(patience, self.ask(kind, request)).await;
        match answer.unwrap_or_else(|_| Err(Error::network(format!("{} is slow to answer", self.host)))) {
            Err(error) if error.kind() == ErrorKind::Network => {
                tracing::warn!("{error}; serving what the mirror has");
                self.mirror.failed.insert(self.host.clone(), Instant::now(), 1);
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }
}
