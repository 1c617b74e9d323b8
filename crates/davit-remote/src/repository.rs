//! A repository to read from: mirrors, failover and retries around the single attempts of a [`RepositoryEndpoint`].
//!
//! One round asks each mirror and then the origin, once each; the retries repeat whole rounds. So a dead mirror costs
//! no backoff while another host is well, and a download that breaks on one host goes on from another.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use davit_base::{Error, ErrorKind, Result};
use davit_oci::{ByteStream, Descriptor, Digest, Location, MAX_MANIFEST, Manifest, Selector, Source, read_blob};

use crate::endpoint::{Endpoint, Health};
use crate::failure::{Attempt, Failure, Retries};
use crate::location::RepositoryEndpoint;
use crate::referrers::Kind;
use crate::{NetworkConfig, body, carrier, lock};

pub(crate) struct Repository {
    location: Location,
    hosts: Arc<Hosts>,
    /// By tag: keeps this process's own updates of one tag from racing each other.
    pub updating: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
}

struct Hosts {
    mirrors: Vec<RepositoryEndpoint>,
    /// Has the last word on what does not exist: the registry itself, or under `mirrors_only` the last mirror.
    origin: RepositoryEndpoint,
    /// The first failure of a mirror is a warning; the rest would only repeat it.
    warned: AtomicBool,
}

impl Hosts {
    fn all(&self) -> impl Iterator<Item = &RepositoryEndpoint> {
        self.mirrors.iter().chain([&self.origin])
    }

    /// One round. It ends at once on content that fails its digest, which no other host is asked to make good, and
    /// on a mistake in the configuration.
    async fn ask<'a, T, F: Future<Output = Attempt<T>>>(
        &'a self,
        attempt: impl Fn(&'a RepositoryEndpoint) -> F,
    ) -> Attempt<T> {
        let mut order: Vec<&RepositoryEndpoint> = self.all().collect();
        order.sort_by_cached_key(|location| location.endpoint.health());
        let (mut verdict, mut transient) = (None::<Failure>, false);
        for location in order {
            // Most signatures that are looked for do not exist. A dead mirror must not delay each of those answers.
            let absent = verdict.as_ref().is_some_and(|verdict| verdict.error.is_not_found());
            if absent && location.endpoint.health() == Health::Down {
                continue;
            }
            let failure = match attempt(location).await {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            match failure.kind() {
                ErrorKind::Verification | ErrorKind::Usage => return Err(failure),
                ErrorKind::Network => location.endpoint.note(Health::Down),
                _ => {}
            }
            transient |= failure.transient;
            if std::ptr::eq(location, &self.origin) {
                verdict = Some(failure);
            } else if failure.error.is_not_found()
                || location.endpoint.transport.network.offline
                || self.warned.swap(true, Ordering::Relaxed)
            {
                tracing::info!("mirror {}: {}", location.endpoint.host, failure.error);
            } else {
                tracing::warn!("mirror {}: {}", location.endpoint.host, failure.error);
            }
        }
        let mut verdict = verdict.unwrap_or_else(|| Failure::transient("no host was asked"));
        // The mirror may be the only host that can be reached, or that takes the user's credential.
        verdict.transient |= transient && !verdict.error.is_not_found();
        Err(verdict)
    }
}

impl Repository {
    pub fn new(location: Location, mirrors: Vec<RepositoryEndpoint>, origin: RepositoryEndpoint) -> Self {
        Self { location, hosts: Arc::new(Hosts { mirrors, origin, warned: false.into() }), updating: Mutex::default() }
    }

    pub fn origin(&self) -> &RepositoryEndpoint {
        &self.hosts.origin
    }

    pub fn network(&self) -> &NetworkConfig {
        &self.origin().endpoint.transport.network
    }

    pub async fn retry<T, F: Future<Output = Attempt<T>>>(&self, attempt: impl Fn() -> F) -> Attempt<T> {
        Retries::new(self.network()).run(attempt).await
    }

    /// A mirror that lists nothing may have been filled without signatures, so the next host is asked.
    async fn list(&self, kind: Kind, subject: &Digest) -> Result<Vec<Descriptor>> {
        let round = || {
            self.hosts.ask(|at| async move {
                match at.referrers(kind, subject).await? {
                    none if none.is_empty() => Err(Error::not_found(format!("nothing refers to {subject}")).into()),
                    listed => Ok(listed),
                }
            })
        };
        match self.retry(round).await {
            Err(failure) if failure.error.is_not_found() => Ok(Vec::new()),
            listed => Ok(listed?),
        }
    }
}

#[async_trait]
impl Source for Repository {
    fn location(&self) -> &Location {
        &self.location
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        if let Selector::Digest(digest) = selector
            && let Some(size) = self.hosts.all().find_map(|at| lock(&at.carried).get(digest).copied())
        {
            let blob = Descriptor::new(carrier::INDEX_LAYER, digest.clone(), size);
            return Manifest::parse_expecting(read_blob(self, &blob, MAX_MANIFEST).await?, digest);
        }
        Ok(self.retry(|| self.hosts.ask(|at| at.manifest(selector))).await?.0)
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        let (hosts, digest) = (Arc::clone(&self.hosts), blob.digest.clone());
        let serving: Arc<Mutex<Option<Arc<Endpoint>>>> = Arc::default();
        let open = move |offset| {
            let (hosts, digest, serving) = (Arc::clone(&hosts), digest.clone(), Arc::clone(&serving));
            // Being called again means that the host which served until now broke off.
            lock(&serving).take().inspect(|endpoint| endpoint.note(Health::BrokeOff));
            async move {
                let digest = &digest;
                let (part, at) = hosts.ask(|at| async move { Ok((at.blob(digest, offset).await?, at)) }).await?;
                *lock(&serving) = Some(Arc::clone(&at.endpoint));
                Ok(part)
            }
        };
        Ok(body::resuming(self.network(), offset, Some(blob.size), open).await?.0)
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.list(Kind::Subject, subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.list(Kind::Config, subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        Ok(self.retry(|| self.hosts.ask(RepositoryEndpoint::tags)).await?)
    }
}
