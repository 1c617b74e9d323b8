//! A repository's mirrors and its origin, and the order in which a read asks them.
//!
//! One round asks each mirror and then the origin, once each; the retries repeat whole rounds. So a dead mirror costs
//! no backoff while another host is healthy, and a download that breaks on one host goes on from another.

use std::sync::atomic::{AtomicBool, Ordering};

use davit_base::{Error, ErrorKind};

use crate::endpoint::Health;
use crate::error::{Attempt, Failure};
use crate::repository_endpoint::RepositoryEndpoint;
use crate::retry::Retries;

pub(crate) struct Failover {
    mirrors: Vec<RepositoryEndpoint>,
    /// Only this host can say that something does not exist. It is the registry, or under `mirrors_only` the last
    /// mirror.
    pub origin: RepositoryEndpoint,
    /// The first failure of a mirror is a warning; the rest would only repeat it.
    warned: AtomicBool,
}

impl Failover {
    pub fn new(mirrors: Vec<RepositoryEndpoint>, origin: RepositoryEndpoint) -> Self {
        Self { mirrors, origin, warned: AtomicBool::new(false) }
    }

    pub fn has_mirrors(&self) -> bool {
        !self.mirrors.is_empty()
    }

    pub fn hosts(&self) -> impl Iterator<Item = &RepositoryEndpoint> {
        self.mirrors.iter().chain([&self.origin])
    }

    /// Repeats [`Self::round`] while retries are left.
    pub async fn retry<'a, T, F>(&'a self, attempt: impl Fn(&'a RepositoryEndpoint) -> F) -> Attempt<T>
    where
        F: Future<Output = Attempt<T>>,
    {
        Retries::new(self.origin.network()).run(|| self.round(&attempt)).await
    }

    /// Asks each host once, the healthiest first. The round ends at once on content that fails its digest, which no
    /// other host is asked to replace, and on a mistake in the configuration.
    pub async fn round<'a, T, F>(&'a self, attempt: impl Fn(&'a RepositoryEndpoint) -> F) -> Attempt<T>
    where
        F: Future<Output = Attempt<T>>,
    {
        let mut hosts: Vec<&RepositoryEndpoint> = self.hosts().collect();
        hosts.sort_by_cached_key(|host| host.endpoint.health());

        let mut origin_failure: Option<Failure> = None;
        let mut any_retryable = false;
        for host in hosts {
            // Most signatures that are looked for do not exist. A dead mirror must not delay each of those answers.
            let absent_at_origin = origin_failure.as_ref().is_some_and(|failure| failure.error.is_not_found());
            if absent_at_origin && host.endpoint.health() == Health::Down {
                continue;
            }

            let failure = match attempt(host).await {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            match failure.kind() {
                ErrorKind::Verification => return Err(failure),
                // One that comes with a response is about a file of logins, which the next host may not need.
                ErrorKind::Usage if failure.http.is_none() => return Err(failure),
                ErrorKind::Network => host.endpoint.record_failure(Health::Down),
                _ => {}
            }
            any_retryable |= failure.retryable;
            if std::ptr::eq(host, &self.origin) {
                origin_failure = Some(failure);
            } else {
                self.log_mirror_failure(host, &failure);
            }
        }

        let mut failure = origin_failure.unwrap_or_else(|| Error::network("no host was asked").into());
        // A mirror may be the only host that can be reached, or that takes the user's credential.
        failure.retryable |= any_retryable && !failure.error.is_not_found();
        Err(failure)
    }

    fn log_mirror_failure(&self, mirror: &RepositoryEndpoint, failure: &Failure) {
        let expected = failure.error.is_not_found() || mirror.network().offline;
        if expected || self.warned.swap(true, Ordering::Relaxed) {
            tracing::info!("mirror {}: {}", mirror.endpoint.host, failure.error);
        } else {
            tracing::warn!("mirror {}: {}", mirror.endpoint.host, failure.error);
        }
    }
}
