//! For a protocol with its own rules about retries and redirects, such as OpAMP, over davit's TLS and proxy settings.

use std::time::Duration;

use davit_base::{Error, Result};
use reqwest::header::HeaderMap;
use url::Url;

use crate::{Client, failure};

/// The HTTP client for `url`. It follows no redirect and never retries.
pub async fn client(client: &Client, url: &Url) -> Result<reqwest::Client> {
    if client.is_offline() {
        return Err(Error::usage(format!("{}: davit is offline", redacted(url))).hint("leave out --offline"));
    }
    client.transport.client(url).await.cloned()
}

/// Says why a connection could not be made, or broke. `what` names the request.
pub fn explain(what: &str, cause: reqwest::Error) -> Error {
    failure::Failure::of_connection(what, cause).error
}

/// The pause that an answer asks for.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    failure::retry_after(headers)
}

/// A URL without the parts that may hold a credential.
pub fn redacted(url: &Url) -> String {
    failure::redacted(url)
}
