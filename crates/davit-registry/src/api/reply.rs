//! Builds a response.

use std::fmt::Display;

use axum::body::Body;
use davit_oci::Digest;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};

pub struct Reply(Response<Body>);

impl Reply {
    pub fn new(status: StatusCode) -> Self {
        let mut response = Response::new(Body::empty());
        *response.status_mut() = status;
        Self(response)
    }

    pub fn ok() -> Self {
        Self::new(StatusCode::OK)
    }

    pub fn status(&self) -> StatusCode {
        self.0.status()
    }

    pub fn content_length(&self) -> u64 {
        let stated = self.0.headers().get(header::CONTENT_LENGTH);
        stated.and_then(|length| length.to_str().ok()?.parse().ok()).unwrap_or(0)
    }

    pub fn into_response(self) -> Response<Body> {
        self.0
    }

    /// Adds a header. Values are made of checked names, digests and numbers, so each one is valid.
    pub fn header(mut self, name: HeaderName, value: impl Display) -> Self {
        if let Ok(value) = HeaderValue::try_from(value.to_string()) {
            self.0.headers_mut().append(name, value);
        }
        self
    }

    /// A header of the registry protocol, by its name in lower case.
    pub fn protocol(self, name: &'static str, value: impl Display) -> Self {
        self.header(HeaderName::from_static(name), value)
    }

    pub fn digest(self, digest: &Digest) -> Self {
        self.protocol("docker-content-digest", digest).header(header::ETAG, format_args!("\"{digest}\""))
    }

    pub fn body(mut self, media_type: &str, length: u64, body: impl Into<Body>) -> Self {
        *self.0.body_mut() = body.into();
        self.header(header::CONTENT_TYPE, media_type).header(header::CONTENT_LENGTH, length)
    }

    pub fn text(self, media_type: &str, text: String) -> Self {
        self.body(media_type, text.len() as u64, text)
    }

    pub fn json(self, media_type: &str, value: &serde_json::Value) -> Self {
        self.text(media_type, value.to_string())
    }
}
