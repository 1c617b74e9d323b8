//! One registry host: which scheme it speaks, how it wants requests authorised, and whether it failed lately.
//!
//! None of that costs a request of its own. The first real request finds the scheme, and its 401 brings the challenge;
//! later requests carry their token from the start. So no credential leaves before the scheme is known.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use davit_base::{Error, ErrorKind, Result};
use reqwest::header::AUTHORIZATION;
use reqwest::{Method, StatusCode};
use url::Url;

use crate::auth::{Access, Authorizer, Challenge, Refusal};
use crate::config::{NetworkConfig, RegistryConfig, Scheme};
use crate::error::{Attempt, Patience};
use crate::request::{Request, is_loopback};
use crate::response::Response;
use crate::sync::lock;
use crate::throttle::Throttle;
use crate::tls::TlsFiles;
use crate::transport::Transport;

/// How long a host that failed is asked last, so that a dead mirror delays one request and not each.
const PENALTY: Duration = Duration::from_secs(60);

/// How a host did within the last [`PENALTY`], best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Healthy,
    CutDownload,
    Down,
}

pub(crate) struct Endpoint {
    pub host: String,
    pub transport: Transport,
    pub authorizer: Authorizer,
    /// The chunk size with which an upload succeeded, after a larger request was refused.
    pub max_upload_body: Mutex<Option<u64>>,
    throttle: Throttle,
    /// Whether `/v2/` was asked for a challenge that a refusal lacked.
    asked_for_challenge: AtomicBool,
    first_scheme: Scheme,
    /// Tried if the host does not speak `first_scheme`.
    second_scheme: Option<Scheme>,
    /// The scheme over which the host first answered.
    known_scheme: OnceLock<Scheme>,
    last_failure: Mutex<Option<(Instant, Health)>>,
}

impl Endpoint {
    pub fn new(host: &str, scheme: Option<Scheme>, config: RegistryConfig, network: Arc<NetworkConfig>) -> Self {
        let files = TlsFiles {
            ca_file: config.ca_file.clone(),
            cert_file: config.cert_file.clone(),
            key_file: config.key_file.clone(),
        };
        let has_tls_files = files.ca_file.is_some() || files.cert_file.is_some() || files.key_file.is_some();
        let on_loopback = base_url(Scheme::Http, host).is_ok_and(|url| is_loopback(&url));
        let (first_scheme, second_scheme) = match scheme {
            Some(scheme) => (scheme, None),
            None if config.plain_http => (Scheme::Http, None),
            None if has_tls_files => (Scheme::Https, None),
            None if on_loopback => (Scheme::Http, Some(Scheme::Https)),
            None => (Scheme::Https, network.allow_insecure_registry.then_some(Scheme::Http)),
        };

        Self {
            host: host.to_owned(),
            max_upload_body: Mutex::default(),
            throttle: Throttle::new(network.retry_delay.0),
            asked_for_challenge: AtomicBool::new(false),
            transport: Transport::for_registry(network, files),
            authorizer: Authorizer::new(host, config),
            first_scheme,
            second_scheme,
            known_scheme: OnceLock::new(),
            last_failure: Mutex::default(),
        }
    }

    pub fn record_failure(&self, health: Health) {
        *lock(&self.last_failure) = Some((Instant::now(), health));
    }

    pub fn health(&self) -> Health {
        match *lock(&self.last_failure) {
            Some((when, health)) if when.elapsed() < PENALTY => health,
            _ => Health::Healthy,
        }
    }

    /// A request for `path`, which follows `/v2/`.
    pub fn request(&self, method: Method, path: &str) -> Result<Request> {
        let scheme = self.known_scheme.get().copied().unwrap_or(self.first_scheme);
        let url = base_url(scheme, &self.host)?.join(&format!("/v2/{path}"));
        let url = url.map_err(|cause| Error::usage(format!("{}/{path}: {cause}", self.host)))?;
        Ok(Request::new(method, url))
    }

    /// Sends a request, and once more with a new credential if it is refused. Of all statuses, only 401 and 403
    /// are failures.
    pub async fn send(&self, request: Request, access: &Access<'_>) -> Attempt<Response> {
        let (mut request, mut response) = match self.known_scheme.get() {
            Some(scheme) => self.send_authorized(request, *scheme, access).await?,
            None => self.send_first(request).await?,
        };

        if is_refusal(&response) && self.is_own(response.url()) && self.is_own(&request.url) {
            let refusal = Refusal {
                status: response.status(),
                challenge: self.challenge(&response, access).await?,
                rejected: request.private_headers.remove(AUTHORIZATION),
            };
            let header = self.authorizer.header(&self.transport, access, Some(&refusal)).await?;
            if let Some(header) = header.filter(|header| Some(header) != refusal.rejected.as_ref()) {
                response.discard().await;
                request.private_headers.insert(AUTHORIZATION, header);
                response = self.paced(self.transport.send(request)).await?;
            }
        }

        if is_refusal(&response) {
            return Err(self.authorizer.explain(response.into_failure().await));
        }
        Ok(response)
    }

    /// Runs an exchange with a host that has answered before, at the pace that its rate limit allows.
    pub async fn paced(&self, exchange: impl Future<Output = Attempt<Response>>) -> Attempt<Response> {
        let sent_at = self.throttle.wait().await;
        let mut response = exchange.await.map_err(|mut failure| {
            failure.patience = Patience::Restarting;
            failure
        })?;

        response.patience = match response.status().as_u16() {
            429 => Patience::Throttled,
            502..=504 => Patience::Restarting,
            _ => Patience::Normal,
        };
        if self.is_own(response.url()) {
            self.transport.warnings.show_headers(&self.host, response.headers());
            match response.patience {
                Patience::Throttled => self.throttle.slow_down(sent_at),
                _ => self.throttle.speed_up(),
            }
        }
        Ok(response)
    }

    /// Asks for `/v2/` with no credential (distribution-spec, "Determining Support").
    pub async fn ping(&self) -> Attempt<Response> {
        self.transport.send(self.request(Method::GET, "")?).await
    }

    /// The refusal's challenge. Some registries only state theirs at `/v2/`, where Docker and crane always start.
    async fn challenge(&self, refusal: &Response, access: &Access<'_>) -> Attempt<Option<Challenge>> {
        let challenge = Challenge::of(refusal, &self.transport)?;
        if challenge.is_some() || self.authorizer.was_challenged().await {
            return Ok(challenge);
        }
        if refusal.status() == StatusCode::FORBIDDEN
            && (self.asked_for_challenge.load(Ordering::Relaxed)
                || !self.authorizer.has_credential(&self.transport, access).await)
        {
            self.asked_for_challenge.store(true, Ordering::Relaxed);
            return Ok(None);
        }

        let challenge = match self.ping().await {
            Ok(response) if self.is_own(response.url()) => Challenge::of(&response, &self.transport)?,
            _ => None,
        };
        self.asked_for_challenge.store(true, Ordering::Relaxed);
        Ok(challenge)
    }

    /// Adds the credential that the registry is known to want, if the request goes to the registry itself.
    pub async fn authorize(&self, mut request: Request, access: &Access<'_>) -> Attempt<Request> {
        if self.is_own(&request.url)
            && let Some(header) = self.authorizer.header(&self.transport, access, None).await?
        {
            request.private_headers.insert(AUTHORIZATION, header);
        }
        Ok(request)
    }

    /// Whether `url` has the registry's own scheme, host and port.
    fn is_own(&self, url: &Url) -> bool {
        let Some(scheme) = self.known_scheme.get() else { return false };
        base_url(*scheme, &self.host).is_ok_and(|own| own.origin() == url.origin())
    }

    /// Returns the request as it was sent, and its response.
    async fn send_authorized(
        &self,
        mut request: Request,
        scheme: Scheme,
        access: &Access<'_>,
    ) -> Attempt<(Request, Response)> {
        // The request may have been made before another one found the scheme.
        if scheme != self.first_scheme && request.url.origin() == base_url(self.first_scheme, &self.host)?.origin() {
            request = self.with_scheme(&request, scheme)?;
        }
        let request = self.authorize(request, access).await?;
        let response = self.paced(self.transport.send(request.clone())).await?;
        Ok((request, response))
    }

    /// Finds the host's scheme with this request. Returns the request as it was sent, and its response.
    async fn send_first(&self, request: Request) -> Attempt<(Request, Response)> {
        let mut scheme = self.first_scheme;
        let mut result = self.transport.send_once(&request).await;

        if let Some(second_scheme) = self.second_scheme
            && suggests_other_scheme(scheme, &result)
        {
            let first_is_ruled_out = !result.as_ref().is_err_and(|failure| failure.retryable);
            match self.transport.send_once(&self.with_scheme(&request, second_scheme)?).await {
                Ok(response) => {
                    scheme = second_scheme;
                    result = Ok(response);
                }
                Err(failure) if failure.is_tls_handshake() || failure.kind() == ErrorKind::Usage => {
                    return Err(failure);
                }
                Err(failure) if failure.retryable && first_is_ruled_out => return Err(failure),
                Err(_) => {}
            }
        }

        let response = result.map_err(|mut failure| {
            if failure.is_connection_refused() {
                failure.patience = Patience::NeverAnswered;
            }
            failure
        })?;
        self.known_scheme.get_or_init(|| scheme);
        let request = self.with_scheme(&request, scheme)?;
        let response = self.paced(self.transport.follow_redirects(request.clone(), response)).await?;
        Ok((request, response))
    }

    fn with_scheme(&self, request: &Request, scheme: Scheme) -> Result<Request> {
        let mut url = base_url(scheme, &self.host)?;
        url.set_path(request.url.path());
        url.set_query(request.url.query());
        Ok(Request { url, ..request.clone() })
    }
}

fn is_refusal(response: &Response) -> bool {
    matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
}

fn base_url(scheme: Scheme, host: &str) -> Result<Url> {
    let address = if host == "docker.io" { "registry-1.docker.io" } else { host };
    Url::parse(&format!("{}://{address}/", scheme.name())).map_err(|cause| Error::usage(format!("{host}: {cause}")))
}

/// A TLS port answers plain HTTP with 400, or hangs up. A plain port, asked for TLS, fails in any way but with a
/// certificate: a bad certificate never leads to plain HTTP.
fn suggests_other_scheme(tried: Scheme, result: &Attempt<Response>) -> bool {
    match result {
        Ok(response) => tried == Scheme::Http && response.status() == StatusCode::BAD_REQUEST,
        Err(failure) => failure.kind() == ErrorKind::Network && !failure.is_tls_handshake(),
    }
}
