//! Internal to davit, with no stable API: the registry client, credentials, retries and resumable downloads.
//!
//! From the bottom up: `transport` sends one request and follows its redirects; `endpoint` adds a registry's scheme
//! and authorisation; `location` makes single attempts at one repository there; `repository` and `push` add mirrors
//! and retries, and are the [`Source`] and the [`Target`]. `plain` serves URLs that are no registry's.

mod auth;
mod body;
mod carrier;
mod config;
mod credentials;
mod endpoint;
mod failure;
mod location;
mod plain;
mod push;
pub mod raw;
mod referrers;
mod repository;
mod tls;
mod transport;
mod upload;
mod verifier;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use davit_oci::{Location, Source, Target};

pub use crate::config::{Mirror, NetworkConfig, RegistryConfig};
pub use crate::tls::TlsFiles;
use crate::{
    config::Scheme, endpoint::Endpoint, location::RepositoryEndpoint, repository::Repository, transport::Transport,
};

/// All of davit's outgoing HTTP. Making one does no I/O, and cloning is cheap.
#[derive(Clone)]
pub struct Client {
    network: Arc<NetworkConfig>,
    registries: Arc<BTreeMap<String, RegistryConfig>>,
    /// For plain URLs.
    transport: Arc<Transport>,
    /// Connections, tokens and what is known of a registry's health outlive each repository.
    endpoints: Arc<Mutex<Endpoints>>,
}

type Endpoints = HashMap<(String, Option<Scheme>), Arc<Endpoint>>;

impl Client {
    pub fn new(network: NetworkConfig, registries: BTreeMap<String, RegistryConfig>) -> Self {
        let network = Arc::new(network);
        let registries = registries.into_iter().map(|(host, config)| (config::canonical_host(&host), config));
        Self {
            transport: Arc::new(Transport::new(Arc::clone(&network), TlsFiles::default())),
            registries: Arc::new(registries.collect()),
            endpoints: Arc::default(),
            network,
        }
    }

    /// The same client, with these TLS settings for plain URLs. Registries keep their own.
    #[must_use]
    pub fn with_tls(&self, files: TlsFiles) -> Self {
        Self { transport: Arc::new(Transport::new(Arc::clone(&self.network), files)), ..self.clone() }
    }

    pub fn is_offline(&self) -> bool {
        self.network.offline
    }

    /// A repository to read from, through the registry's mirrors.
    pub fn source(&self, host: &str, repository: &str) -> Arc<dyn Source> {
        let mirrors = self.registries.get(host).map(|config| config.mirrors.as_slice()).unwrap_or_default();
        Arc::new(self.repository(host, repository, mirrors))
    }

    /// A repository to write to, and to read from with no mirror.
    pub fn target(&self, host: &str, repository: &str) -> Arc<dyn Target> {
        Arc::new(self.repository(host, repository, &[]))
    }

    fn repository(&self, host: &str, name: &str, mirrors: &[Mirror]) -> Repository {
        let mirrors_only = !mirrors.is_empty() && self.registries.get(host).is_some_and(|config| config.mirrors_only);
        let at_mirror = |mirror: &Mirror| {
            RepositoryEndpoint::new(self.endpoint(&mirror.host, mirror.scheme), format!("{}{name}", mirror.prefix))
        };
        let mut locations: Vec<RepositoryEndpoint> = mirrors.iter().map(at_mirror).collect();
        let last = locations.pop_if(|_| mirrors_only);
        let origin = last.unwrap_or_else(|| RepositoryEndpoint::new(self.endpoint(host, None), name.to_owned()));
        Repository::new(Location::Registry { host: host.to_owned(), repository: name.to_owned() }, locations, origin)
    }

    fn endpoint(&self, host: &str, scheme: Option<Scheme>) -> Arc<Endpoint> {
        let mut endpoints = lock(&self.endpoints);
        let endpoint = endpoints.entry((host.to_owned(), scheme)).or_insert_with(|| {
            let config = self.registries.get(host).cloned().unwrap_or_default();
            Arc::new(Endpoint::new(host, scheme, config, Arc::clone(&self.network)))
        });
        Arc::clone(endpoint)
    }
}

/// Every lock here guards a value that is whole between any two statements, so a panic elsewhere spoils nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests;
