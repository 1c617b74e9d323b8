//! Requests to a service that is no registry and has its own way to explain a refusal: a KMS, Fulcio, Rekor.

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result};
use serde_json::Value;

/// The headers and the body may hold credentials, so neither follows a redirect to another origin.
pub struct ServiceRequest<'a> {
    pub url: &'a str,
    pub headers: Vec<(&'static str, String)>,
    /// With a body the request is a POST, and else a GET.
    pub body: Option<Bytes>,
}

pub struct ServiceResponse {
    pub status: u16,
    pub location: Option<String>,
    pub body: Bytes,
}

impl ServiceResponse {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// The body of a success. Any other status is an error that names `service`, with the response's `message`.
    pub fn into_body(self, service: &str) -> Result<Bytes> {
        if self.is_success() {
            return Ok(self.body);
        }
        let kind = if matches!(self.status, 400 | 401 | 403) { ErrorKind::Denied } else { ErrorKind::Network };
        let content: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        let message = content["message"].as_str().map(|message| format!(": {message:.300}")).unwrap_or_default();
        Err(Error::new(kind, format!("{service} answers {}{message}", self.status)))
    }
}
