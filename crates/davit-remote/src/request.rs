//! An HTTP request that can be sent again, and the form of it that is safe to show.

use std::fmt;

use bytes::Bytes;
use reqwest::Method;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use url::{Host, Url};

#[derive(Clone)]
pub(crate) struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    /// Headers for the origin of `url` alone. A redirect to another origin drops them.
    pub private_headers: HeaderMap,
    pub body: Option<Bytes>,
    /// The body is a credential, so it follows no redirect to another origin.
    pub private_body: bool,
    /// The URL's path is a credential, as a webhook's often is, so it is never shown.
    pub private_path: bool,
}

impl Request {
    pub fn new(method: Method, url: Url) -> Self {
        Self {
            method,
            url,
            headers: HeaderMap::new(),
            private_headers: HeaderMap::new(),
            body: None,
            private_body: false,
            private_path: false,
        }
    }

    #[must_use]
    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    #[must_use]
    pub fn body(mut self, media_type: &'static str, body: Bytes) -> Self {
        self.body = Some(body);
        self.header(CONTENT_TYPE, HeaderValue::from_static(media_type))
    }

    pub fn line(&self) -> RequestLine {
        let url = if self.private_path {
            format!("{}/…", self.url.origin().ascii_serialization())
        } else {
            redacted(&self.url)
        };
        RequestLine { method: self.method.clone(), url }
    }
}

/// A request's method and redacted URL, for messages and logs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RequestLine {
    pub method: Method,
    pub url: String,
}

impl fmt::Display for RequestLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.url)
    }
}

/// A URL without the parts that may hold a credential: the user, the password and the query.
pub fn redacted(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}

/// Whether the URL names this machine. No name is looked up, since whoever runs its DNS decides where it leads.
pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}
