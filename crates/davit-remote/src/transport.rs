//! One HTTP request and its redirects: TLS, proxies, `--offline`, and which server gets to see which header.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use davit_base::{Error, Result, task, units::HumanDuration};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue, LOCATION};
use reqwest::{Body, Method, NoProxy, Proxy, StatusCode, redirect};
use tokio::sync::OnceCell;
use url::{Host, Url};

use crate::body::Answer;
use crate::failure::{Attempt, Failure, redacted};
use crate::{NetworkConfig, TlsFiles, tls};

/// A registry needs one or two.
const MAX_REDIRECTS: usize = 10;

#[derive(Clone)]
pub(crate) struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    /// Headers for the origin of `url` alone. A redirect to elsewhere drops them.
    pub private: HeaderMap,
    pub body: Option<Bytes>,
    /// The body is a credential, so it follows no redirect to elsewhere.
    pub private_body: bool,
}

impl Request {
    pub fn new(method: Method, url: Url) -> Self {
        Self { method, url, headers: HeaderMap::new(), private: HeaderMap::new(), body: None, private_body: false }
    }

    #[must_use]
    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    #[must_use]
    pub fn body(mut self, media_type: &'static str, body: Bytes) -> Self {
        self.body = Some(body);
        self.header(reqwest::header::CONTENT_TYPE, HeaderValue::from_static(media_type))
    }

    /// Method and URL, safe to show.
    pub fn describe(&self) -> String {
        format!("{} {}", self.method, redacted(&self.url))
    }
}

/// Each of the clients is built when a request first needs it, so plain HTTP never pays for the system's roots.
pub(crate) struct Transport {
    pub network: Arc<NetworkConfig>,
    files: TlsFiles,
    /// Whether a redirect may lead to plain HTTP anywhere.
    insecure: bool,
    loopback_plain: OnceCell<reqwest::Client>,
    loopback_tls: OnceCell<reqwest::Client>,
    beyond: OnceCell<reqwest::Client>,
}

impl Transport {
    pub fn new(network: Arc<NetworkConfig>, files: TlsFiles) -> Self {
        let (loopback_plain, loopback_tls, beyond) = Default::default();
        Self { network, files, insecure: false, loopback_plain, loopback_tls, beyond }
    }

    #[must_use]
    pub fn insecure(self, insecure: bool) -> Self {
        Self { insecure, ..self }
    }

    /// Sends a request and follows redirects. Any status is an answer.
    pub async fn send(&self, request: Request) -> Attempt<Answer> {
        let answer = self.hop(&request).await?;
        self.follow(request, answer).await
    }

    /// Sends a request, and follows no redirect.
    pub async fn hop(&self, request: &Request) -> Attempt<Answer> {
        let patience = self.network.connect_timeout.0.saturating_add(self.network.idle_timeout.0);
        let sent = self.send_once(request, request.body.clone().map(Body::from));
        tokio::time::timeout(patience, sent).await.map_err(|_| silent(request, patience))?
    }

    /// Follows the redirects that start with `answer`, if it is one.
    pub async fn follow(&self, mut request: Request, mut answer: Answer) -> Attempt<Answer> {
        let what = request.describe();
        for _ in 0..MAX_REDIRECTS {
            if !matches!(answer.status().as_u16(), 301..=303 | 307 | 308) {
                return Ok(answer);
            }
            let next = self.location(&answer)?;
            if answer.status() == StatusCode::SEE_OTHER && request.method != Method::HEAD {
                (request.method, request.body) = (Method::GET, None);
            }
            if next.origin() != request.url.origin() {
                if request.private_body && request.body.is_some() {
                    return Err(Error::network(format!("{what}: a credential cannot follow a redirect")).into());
                }
                request.private.clear();
            }
            answer.discard().await;
            request.url = next;
            answer = self.hop(&request).await?;
        }
        Err(Error::network(format!("{what}: stopped after {MAX_REDIRECTS} redirects")).into())
    }

    /// Sends a request with this body. It follows no redirect, and waits for the answer as long as the caller does.
    pub async fn send_once(&self, request: &Request, body: Option<Body>) -> Attempt<Answer> {
        let what = request.describe();
        if self.network.offline {
            return Err(Error::network(format!("{what}: davit is offline")).hint("leave out --offline").into());
        }
        let mut builder = self.client(&request.url).await?.request(request.method.clone(), request.url.clone());
        builder = builder.headers(request.headers.clone()).headers(request.private.clone());
        if let Some(body) = body {
            builder = builder.body(body);
        }
        let response = builder.send().await.map_err(|cause| Failure::of_connection(&what, cause))?;
        tracing::debug!("{what}: {}", response.status());
        Ok(Answer::new(what, response, &self.network))
    }

    /// Where an answer's `Location` leads.
    pub fn location(&self, answer: &Answer) -> Result<Url> {
        let missing = || Error::network(format!("{}: {} with no Location", answer.what, answer.status()));
        self.link(answer.url(), answer.header(LOCATION).ok_or_else(missing)?)
    }

    /// Where a server at `from` sends davit next, if that is no step down in security.
    pub fn link(&self, from: &Url, target: &str) -> Result<Url> {
        let wrong = |cause: &str| Error::network(format!("{} points to {cause}", redacted(from)));
        let to = from.join(target).ok().filter(|to| matches!(to.scheme(), "http" | "https"));
        let to = to.ok_or_else(|| wrong("something that is no HTTP URL"))?;
        let as_before = from.scheme() == "http" && (is_loopback(&to) || !is_loopback(from));
        if to.scheme() == "https" || as_before || self.insecure {
            return Ok(to);
        }
        Err(wrong(&format!("{}, which is plain HTTP", redacted(&to))).hint("have the server point to an HTTPS URL"))
    }

    pub async fn client(&self, url: &Url) -> Result<&reqwest::Client> {
        let direct = is_loopback(url);
        let plain = direct && url.scheme() == "http";
        let cell = match (direct, plain) {
            (_, true) => &self.loopback_plain,
            (true, false) => &self.loopback_tls,
            (false, false) => &self.beyond,
        };
        cell.get_or_try_init(|| async {
            let (files, ca_file) = (self.files.clone(), self.network.ca_file.clone());
            let tls = match plain {
                true => tls::unused_config()?,
                false => task::blocking(move || files.client_config_with(ca_file.as_deref())).await?,
            };
            self.build(tls, direct)
                .map_err(|cause| Error::usage(format!("cannot set up HTTP: {}", cause.without_url())))
        })
        .await
    }

    fn build(&self, tls: rustls::ClientConfig, direct: bool) -> reqwest::Result<reqwest::Client> {
        // HTTP/1.1 gives each layer a connection, and so a congestion window, of its own.
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .http1_only()
            .redirect(redirect::Policy::none())
            .user_agent(concat!("davit/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(self.network.connect_timeout.0);
        match &self.network.proxy {
            _ if direct => builder.no_proxy(),
            Some(proxy) => {
                let exceptions = NoProxy::from_string(&self.network.no_proxy.join(","));
                builder.proxy(Proxy::all(proxy.0.clone())?.no_proxy(exceptions))
            }
            None => builder,
        }
        .build()
    }
}

pub(crate) fn silent(request: &Request, waited: Duration) -> Failure {
    Failure::transient(format!("{}: no answer within {}", request.describe(), HumanDuration(waited)))
}

/// Goes by the name alone. No other name is looked up, since whoever runs its DNS decides where it leads.
pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}
