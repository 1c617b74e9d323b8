//! Reading a response: size limits, and the check for a stalled or trickling body.

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use davit_base::Error;
use davit_base::units::{HumanDuration, Size};
use davit_oci::Digest;
use reqwest::StatusCode;
use reqwest::header::{AsHeaderName, CONTENT_TYPE, HeaderMap};
use url::Url;

use crate::config::NetworkConfig;
use crate::error::{Attempt, Failure, Patience};
use crate::request::RequestLine;

/// How much of an error's or a redirect's body is read. Reading a body to its end keeps the connection for reuse.
const MAX_ERROR_BODY: u64 = 64 << 10;

/// A response whose body is still to come.
///
/// The body must deliver `min_bytes` for each `window` spent waiting for it. That one rule catches both silence and
/// a trickle, and time that the consumer takes does not count against the server.
pub(crate) struct Response {
    pub request: RequestLine,
    /// For the failure that this response becomes, if it is no success.
    pub patience: Patience,
    inner: reqwest::Response,
    window: Duration,
    pub min_bytes: u64,
    /// The time and the bytes of the current window.
    waited: Duration,
    received: u64,
}

impl Response {
    pub fn new(request: RequestLine, inner: reqwest::Response, network: &NetworkConfig) -> Self {
        let window = network.idle_timeout.0;
        let min_bytes = u128::from(network.min_speed.0).saturating_mul(window.as_millis()) / 1000;
        let min_bytes = u64::try_from(min_bytes).unwrap_or(u64::MAX).max(1);
        Self { request, patience: Patience::Normal, inner, window, min_bytes, waited: Duration::ZERO, received: 0 }
    }

    pub fn status(&self) -> StatusCode {
        self.inner.status()
    }

    pub fn url(&self) -> &Url {
        self.inner.url()
    }

    pub fn headers(&self) -> &HeaderMap {
        self.inner.headers()
    }

    pub fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers().get(name)?.to_str().ok()
    }

    pub fn content_length(&self) -> Option<u64> {
        self.inner.content_length()
    }

    /// The digest that the registry states for the content.
    pub fn content_digest(&self) -> Option<Digest> {
        self.header("docker-content-digest")?.parse().ok()
    }

    /// Turns any status but 2xx into a failure.
    pub async fn error_for_status(self) -> Attempt<Self> {
        if self.status().is_success() { Ok(self) } else { Err(self.into_failure().await) }
    }

    /// Fails if this success, in answer to a write to `asked`, is a web page and not the registry's. A proxy that wants
    /// a sign-in answers every request with 200 and its form.
    pub fn require_acknowledgement(self, asked: &Url) -> Attempt<Self> {
        let is_page = self.header(CONTENT_TYPE).is_some_and(|stated| stated.starts_with("text/html"));
        let is_elsewhere = !self.url().path().ends_with(asked.path().trim_start_matches("/v2"));
        if self.status() == StatusCode::OK && self.content_digest().is_none() && (is_page || is_elsewhere) {
            let error =
                Error::network(format!("{}: the answer is not a registry's, so nothing was changed", self.request));
            return Err(error.hint("a proxy or a sign-in page may stand before the registry").into());
        }
        Ok(self)
    }

    pub async fn into_failure(mut self) -> Failure {
        let body = self.read(MAX_ERROR_BODY).await.unwrap_or_default();
        Failure { patience: self.patience, ..Failure::of_response(&self.request, self.status(), self.headers(), &body) }
    }

    pub async fn discard(mut self) {
        // At worst the connection is not reused.
        let _ = self.read(MAX_ERROR_BODY).await;
    }

    /// The whole body.
    pub async fn read(&mut self, limit: u64) -> Attempt<Bytes> {
        let mut body = BytesMut::new();
        let mut size = self.content_length().unwrap_or(0);
        while size <= limit {
            let Some(chunk) = self.chunk().await? else { return Ok(body.freeze()) };
            body.extend_from_slice(&chunk);
            size = body.len() as u64;
        }
        Err(Error::invalid(format!("{}: the answer is larger than the limit of {}", self.request, Size(limit))).into())
    }

    /// The next part of the body, or `None` at its end.
    pub async fn chunk(&mut self) -> Attempt<Option<Bytes>> {
        let start = Instant::now();
        let time_left = self.window.saturating_sub(self.waited);
        let Ok(chunk) = tokio::time::timeout(time_left, self.inner.chunk()).await else { return Err(self.stalled()) };
        let chunk = chunk.map_err(|cause| Failure::of_connection(&self.request, cause))?;

        self.waited += start.elapsed();
        self.received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        if self.received >= self.min_bytes {
            self.waited = Duration::ZERO;
            self.received = 0;
        }
        Ok(chunk)
    }

    fn stalled(&self) -> Failure {
        let cause = format!("stalled, with {} in {}", Size(self.received), HumanDuration(self.window));
        let hint = "on a very slow link, raise idle_timeout or lower min_speed under [network] in the config file";
        Failure::interrupted(&self.request, cause).map(|error| error.hint(hint))
    }
}
