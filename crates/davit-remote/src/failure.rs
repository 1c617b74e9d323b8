//! Why one attempt failed, whether another is worth making, and the wait between them.

use std::{error::Error as StdError, fmt::Display, io, time::Duration};

use davit_base::{Error, ErrorKind, Result, retry::Backoff, units::HumanDuration};
use reqwest::{StatusCode, header::HeaderMap, header::RETRY_AFTER};
use serde_json::Value;
use url::Url;

use crate::NetworkConfig;

/// Where the backoff stops doubling.
const LONGEST_BACKOFF: Duration = Duration::from_secs(15);

/// A server that asks for a longer pause has run out a quota, and the user had better hear of it now.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(120);

/// The result of a single attempt.
pub(crate) type Attempt<T> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) struct Failure {
    pub error: Error,
    pub transient: bool,
    /// The server speaks TLS, and the handshake failed.
    pub handshake: bool,
    /// The server's answer, if it gave one.
    pub status: Option<StatusCode>,
    /// The first error code of distribution-spec, "Error Codes", in that answer.
    pub code: Option<Box<str>>,
    retry_after: Option<Duration>,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, transient: false, handshake: false, status: None, code: None, retry_after: None }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

impl Failure {
    pub fn transient(message: impl Display) -> Self {
        Self { transient: true, ..Error::network(message).into() }
    }

    pub fn kind(&self) -> ErrorKind {
        self.error.kind()
    }

    #[must_use]
    pub fn map(self, change: impl FnOnce(Error) -> Error) -> Self {
        Self { error: change(self.error), ..self }
    }

    /// A connection that could not be made, or broke. `what` names the request.
    pub fn of_connection(what: &str, cause: reqwest::Error) -> Self {
        let cause = cause.without_url();
        let first: &(dyn StdError + 'static) = &cause;
        // An I/O error's `source` skips the error that it wraps.
        let chain = std::iter::successors(Some(first), |cause| match cause.downcast_ref::<io::Error>() {
            Some(io) => io.get_ref().map(|inner| inner as _),
            None => (*cause).source(),
        });
        let root = chain.last().unwrap_or(first);
        let message = format!("{what}: {root}");
        let hint = match root.downcast_ref::<rustls::Error>() {
            None => return Self::transient(message),
            Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
                "for a private CA, set ca_file in the config file, or add the CA to the system's roots"
            }
            Some(rustls::Error::InvalidCertificate(_)) => "check the server's certificate, and this machine's clock",
            Some(rustls::Error::InvalidMessage(_)) => {
                let error = Error::network(format!("{what}: the server does not speak TLS"));
                return error.hint("for a registry that speaks plain HTTP, pass --allow-insecure-registry").into();
            }
            Some(rustls::Error::AlertReceived(_)) => {
                "if the server wants a client certificate, set cert_file and key_file in the config file"
            }
            Some(_) => return Self::transient(message),
        };
        Self { handshake: true, ..Error::network(message).hint(hint).into() }
    }

    /// An answer that is no success, with the start of its body.
    pub fn of_answer(what: &str, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let (code, detail) = (body["errors"][0]["code"].as_str(), body["errors"][0]["message"].as_str());
        let mut message = format!("{what}: {status}");
        if let Some(code) = code {
            message += &format!(" ({code:.60}: {:.300})", detail.unwrap_or("no message"));
        }
        let mut error = match status.as_u16() {
            401 | 403 | 405 => Error::denied(message),
            404 | 410 => Error::not_found(message),
            400 if matches!(code, Some("DIGEST_INVALID" | "SIZE_INVALID")) => Error::verification(message),
            400 if code.is_some() => Error::invalid(message),
            413 | 415 | 422 => Error::invalid(message),
            407 => Error::network(message).hint("put the proxy's user name and password into its URL"),
            _ => Error::network(message),
        };
        let mut transient = matches!(status.as_u16(), 408 | 425 | 429 | 500 | 502..=504 | 520..=529);
        let retry_after = retry_after(headers).filter(|_| transient);
        if let Some(wait) = retry_after.filter(|wait| *wait > LONGEST_RETRY_AFTER) {
            error = error
                .hint(format!("the server asks for a pause of {}", HumanDuration(Duration::from_secs(wait.as_secs()))));
            transient = false;
        }
        Self { error, transient, handshake: false, status: Some(status), code: code.map(Box::from), retry_after }
    }
}

/// Whether the server itself turned the request down, and not just for now.
pub(crate) fn is_rejection(status: StatusCode) -> bool {
    status.is_client_error() && !matches!(status.as_u16(), 407 | 408 | 425 | 429)
}

/// RFC 9110, 10.2.3: seconds, or a date.
pub(crate) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let value = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    value.parse().map(Duration::from_secs).ok().or_else(|| {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
        date.duration_since(jiff::Timestamp::now()).try_into().ok()
    })
}

/// A URL without the parts that may hold a credential: the user, the password and the query.
pub(crate) fn redacted(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}

/// The attempts that one operation has left.
pub(crate) struct Retries {
    allowed: u32,
    used: u32,
    backoff: Backoff,
}

impl Retries {
    pub fn new(network: &NetworkConfig) -> Self {
        let first = network.retry_delay.0;
        Self { allowed: network.retries, used: 0, backoff: Backoff::new(first, LONGEST_BACKOFF.max(first)) }
    }

    /// Repeats `attempt` until it succeeds, fails for good, or no retry is left.
    pub async fn run<T, F: Future<Output = Attempt<T>>>(&mut self, attempt: impl Fn() -> F) -> Attempt<T> {
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(failure) => self.wait(failure).await?,
            }
        }
    }

    /// Waits until the next attempt is due, or gives the failure back if there is to be none.
    pub async fn wait(&mut self, failure: Failure) -> Attempt<()> {
        if !failure.transient || self.used >= self.allowed {
            return Err(failure);
        }
        self.used += 1;
        let delay = self.backoff.delay().max(failure.retry_after.unwrap_or_default());
        tracing::info!("{}; retry {} of {} in {delay:.1?}", failure.error, self.used, self.allowed);
        tokio::time::sleep(delay).await;
        Ok(())
    }

    /// Starts afresh, after real progress.
    pub fn reset(&mut self) {
        self.used = 0;
        self.backoff.reset();
    }
}
