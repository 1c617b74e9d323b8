//! URLs that are no registry's: keys, log entries and an agent's downloads.

use std::sync::Arc;

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::ByteStream;
use reqwest::Method;
use reqwest::header::{ACCEPT, CACHE_CONTROL, HeaderName, HeaderValue};
use url::Url;

use crate::Client;
use crate::body::{self, Part};
use crate::failure::Retries;
use crate::transport::Request;

impl Client {
    /// A small document at a plain URL, never from a cache. A redirect cannot go from HTTPS to HTTP.
    pub async fn get(&self, url: &str, limit: u64) -> Result<Bytes> {
        self.fetch(request(Method::GET, url)?.header(CACHE_CONTROL, HeaderValue::from_static("no-cache")), limit).await
    }

    /// Posts JSON to a plain URL, and returns the answer. It retries, so the request must be safe to repeat.
    pub async fn post_json(&self, url: &str, body: Bytes, limit: u64) -> Result<Bytes> {
        const JSON: &str = "application/json";
        let request = request(Method::POST, url)?.header(ACCEPT, HeaderValue::from_static(JSON));
        self.fetch(request.body(JSON, body), limit).await
    }

    /// The same, for any other content.
    pub async fn post(&self, url: &str, content_type: &'static str, body: Bytes, limit: u64) -> Result<Bytes> {
        self.fetch(request(Method::POST, url)?.body(content_type, body), limit).await
    }

    /// The content of a plain URL from `offset` on, for `davit_store::download`. It retries and resumes by itself.
    /// Also the whole size, if the server says. `headers` go to the URL's origin only.
    pub async fn open(
        &self,
        url: &str,
        headers: &[(String, String)],
        offset: u64,
    ) -> Result<(ByteStream, Option<u64>)> {
        let mut request = request(Method::GET, url)?;
        for (name, value) in headers {
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
            let (name, mut value) =
                header.ok_or_else(|| Error::usage(format!("the header `{name:.80}` is not valid")))?;
            value.set_sensitive(true);
            request.private.append(name, value);
        }
        let transport = Arc::clone(&self.transport);
        let open = move |offset| {
            let (transport, request) = (Arc::clone(&transport), body::from_offset(request.clone(), offset));
            async move { Part::of(transport.send(request).await?, offset).await }
        };
        body::resuming(&self.network, offset, None, open).await
    }

    async fn fetch(&self, request: Request, limit: u64) -> Result<Bytes> {
        let attempt = || async { self.transport.send(request.clone()).await?.success().await?.read(limit).await };
        Ok(Retries::new(&self.network).run(attempt).await?)
    }
}

/// The text stays out of the error, as it may hold a credential.
fn request(method: Method, url: &str) -> Result<Request> {
    match Url::parse(url) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Request::new(method, url)),
        Ok(url) => Err(Error::usage(format!("a URL starts with {:.20}:, not with https: or http:", url.scheme()))),
        Err(cause) => Err(Error::usage(format!("a URL is not valid: {cause}"))),
    }
}
