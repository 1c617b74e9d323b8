//! One HTTP request and its redirects: TLS, proxies, `--offline`, and which server gets to see which header.

use std::sync::Arc;

use davit_base::{Error, Result, task};
use reqwest::header::LOCATION;
use reqwest::{Body, Method, Proxy, StatusCode, redirect};
use tokio::sync::OnceCell;
use url::Url;

use crate::config::NetworkConfig;
use crate::custom_tls::CustomTls;
use crate::error::{Attempt, Failure};
use crate::proxy::Proxies;
use crate::request::{Request, is_loopback, redacted};
use crate::response::Response;
use crate::tls::{self, TlsFiles};
use crate::warnings::Warnings;

/// A registry needs one or two.
pub(crate) const MAX_REDIRECTS: usize = 10;

/// Each of the HTTP clients is built when a request first needs it, so plain HTTP never pays for the system's roots.
pub(crate) struct Transport {
    pub network: Arc<NetworkConfig>,
    pub warnings: Warnings,
    proxies: Proxies,
    files: TlsFiles,
    /// Used in place of `files`.
    custom_tls: Option<CustomTls>,
    /// The one host that `custom_tls` is for, and the transport for every other.
    other_hosts: Option<(String, Box<Transport>)>,
    /// Whether a redirect may lead to plain HTTP anywhere.
    allow_downgrade: bool,
    loopback_plain: OnceCell<reqwest::Client>,
    loopback_tls: OnceCell<reqwest::Client>,
    remote: OnceCell<reqwest::Client>,
}

impl Transport {
    pub fn new(network: Arc<NetworkConfig>, files: TlsFiles) -> Self {
        Self {
            proxies: Proxies::of(&network),
            network,
            warnings: Warnings::default(),
            files,
            custom_tls: None,
            other_hosts: None,
            allow_downgrade: false,
            loopback_plain: OnceCell::new(),
            loopback_tls: OnceCell::new(),
            remote: OnceCell::new(),
        }
    }

    /// Hosts other than `host`, such as those that it redirects to, get only the CA of `tls`.
    pub fn with_custom_tls(network: Arc<NetworkConfig>, host: &str, tls: CustomTls) -> Self {
        let with = |tls| Self { custom_tls: Some(tls), ..Self::new(Arc::clone(&network), TlsFiles::default()) };
        let others = with(CustomTls { ca: tls.ca.clone(), ..CustomTls::default() });
        Self { other_hosts: Some((host.to_owned(), Box::new(others))), ..with(tls) }
    }

    /// A transport to which `--allow-insecure-registry` applies.
    pub fn for_registry(network: Arc<NetworkConfig>, files: TlsFiles) -> Self {
        Self { allow_downgrade: network.allow_insecure_registry, ..Self::new(network, files) }
    }

    /// Sends a request and follows redirects. No status is a failure.
    pub async fn send(&self, request: Request) -> Attempt<Response> {
        let response = self.send_once(&request).await?;
        self.follow_redirects(request, response).await
    }

    /// Sends a request, and follows no redirect.
    pub async fn send_once(&self, request: &Request) -> Attempt<Response> {
        let timeout = self.network.connect_timeout.0.saturating_add(self.network.idle_timeout.0);
        let sent = self.send_with_body(request, request.body.clone().map(Body::from));
        tokio::time::timeout(timeout, sent).await.map_err(|_| Failure::timed_out(&request.line(), timeout))?
    }

    /// Follows the redirects that start with `response`, if it is one.
    pub async fn follow_redirects(&self, mut request: Request, mut response: Response) -> Attempt<Response> {
        let first = request.line();
        for _ in 0..MAX_REDIRECTS {
            if !matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
                return Ok(response);
            }
            let next = self.location(&response)?;
            if response.status() == StatusCode::SEE_OTHER && request.method != Method::HEAD {
                request.method = Method::GET;
                request.body = None;
            }
            if next.origin() != request.url.origin() {
                if request.private_body && request.body.is_some() {
                    return Err(Error::network(format!("{first}: a credential cannot follow a redirect")).into());
                }
                request.private_headers.clear();
            }

            response.discard().await;
            request.url = next;
            response = self.send_once(&request).await?;
        }
        Err(Error::network(format!("{first}: stopped after {MAX_REDIRECTS} redirects")).into())
    }

    /// Sends a request with this body. It follows no redirect, and has no timeout.
    pub async fn send_with_body(&self, request: &Request, body: Option<Body>) -> Attempt<Response> {
        let line = request.line();
        if self.network.offline {
            return Err(Error::network(format!("{line}: davit is offline")).hint("leave out --offline").into());
        }

        let client = self.client(&request.url).await?;
        let mut builder = client
            .request(request.method.clone(), request.url.clone())
            .headers(request.headers.clone())
            .headers(request.private_headers.clone());
        if let Some(body) = body {
            builder = builder.body(body);
        }

        let response = builder.send().await.map_err(|cause| match self.proxies.for_url(&request.url) {
            Some(proxy) => Failure::of_proxied_connection(&line, cause, proxy),
            None => Failure::of_connection(&line, cause),
        })?;
        tracing::debug!("{line}: {}", response.status());
        Ok(Response::new(line, response, &self.network))
    }

    /// Where a response's `Location` leads.
    pub fn location(&self, response: &Response) -> Result<Url> {
        let missing = || Error::network(format!("{}: {} with no Location", response.request, response.status()));
        self.resolve_link(response.url(), response.header(LOCATION).ok_or_else(missing)?)
    }

    /// Resolves a URL that the server at `from` named. One that is a step down in security is an error.
    pub fn resolve_link(&self, from: &Url, target: &str) -> Result<Url> {
        let points_to = |what: &str| Error::network(format!("{} points to {what}", redacted(from)));
        let to = from.join(target).ok().filter(|to| matches!(to.scheme(), "http" | "https"));
        let to = to.ok_or_else(|| points_to("something that is no HTTP URL"))?;

        let leaves_loopback = is_loopback(from) && !is_loopback(&to);
        let is_downgrade = to.scheme() == "http" && (from.scheme() == "https" || leaves_loopback);
        if is_downgrade && !self.allow_downgrade {
            let error = points_to(&format!("{}, which is plain HTTP", redacted(&to)));
            return Err(error.hint("have the server point to an HTTPS URL"));
        }
        Ok(to)
    }

    pub async fn client(&self, url: &Url) -> Result<&reqwest::Client> {
        match &self.other_hosts {
            Some((host, others)) if url.host_str() != Some(host) => others.own_client(url).await,
            _ => self.own_client(url).await,
        }
    }

    async fn own_client(&self, url: &Url) -> Result<&reqwest::Client> {
        if !is_loopback(url) {
            return self.remote.get_or_try_init(|| async { self.build(self.tls_config().await?, true) }).await;
        }
        if url.scheme() == "http" {
            return self.loopback_plain.get_or_try_init(|| async { self.build(tls::unused_config()?, false) }).await;
        }
        self.loopback_tls.get_or_try_init(|| async { self.build(self.tls_config().await?, false) }).await
    }

    async fn tls_config(&self) -> Result<rustls::ClientConfig> {
        let files = self.files.clone();
        let shared_ca = self.network.ca_file.clone();
        let custom_tls = self.custom_tls.clone();
        task::blocking(move || match custom_tls {
            Some(tls) => tls.client_config(shared_ca.as_deref()),
            None => files.client_config_with(shared_ca.as_deref()),
        })
        .await
    }

    fn build(&self, tls: rustls::ClientConfig, use_proxy: bool) -> Result<reqwest::Client> {
        let cannot_set_up = |cause: reqwest::Error| {
            let cause = cause.without_url();
            Error::usage(format!("cannot set up HTTP: {cause}")).with_source(cause)
        };

        // HTTP/1.1 gives each layer a connection, and so a congestion window, of its own.
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .http1_only()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .user_agent(concat!("davit/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(self.network.connect_timeout.0);
        if use_proxy {
            self.proxies.mistakes.iter().for_each(|mistake| self.warnings.warn_once(mistake));
            let proxies = self.proxies.clone();
            builder = builder.proxy(Proxy::custom(move |url| proxies.for_url(url).cloned()));
        }
        builder.build().map_err(cannot_set_up)
    }
}
