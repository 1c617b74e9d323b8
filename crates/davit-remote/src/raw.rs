//! For a protocol with its own rules about retries and redirects, such as OpAMP, over davit's TLS and proxy settings.

use davit_base::{Error, Result};
use url::Url;

use crate::client::Client;
use crate::error::explain_connection;
pub use crate::error::retry_after;
pub use crate::request::redacted;

/// The HTTP client for `url`. It follows no redirect and never retries.
pub async fn client(client: &Client, url: &Url) -> Result<reqwest::Client> {
    if client.is_offline() {
        return Err(Error::usage(format!("{}: davit is offline", redacted(url))).hint("leave out --offline"));
    }
    client.transport().client(url).await.cloned()
}

/// Says why the connection for `request` could not be made, or broke.
pub fn explain(request: &str, cause: reqwest::Error) -> Error {
    let cause = cause.without_url();
    let (error, _) = explain_connection(&request, &cause);
    error.with_source(cause)
}
