//! One registry host: which scheme it speaks, how it wants requests authorised, and whether it failed lately.
//!
//! Neither costs a request of its own. The first real request finds the scheme, and its 401 brings the challenge;
//! later ones carry their token from the start. So no credential leaves before the scheme is settled.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use davit_base::{Error, ErrorKind, Result};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Method, StatusCode};
use url::Url;

use crate::auth::{Challenge, Grant};
use crate::body::Answer;
use crate::config::Scheme;
use crate::failure::{Attempt, Failure};
use crate::transport::{Request, Transport, is_loopback};
use crate::{NetworkConfig, RegistryConfig, TlsFiles, credentials, lock};

/// How long a host that failed is asked last, so that a dead mirror delays one request and not each.
const PENALTY: Duration = Duration::from_secs(60);

/// What a request needs access to.
pub(crate) struct Access<'a> {
    pub repository: &'a str,
    pub push: bool,
    /// Another repository to read, for a mount.
    pub also_pull: Option<&'a str>,
}

impl Access<'_> {
    fn scopes(&self) -> Vec<String> {
        let own = format!("repository:{}:{}", self.repository, if self.push { "pull,push" } else { "pull" });
        std::iter::once(own).chain(self.also_pull.map(|other| format!("repository:{other}:pull"))).collect()
    }
}

/// How a host did within the last [`PENALTY`], best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Well,
    /// It broke off a download.
    BrokeOff,
    Down,
}

#[derive(Default)]
struct Session {
    challenge: Option<Challenge>,
    /// By scopes.
    grants: HashMap<Vec<String>, Grant>,
}

pub(crate) struct Endpoint {
    pub host: String,
    pub transport: Transport,
    config: RegistryConfig,
    /// The scheme to try first, and the one to try if the host does not speak that.
    schemes: (Scheme, Option<Scheme>),
    settled: OnceLock<Scheme>,
    /// Held while a token is fetched, so that parallel requests share one.
    session: tokio::sync::Mutex<Session>,
    /// Where the last credential came from, for the hint after a refusal.
    credential_origin: Mutex<Option<String>>,
    failed: Mutex<Option<(Instant, Health)>>,
}

impl Endpoint {
    pub fn new(host: &str, scheme: Option<Scheme>, config: RegistryConfig, network: Arc<NetworkConfig>) -> Self {
        let RegistryConfig { ca_file, cert_file, key_file, .. } = config.clone();
        let has_tls_files = ca_file.is_some() || cert_file.is_some() || key_file.is_some();
        let schemes = match scheme.or(config.plain_http.then_some(Scheme::Http)) {
            Some(scheme) => (scheme, None),
            None if has_tls_files => (Scheme::Https, None),
            None if base(Scheme::Http, host).is_ok_and(|url| is_loopback(&url)) => (Scheme::Http, Some(Scheme::Https)),
            None => (Scheme::Https, network.allow_insecure_registry.then_some(Scheme::Http)),
        };
        let insecure = network.allow_insecure_registry;
        let transport = Transport::new(network, TlsFiles { ca_file, cert_file, key_file }).insecure(insecure);
        let (settled, session, credential_origin, failed) = Default::default();
        Self { host: host.to_owned(), transport, config, schemes, settled, session, credential_origin, failed }
    }

    pub fn note(&self, health: Health) {
        *lock(&self.failed) = Some((Instant::now(), health));
    }

    pub fn health(&self) -> Health {
        lock(&self.failed).filter(|(when, _)| when.elapsed() < PENALTY).map_or(Health::Well, |(_, health)| health)
    }

    fn scheme(&self) -> Scheme {
        self.settled.get().copied().unwrap_or(self.schemes.0)
    }

    /// A request for `path`, which follows `/v2/`.
    pub fn request(&self, method: Method, path: &str) -> Result<Request> {
        let url = base(self.scheme(), &self.host)?.join(&format!("/v2/{path}"));
        Ok(Request::new(method, url.map_err(|cause| Error::usage(format!("{}/{path}: {cause}", self.host)))?))
    }

    /// Sends a request, and once more with a new credential if it is challenged. A refusal is a failure; any other
    /// status is an answer.
    pub async fn send(&self, request: Request, access: &Access<'_>) -> Attempt<Answer> {
        let (mut request, mut answer) = self.send_finding_scheme(request, access).await?;
        if answer.status() == StatusCode::UNAUTHORIZED && self.is_own(answer.url()) && self.is_own(&request.url) {
            let rejected = request.private.remove(AUTHORIZATION);
            let challenge = Challenge::of(&answer, &self.transport)?;
            let header = self.authorization(access, challenge, rejected.as_ref()).await?;
            if let Some(header) = header.filter(|header| Some(header) != rejected.as_ref()) {
                answer.discard().await;
                request.private.insert(AUTHORIZATION, header);
                answer = self.transport.send(request).await?;
            }
        }
        match answer.status() {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => answer.success().await.map_err(|f| self.explain(f)),
            _ => Ok(answer),
        }
    }

    /// Adds the credential that the registry is known to want, if the request goes to the registry itself.
    pub async fn authorize(&self, mut request: Request, access: &Access<'_>) -> Attempt<Request> {
        if self.is_own(&request.url) {
            request.private.extend(self.authorization(access, None, None).await?.map(|header| (AUTHORIZATION, header)));
        }
        Ok(request)
    }

    /// Drops a grant that the registry turned down.
    pub async fn forget(&self, access: &Access<'_>) {
        self.session.lock().await.grants.remove(&access.scopes());
    }

    fn is_own(&self, url: &Url) -> bool {
        self.settled.get().is_some_and(|scheme| base(*scheme, &self.host).is_ok_and(|own| own.origin() == url.origin()))
    }

    /// Gives the request back as it was sent.
    async fn send_finding_scheme(&self, request: Request, access: &Access<'_>) -> Attempt<(Request, Answer)> {
        let (first, second) = self.schemes;
        let as_scheme = |scheme| {
            let mut url = base(scheme, &self.host)?;
            url.set_path(request.url.path());
            url.set_query(request.url.query());
            Ok::<_, Error>(Request { url, ..request.clone() })
        };
        if let Some(&scheme) = self.settled.get() {
            // It may have been made before another request settled the scheme.
            let early = scheme != first && request.url.origin() == base(first, &self.host)?.origin();
            let request = self.authorize(if early { as_scheme(scheme)? } else { request }, access).await?;
            return Ok((request.clone(), self.transport.send(request).await?));
        }
        let (mut result, mut scheme) = (self.transport.hop(&request).await, first);
        if let Some(second) = second.filter(|_| suggests_other_scheme(first, &result)) {
            match self.transport.hop(&as_scheme(second)?).await {
                Ok(answer) => (result, scheme) = (Ok(answer), second),
                Err(failure) if failure.handshake || failure.kind() == ErrorKind::Usage => return Err(failure),
                // The first scheme is ruled out, so what went wrong with the second is the news.
                Err(failure) if failure.transient && !result.as_ref().is_err_and(|first| first.transient) => {
                    return Err(failure);
                }
                Err(_) => {}
            }
        }
        let (answer, request) = (result?, as_scheme(scheme)?);
        self.settled.get_or_init(|| scheme);
        Ok((request.clone(), self.transport.follow(request, answer).await?))
    }

    /// The header for `access`, from the cache unless that holds the `rejected` one.
    async fn authorization(
        &self,
        access: &Access<'_>,
        challenge: Option<(Challenge, Vec<String>)>,
        rejected: Option<&HeaderValue>,
    ) -> Attempt<Option<HeaderValue>> {
        let mut session = self.session.lock().await;
        let (key, (challenge, asked)) = (access.scopes(), challenge.unzip());
        session.challenge = challenge.or(session.challenge.take());
        let Some(challenge) = session.challenge.clone() else { return Ok(None) };
        session.grants.retain(|scopes, grant| grant.is_fresh() && (*scopes != key || Some(&grant.header) != rejected));
        if let Some(grant) = session.grants.get(&key) {
            return Ok(Some(grant.header.clone()));
        }
        let mut scopes = key.clone();
        scopes.extend(asked.into_iter().flatten().filter(|scope| !key.contains(scope)));
        let found = credentials::find(&self.host, access.repository, &self.config, &self.transport.network).await?;
        let (credential, origin) = found.map(|found| (found.credential, found.origin)).unzip();
        *lock(&self.credential_origin) = origin;
        let grant = challenge.answer(credential.as_ref(), &scopes, &self.transport).await;
        let grant = grant.map_err(|failure| self.explain(failure))?;
        session.grants.extend(grant.clone().map(|grant| (key, grant)));
        Ok(grant.map(|grant| grant.header))
    }

    fn explain(&self, failure: Failure) -> Failure {
        if failure.kind() != ErrorKind::Denied {
            return failure;
        }
        let hint = match &*lock(&self.credential_origin) {
            Some(origin) => {
                format!("check the name, and that the credential from {origin} is valid and has this right")
            }
            None => format!("check the name, or log in, for example with `docker login {}`", self.host),
        };
        failure.map(|error| error.hint(hint))
    }
}

fn base(scheme: Scheme, host: &str) -> Result<Url> {
    let address = if host == "docker.io" { "registry-1.docker.io" } else { host };
    Url::parse(&format!("{}://{address}/", scheme.name())).map_err(|cause| Error::usage(format!("{host}: {cause}")))
}

/// A TLS port answers plain HTTP with 400, or hangs up. A plain port, asked for TLS, fails in any way but with a
/// certificate: a bad certificate never leads to plain HTTP.
fn suggests_other_scheme(tried: Scheme, result: &Attempt<Answer>) -> bool {
    match result {
        Ok(answer) => tried == Scheme::Http && answer.status() == StatusCode::BAD_REQUEST,
        Err(failure) => failure.kind() == ErrorKind::Network && !failure.handshake,
    }
}
