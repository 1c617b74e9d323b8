//! The entry point: opens repositories, and fetches URLs that are no registry's, such as keys and an agent's downloads.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result};
use davit_oci::{ByteStream, Location, Source, Target};
use reqwest::header::{ACCEPT, CACHE_CONTROL, HeaderName, HeaderValue, LOCATION};
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use url::Url;

use crate::auth::{Access, Action};
use crate::config::{Login, Mirror, NetworkConfig, RegistryConfig, Scheme, canonical_host};
use crate::custom_tls::CustomTls;
use crate::download::{self, Part};
use crate::endpoint::Endpoint;
use crate::listing;
use crate::repository::Repository;
use crate::repository_endpoint::RepositoryEndpoint;
use crate::request::Request;
use crate::retry::Retries;
use crate::service::{ServiceRequest, ServiceResponse};
use crate::sync::lock;
use crate::tls::TlsFiles;
use crate::transport::Transport;

/// All of davit's outgoing HTTP. Making one does no I/O, and cloning is cheap.
#[derive(Clone)]
pub struct Client {
    network: Arc<NetworkConfig>,
    registries: Arc<BTreeMap<String, RegistryConfig>>,
    /// For plain URLs.
    transport: Arc<Transport>,
    /// Connections, tokens and what is known of a registry's health outlive each repository.
    endpoints: Arc<Mutex<HashMap<EndpointKey, Arc<Endpoint>>>>,
}

#[derive(PartialEq, Eq, Hash)]
struct EndpointKey {
    host: String,
    /// Set for a mirror that is written with its scheme.
    scheme: Option<Scheme>,
}

impl Client {
    pub fn new(network: NetworkConfig, registries: BTreeMap<String, RegistryConfig>) -> Self {
        let network = Arc::new(network);
        let registries = registries.into_iter().map(|(host, config)| (canonical_host(&host), config));
        Self {
            transport: Arc::new(Transport::new(Arc::clone(&network), TlsFiles::default())),
            registries: Arc::new(registries.collect()),
            endpoints: Arc::default(),
            network,
        }
    }

    /// The same client, with these TLS settings for plain URLs on `host`. Registries keep their own.
    #[must_use]
    pub fn with_tls(&self, host: &str, tls: CustomTls) -> Self {
        Self { transport: Arc::new(Transport::with_custom_tls(Arc::clone(&self.network), host, tls)), ..self.clone() }
    }

    /// A client that uses this login, and no other, for the registry `host`. Its mirrors and other hosts never get it.
    /// The login is never stored or logged, and the tokens that it earns are not shared with `self`.
    #[must_use]
    pub fn with_login(&self, host: &str, username: &str, password: &str) -> Self {
        let mut registries = BTreeMap::clone(&self.registries);
        let login = Login { username: username.to_owned(), password: password.to_owned() };
        registries.entry(canonical_host(host)).or_default().login = Some(login);
        Self { registries: Arc::new(registries), endpoints: Arc::default(), ..self.clone() }
    }

    pub fn is_offline(&self) -> bool {
        self.network.offline
    }

    pub fn network(&self) -> &NetworkConfig {
        &self.network
    }

    /// Whether the config file names a credential for the registry, which then outranks any login.
    pub fn has_configured_credential(&self, host: &str) -> bool {
        self.registries.get(host).is_some_and(|config| config.password_file.is_some() || config.token_file.is_some())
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

    /// The names in the registry's catalog, from all its pages. No mirror is asked.
    pub async fn repositories(&self, host: &str) -> Result<Vec<String>> {
        let endpoint = self.endpoint(host, None);
        let access = Access { repository: "", action: Action::Catalog, mount_from: None };
        let attempt = || async {
            let response = endpoint.send(endpoint.request(Method::GET, "_catalog")?, &access).await?;
            let first_page = response.error_for_status().await?;
            listing::read_pages(&endpoint, &access, first_page, listing::MAX_PAGES, parse_catalog).await
        };
        match Retries::new(&self.network).run(attempt).await {
            Err(failure) if failure.error.is_not_found() => {
                Err(Error::from(failure).hint("this registry has no catalog, as many public ones have none"))
            }
            names => Ok(names?),
        }
    }

    /// Tries a login at the registry. Returns false if the registry asks for none, so that it could not be tried.
    pub async fn check_login(&self, host: &str, username: &str, password: &str) -> Result<bool> {
        let endpoint = self.with_login(host, username, password).endpoint(host, None);
        let access = Access { repository: "", action: Action::Login, mount_from: None };
        let attempt =
            || async { endpoint.send(endpoint.request(Method::GET, "")?, &access).await?.error_for_status().await };
        match Retries::new(&self.network).run(attempt).await {
            Ok(_) => Ok(endpoint.authorizer.was_challenged().await),
            Err(failure) if failure.kind() == ErrorKind::Denied => {
                Err(Error::from(failure).hint("check the user name and the password"))
            }
            Err(failure) => Err(failure.into()),
        }
    }

    /// A small document at a plain URL, never from a cache. A redirect cannot go from HTTPS to HTTP.
    pub async fn get(&self, url: &str, limit: u64) -> Result<Bytes> {
        let request = plain_request(Method::GET, url)?.header(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        self.fetch(request, limit).await
    }

    /// Posts JSON to a plain URL, and returns the response's body. It retries, so the request must be safe to repeat.
    pub async fn post_json(&self, url: &str, body: Bytes, limit: u64) -> Result<Bytes> {
        const JSON: &str = "application/json";
        let request = plain_request(Method::POST, url)?.header(ACCEPT, HeaderValue::from_static(JSON));
        self.fetch(request.body(JSON, body), limit).await
    }

    /// Like [`Self::post_json`], for a URL whose path is kept out of the log.
    pub async fn post_to_webhook(&self, url: &str, json: Bytes, limit: u64) -> Result<Bytes> {
        let request = Request { private_path: true, ..plain_request(Method::POST, url)? };
        self.fetch(request.body("application/json", json), limit).await
    }

    /// Like [`Self::post_json`], for any other content.
    pub async fn post(&self, url: &str, content_type: &'static str, body: Bytes, limit: u64) -> Result<Bytes> {
        self.fetch(plain_request(Method::POST, url)?.body(content_type, body), limit).await
    }

    /// Sends a request to a service. It retries while the service is down or busy, and returns any other response.
    pub async fn call(&self, service: ServiceRequest<'_>, limit: u64) -> Result<ServiceResponse> {
        let mut request = plain_request(if service.body.is_some() { Method::POST } else { Method::GET }, service.url)?;
        request.body = service.body;
        request.private_body = true;
        for (name, value) in service.headers {
            let mut value =
                HeaderValue::try_from(value).map_err(|_| Error::usage(format!("the {name} is not valid")))?;
            value.set_sensitive(true);
            request.private_headers.append(name, value);
        }

        let attempt = || async {
            let mut response = self.transport.send(request.clone()).await?;
            let status = response.status();
            if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
                return Err(response.into_failure().await);
            }
            let location = response.header(LOCATION).map(str::to_owned);
            Ok(ServiceResponse { status: status.as_u16(), location, body: response.read(limit).await? })
        };
        Ok(Retries::new(&self.network).run(attempt).await?)
    }

    /// Returns the content of a plain URL from `offset` on, and its whole size if the server says. The stream retries
    /// and resumes by itself. `headers` go to the URL's origin only.
    pub async fn open(
        &self,
        url: &str,
        headers: &[(String, String)],
        offset: u64,
    ) -> Result<(ByteStream, Option<u64>)> {
        let mut request = plain_request(Method::GET, url)?;
        for (name, value) in headers {
            let (Ok(header), Ok(mut value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) else {
                return Err(Error::usage(format!("the header `{name:.80}` is not valid")));
            };
            value.set_sensitive(true);
            request.private_headers.append(header, value);
        }

        let transport = Arc::clone(&self.transport);
        let open = move |offset| {
            let transport = Arc::clone(&transport);
            let request = download::from_offset(request.clone(), offset);
            async move { Part::new(transport.send(request).await?, offset).await }
        };
        download::resumable(&self.network, offset, None, open).await
    }

    pub(crate) fn transport(&self) -> &Transport {
        &self.transport
    }

    async fn fetch(&self, request: Request, limit: u64) -> Result<Bytes> {
        let attempt = || async {
            let response = self.transport.send(request.clone()).await?;
            response.error_for_status().await?.read(limit).await
        };
        Ok(Retries::new(&self.network).run(attempt).await?)
    }

    fn repository(&self, host: &str, name: &str, mirrors: &[Mirror]) -> Repository {
        let at_mirror = |mirror: &Mirror| {
            RepositoryEndpoint::new(self.endpoint(&mirror.host, mirror.scheme), format!("{}{name}", mirror.prefix))
        };
        let mut mirrors: Vec<RepositoryEndpoint> = mirrors.iter().map(at_mirror).collect();

        // Under `mirrors_only`, the last mirror takes the registry's place.
        let mirrors_only = self.registries.get(host).is_some_and(|config| config.mirrors_only);
        let last_mirror = if mirrors_only { mirrors.pop() } else { None };
        let origin = last_mirror.unwrap_or_else(|| RepositoryEndpoint::new(self.endpoint(host, None), name.to_owned()));

        let location = Location::Registry { host: host.to_owned(), repository: name.to_owned() };
        Repository::new(location, mirrors, origin)
    }

    fn endpoint(&self, host: &str, scheme: Option<Scheme>) -> Arc<Endpoint> {
        let mut endpoints = lock(&self.endpoints);
        let endpoint = endpoints.entry(EndpointKey { host: host.to_owned(), scheme }).or_insert_with(|| {
            let config = self.registries.get(host).cloned().unwrap_or_default();
            Arc::new(Endpoint::new(host, scheme, config, Arc::clone(&self.network)))
        });
        Arc::clone(endpoint)
    }
}

fn parse_catalog(page: &[u8]) -> serde_json::Result<Vec<String>> {
    #[derive(Deserialize)]
    struct Page {
        repositories: Option<Vec<String>>,
    }
    Ok(davit_oci::json::from_slice::<Page>(page)?.repositories.unwrap_or_default())
}

/// A bad URL stays out of the error, as it may hold a credential.
fn plain_request(method: Method, url: &str) -> Result<Request> {
    match Url::parse(url) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Request::new(method, url)),
        Ok(url) => Err(Error::usage(format!("a URL starts with {:.20}:, not with https: or http:", url.scheme()))),
        Err(cause) => Err(Error::usage(format!("a URL is not valid: {cause}")).with_source(cause)),
    }
}
