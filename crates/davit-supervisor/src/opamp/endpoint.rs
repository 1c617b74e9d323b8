//! Where the server is, and what both transports share: TLS, headers, redirects and the size limit.

use davit_base::{Error, Result, units::Size};
use davit_remote::{Client, raw};
use reqwest::header::LOCATION;
use reqwest::{Method, RequestBuilder, Response, Url};
use uuid::Uuid;

use super::error::ConnectionError;
use super::settings::Settings;

/// Enough for a moved path and a missing slash.
const MAX_REDIRECTS: usize = 3;

#[derive(Clone)]
pub struct Endpoint {
    /// The URL without credentials, for messages.
    pub name: String,
    pub is_websocket: bool,
    pub size_limit: usize,
    pub settings: Settings,
    /// The URL with an HTTP scheme, as a WebSocket handshake has too.
    url: Url,
    http: reqwest::Client,
}

impl Endpoint {
    pub async fn new(settings: Settings, client: &Client, size_limit: usize) -> Result<Self> {
        let mut url = settings.url.clone();
        let name = raw::redacted(&url);
        let is_websocket = url.scheme().starts_with("ws");
        let scheme = if settings.uses_tls() { "https" } else { "http" };
        url.set_scheme(scheme).map_err(|()| Error::usage(format!("{name} is not an HTTP or WebSocket URL")))?;
        let http =
            raw::client(&client.with_tls(url.host_str().unwrap_or_default(), settings.tls.clone()), &url).await?;
        Ok(Self { name, is_websocket, size_limit, settings, url, http })
    }

    pub fn request(&self, method: Method, uid: Uuid) -> RequestBuilder {
        let request = self.http.request(method, self.url.clone()).headers(self.settings.headers.clone());
        request.header("OpAMP-Instance-UID", uid.to_string())
    }

    /// Follows redirects within the server's origin only, because the headers hold its credentials.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, ConnectionError> {
        let mut request = request.build()?;
        for _ in 0..=MAX_REDIRECTS {
            let retry = request.try_clone();
            let response = self.http.execute(request).await?;
            let location = response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
            let next = location.and_then(|location| response.url().join(location.to_str().ok()?).ok());
            let Some((next, retry)) = next.zip(retry) else { return Ok(response) };
            if next.origin() != self.url.origin() {
                let next = raw::redacted(&next);
                return Err(ConnectionError::new(format!(
                    "the server redirects to {next}; to go there, set server.endpoint"
                )));
            }
            request = retry;
            *request.url_mut() = next;
        }
        Err(ConnectionError::new(format!("more than {MAX_REDIRECTS} redirects")))
    }
}

pub fn check_size(size: usize, limit: usize) -> Result<(), ConnectionError> {
    if size > limit {
        return Err(ConnectionError::new(format!("a message is larger than the limit of {}", Size(limit as u64))));
    }
    Ok(())
}
