//! Why one attempt failed, and whether another is worth making.

use std::error::Error as StdError;
use std::time::Duration;
use std::{fmt, io};

use davit_base::units::HumanDuration;
use davit_base::{Error, ErrorKind, Result};
use reqwest::StatusCode;
use reqwest::header::{HeaderMap, RETRY_AFTER};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::request::RequestLine;

/// A server that asks for a longer pause has run out a quota, which the user should hear of at once.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(120);

const PROXY_LOGIN_HINT: &str = "put the proxy's user name and password into its URL";

/// Errors of one response that are shown.
const MAX_SHOWN_ERRORS: usize = 3;

/// The typed cause of a failed HTTP request. Get it from an [`Error`] with `error.find::<HttpError>()`.
#[derive(Debug)]
pub struct HttpError {
    /// The method, and the URL without credentials or query.
    pub request: RequestLine,
    /// `None` if no complete response arrived.
    pub status: Option<StatusCode>,
    /// The response's first error code (distribution-spec, "Error Codes").
    pub code: Option<String>,
    /// Whether the same request may succeed later. The client has already used up its own retries.
    pub retryable: bool,
    /// The pause that the server asked for.
    pub retry_after: Option<Duration>,
    /// The request went to a token server, so its status says nothing about the registry's content.
    pub from_token_server: bool,
    /// The server speaks TLS, and the handshake failed.
    pub tls_handshake: bool,
    /// The server closed or reset the connection before it had answered.
    pub connection_closed: bool,
    /// The 404 comes from a server that answers so to everything, such as an ingress with no registry behind it.
    pub no_registry: bool,
    source: Option<reqwest::Error>,
}

impl HttpError {
    fn new(request: &RequestLine) -> Self {
        Self {
            request: request.clone(),
            status: None,
            code: None,
            retryable: false,
            retry_after: None,
            from_token_server: false,
            tls_handshake: false,
            connection_closed: false,
            no_registry: false,
            source: None,
        }
    }
}

impl fmt::Display for HttpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.status {
            Some(status) => write!(f, "{}: {status}", self.request),
            None => write!(f, "{}: no complete response", self.request),
        }
    }
}

impl StdError for HttpError {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.source.as_ref().map(|source| source as _)
    }
}

/// Whether the server failed to answer, as opposed to saying that something is absent or forbidden.
pub fn is_outage(error: &Error) -> bool {
    error.kind() == ErrorKind::Network || error.find::<HttpError>().is_some_and(|http| http.no_registry)
}

/// The result of a single attempt.
pub(crate) type Attempt<T> = Result<T, Failure>;

/// A failed attempt. It becomes an [`Error`], with the [`HttpError`] as its cause, when no retry is left.
///
/// The way back, from an `Error`, is never retryable: the operation that returned it has made its own retries.
#[derive(Debug)]
pub(crate) struct Failure {
    pub error: Box<Error>,
    /// Whether to repeat the whole attempt, which may have been several requests.
    pub retryable: bool,
    pub patience: Patience,
    pub http: Option<Box<HttpError>>,
}

/// How long a retryable failure is worth waiting out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Patience {
    Normal,
    /// A registry that has never answered refuses the connection. It may be restarting, or the port is mistyped.
    NeverAnswered,
    /// A registry that answered before is away, or its front end says that it is.
    Restarting,
    Throttled,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error: Box::new(error), retryable: false, patience: Patience::Normal, http: None }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure.http {
            Some(http) => failure.error.with_source(*http),
            None => *failure.error,
        }
    }
}

impl Failure {
    fn new(error: Error, http: HttpError) -> Self {
        Self {
            error: Box::new(error),
            retryable: http.retryable,
            patience: Patience::Normal,
            http: Some(Box::new(http)),
        }
    }

    /// A request that stalled, timed out or ended early.
    pub fn interrupted(request: &RequestLine, cause: impl fmt::Display) -> Self {
        let error = Error::network(format!("{request}: {cause}"));
        Self::new(error, HttpError { retryable: true, ..HttpError::new(request) })
    }

    pub fn timed_out(request: &RequestLine, waited: Duration) -> Self {
        Self::interrupted(request, format!("no answer within {}", HumanDuration(waited)))
    }

    /// A connection that could not be made, or broke.
    pub fn of_connection(request: &RequestLine, cause: reqwest::Error) -> Self {
        let cause = cause.without_url();
        let (error, fault) = explain_connection(request, &cause);
        let http = HttpError {
            retryable: fault == ConnectionFault::Transient,
            tls_handshake: fault == ConnectionFault::TlsHandshake,
            connection_closed: cause.is_request() && !cause.is_connect() && fault == ConnectionFault::Transient,
            source: Some(cause),
            ..HttpError::new(request)
        };
        Self::new(error, http)
    }

    /// Like [`Self::of_connection`], and names the proxy, which may be what failed.
    pub fn of_proxied_connection(request: &RequestLine, cause: reqwest::Error, proxy: &Url) -> Self {
        // The types of these causes, for HTTP and for SOCKS, are private to the HTTP client.
        let innermost = innermost_cause(&cause).to_string();
        let wants_login = ["proxy authorization required", "authentication", "credentials"]
            .iter()
            .any(|words| cause.is_connect() && innermost.contains(words));

        let port = proxy.port_or_known_default().map(|port| format!(":{port}")).unwrap_or_default();
        let through = format!("through the proxy {}{port}", proxy.host_str().unwrap_or_default());
        let failure = Self::of_connection(request, cause).map(|error| error.context(through));
        if wants_login {
            Self { retryable: false, ..failure.map(|error| error.hint(PROXY_LOGIN_HINT)) }
        } else {
            failure
        }
    }

    /// A response that is no success, with the start of its body.
    pub fn of_response(request: &RequestLine, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let ErrorBody { errors, error_description } = davit_oci::json::from_slice(body).unwrap_or_default();
        let code = errors.first().and_then(|error| error.code.as_deref());
        let mut message = format!("{request}: {status}");
        for error in errors.iter().take(MAX_SHOWN_ERRORS) {
            message += &format!(" ({error})");
        }
        if let Some(description) = error_description.as_str() {
            message += &format!(" ({description:.300})");
        }

        let mut error = Error::new(kind_of(status, code), message);
        if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            error = error.hint(PROXY_LOGIN_HINT);
        }

        let mut retryable = matches!(status.as_u16(), 408 | 425 | 429 | 500 | 502..=504 | 520..=529);
        let retry_after = retry_after(headers).filter(|_| retryable);
        if let Some(pause) = retry_after.filter(|pause| *pause > MAX_RETRY_AFTER) {
            let pause = HumanDuration(Duration::from_secs(pause.as_secs()));
            error = error.hint(format!("the server asks for a pause of {pause}"));
            retryable = false;
        }

        let code = code.map(str::to_owned);
        Self::new(error, HttpError { status: Some(status), code, retryable, retry_after, ..HttpError::new(request) })
    }

    pub fn kind(&self) -> ErrorKind {
        self.error.kind()
    }

    /// The status of the registry's response. A token server's does not count.
    pub fn status(&self) -> Option<StatusCode> {
        self.http.as_ref().filter(|http| !http.from_token_server)?.status
    }

    pub fn code(&self) -> Option<&str> {
        self.http.as_ref()?.code.as_deref()
    }

    pub fn is_connection_refused(&self) -> bool {
        let cause = self.http.as_ref().and_then(|http| http.source.as_ref()).map(|cause| innermost_cause(cause));
        let cause = cause.and_then(|cause| cause.downcast_ref::<io::Error>());
        cause.is_some_and(|cause| cause.kind() == io::ErrorKind::ConnectionRefused)
    }

    pub fn is_tls_handshake(&self) -> bool {
        self.http.as_ref().is_some_and(|http| http.tls_handshake)
    }

    /// Changes what the user sees, and keeps the cause.
    #[must_use]
    pub fn map(self, change: impl FnOnce(Error) -> Error) -> Self {
        Self { error: Box::new(change(*self.error)), ..self }
    }

    /// Marks the failure as a token server's. Its 404 or 400 must not read as "no such content".
    #[must_use]
    pub fn at_token_server(mut self) -> Self {
        let rejected = self.status().is_some_and(is_rejection);
        if let Some(http) = &mut self.http {
            http.from_token_server = true;
        }
        if rejected { self.map(|error| error.with_kind(ErrorKind::Denied)) } else { self }
    }
}

/// The body of an error response (distribution-spec, "Error Codes").
#[derive(Default, Deserialize)]
#[serde(default)]
struct ErrorBody {
    errors: Vec<RegistryError>,
    /// What a token server says in their place (RFC 6749, 5.2).
    error_description: Value,
}

#[derive(Deserialize)]
struct RegistryError {
    code: Option<String>,
    message: Option<String>,
    #[serde(default)]
    detail: Value,
}

impl fmt::Display for RegistryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = self.message.as_deref().unwrap_or("no message");
        write!(f, "{:.60}: {message:.300}", self.code.as_deref().unwrap_or("no code"))?;

        let detail = self.detail.as_str().map_or_else(|| self.detail.to_string(), str::to_owned);
        if ["", "null", "{}", "[]", message].contains(&detail.as_str()) {
            return Ok(());
        }
        write!(f, "; {detail:.300}")
    }
}

fn kind_of(status: StatusCode, code: Option<&str>) -> ErrorKind {
    match (status.as_u16(), code) {
        (401..=403 | 405 | 409 | 412 | 451, _) => ErrorKind::Denied,
        (404 | 410, _) => ErrorKind::NotFound,
        (400, Some("DIGEST_INVALID" | "SIZE_INVALID")) => ErrorKind::Verification,
        (400, Some(_)) | (413 | 415 | 422, _) => ErrorKind::InvalidContent,
        _ => ErrorKind::Network,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ConnectionFault {
    Transient,
    TlsHandshake,
    /// The server answered the start of a handshake with something else.
    NotTls,
}

/// The message and hint for a connection that could not be made, or broke.
pub(crate) fn explain_connection(request: &dyn fmt::Display, cause: &reqwest::Error) -> (Error, ConnectionFault) {
    let innermost = innermost_cause(cause);
    let error = Error::network(format!("{request}: {innermost}"));
    let hint = match innermost.downcast_ref::<rustls::Error>() {
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
            "no trusted CA issued the server's certificate: ca_file in the config file, or the system's roots, must \
             hold its root CA, and the server must send any intermediate ones"
        }
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::NotValidForNameContext { .. })) => {
            "the certificate's subjectAltName must hold this name or address; its common name does not count"
        }
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(cause)))
            if matches!(cause.0.downcast_ref(), Some(webpki::Error::UnsupportedCertVersion)) =>
        {
            "the server's certificate is of X.509 version 1, so it has no subjectAltName: issue it again with one"
        }
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(cause)))
            if matches!(cause.0.downcast_ref(), Some(webpki::Error::UnsupportedCriticalExtension)) =>
        {
            "a certificate marks an extension such as certificatePolicies as critical: issue it again without that mark"
        }
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::BadSignature)) => {
            "a signature in the chain is wrong, or is by an RSA key of less than 2048 bits"
        }
        Some(rustls::Error::InvalidCertificate(_)) => "check the server's certificate, and this machine's clock",
        Some(rustls::Error::AlertReceived(_)) => {
            "if the server wants a client certificate, set cert_file and key_file in the config file"
        }
        Some(rustls::Error::InvalidMessage(_)) => {
            let error = Error::network(format!("{request}: the server does not speak TLS"))
                .hint("for a registry that speaks plain HTTP, pass --allow-insecure-registry");
            return (error, ConnectionFault::NotTls);
        }
        _ => return (error, ConnectionFault::Transient),
    };
    (error.hint(hint), ConnectionFault::TlsHandshake)
}

fn innermost_cause<'a>(mut cause: &'a (dyn StdError + 'static)) -> &'a (dyn StdError + 'static) {
    loop {
        let inner = match cause.downcast_ref::<io::Error>() {
            // `io::Error::source` skips the error that it wraps.
            Some(wrapper) => wrapper.get_ref().map(|inner| inner as _),
            None => cause.source(),
        };
        match inner {
            Some(inner) => cause = inner,
            None => return cause,
        }
    }
}

/// Whether the server itself turned the request down, and not just for now.
pub(crate) fn is_rejection(status: StatusCode) -> bool {
    status.is_client_error() && !matches!(status.as_u16(), 407 | 408 | 425 | 429)
}

/// The pause that a response asks for, given as seconds or as a date (RFC 9110, 10.2.3).
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let value = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    if let Ok(seconds) = value.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
    date.duration_since(jiff::Timestamp::now()).try_into().ok()
}
