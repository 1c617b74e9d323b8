//! Stores a blob (distribution-spec, "Pushing blobs"): by a mount, in one request, or in chunks where a request may
//! only be so large. The content streams from its source to the registry, and is verified on the way.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use davit_base::{ErrorKind, Result, units::Size};
use davit_oci::{ByteStream, Descriptor, Source, verified};
use futures_util::{TryStreamExt, stream};
use reqwest::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, HeaderValue};
use reqwest::{Method, StatusCode};
use tokio::time::timeout;
use url::Url;

use crate::auth::{Access, Action, Refusal};
use crate::error::{Attempt, Failure};
use crate::repository_endpoint::RepositoryEndpoint;
use crate::request::Request;
use crate::response::Response;
use crate::retry::Retries;
use crate::streamed_body;
use crate::sync::lock;
use crate::transport::MAX_REDIRECTS;

/// The first chunk size to try. A chunk is held in memory, and S3 behind a registry wants 5 MiB or more.
const MAX_CHUNK: u64 = 8 << 20;

/// Well under nginx's default limit of 1 MiB. A 413 for less than this is about a quota, not about a request.
const MIN_CHUNK: u64 = 64 << 10;

/// As many parts as S3 takes for one object, and so as many chunks as some registries take.
const MAX_CHUNKS: u64 = 10_000;

/// A proxy may hang up on a large body before its 413 can be read, so this many cut requests in a row count as one.
const CUTS_LIKE_413: u32 = 2;

/// How long to try to close a failed upload, which the registry would otherwise keep until it expires.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);

/// Uploads with retries. `mount_from` is another repository on this host that has the blob.
pub(crate) async fn upload(
    to: &RepositoryEndpoint,
    blob: &Descriptor,
    from: &dyn Source,
    mount_from: Option<&str>,
) -> Attempt<()> {
    let upload = Upload { to, blob, from };
    let mut retries = Retries::new(to.network());
    let mut max_body = lock(&to.endpoint.max_upload_body).unwrap_or(u64::MAX);
    let mut cuts = 0;
    let mut saw_413 = false;
    loop {
        let session = match upload.start(mount_from).await {
            Ok(Some(session)) => session,
            Ok(None) => return Ok(()),
            Err(failure) => {
                retries.wait(failure).await?;
                continue;
            }
        };
        let min_body = session.min_chunk.max(MIN_CHUNK).max(blob.size.div_ceil(MAX_CHUNKS).min(MAX_CHUNK));
        let Err(failure) = upload.send(session.url, max_body).await else {
            // Cuts alone may have been a bad link, which says nothing about later blobs.
            if saw_413 {
                *lock(&to.endpoint.max_upload_body) = Some(max_body);
            }
            return Ok(());
        };

        let body_size = blob.size.min(max_body);
        let smaller = (body_size / 2).min(MAX_CHUNK).max(min_body);
        let was_cut = failure.http.as_ref().is_some_and(|http| http.connection_closed);
        cuts = if was_cut { cuts + 1 } else { 0 };
        let is_413 = failure.status() == Some(StatusCode::PAYLOAD_TOO_LARGE);
        saw_413 |= is_413 && smaller < body_size;
        if (is_413 || cuts >= CUTS_LIKE_413) && smaller < body_size {
            tracing::info!("{}; trying chunks of {}", failure.error, Size(smaller));
            max_body = smaller;
        } else {
            retries.wait(failure).await?;
        }
    }
}

struct Session {
    url: Url,
    /// From `OCI-Chunk-Min-Length`.
    min_chunk: u64,
}

struct Upload<'a> {
    to: &'a RepositoryEndpoint,
    blob: &'a Descriptor,
    from: &'a dyn Source,
}

impl Upload<'_> {
    /// A new upload session, or `None` if the blob was mounted.
    async fn start(&self, mount_from: Option<&str>) -> Attempt<Option<Session>> {
        match self.post(mount_from).await {
            // A mount needs the right to read the other repository, and a registry that knows of mounts.
            Err(failure) if mount_from.is_some() && !failure.retryable && failure.kind() != ErrorKind::Network => {
                self.post(None).await
            }
            started => started,
        }
    }

    async fn post(&self, mount_from: Option<&str>) -> Attempt<Option<Session>> {
        let mut request = self.to.request(Method::POST, "blobs/uploads/")?.header(CONTENT_LENGTH, 0.into());
        if let Some(other) = mount_from {
            request.url.query_pairs_mut().append_pair("mount", self.blob.digest.as_str()).append_pair("from", other);
        }

        let access = Access { mount_from, ..self.to.access(Action::Push) };
        let response = self.to.endpoint.send(request, &access).await?.error_for_status().await?;
        if mount_from.is_some() && response.status() == StatusCode::CREATED {
            return Ok(None);
        }
        let min_chunk = response.header("oci-chunk-min-length").and_then(|length| length.parse().ok()).unwrap_or(0);
        Ok(Some(Session { url: self.to.endpoint.transport.location(&response)?, min_chunk }))
    }

    /// Sends the blob with no request larger than `max_body`, and closes the session if that fails.
    async fn send(&self, mut session: Url, max_body: u64) -> Attempt<()> {
        let result = if self.blob.size <= max_body {
            self.send_body(self.closing_request(&session, self.blob.size), None).await.map(drop)
        } else {
            self.send_chunks(&mut session, usize::try_from(max_body).unwrap_or(usize::MAX)).await
        };
        if result.is_err() {
            let _ = timeout(CANCEL_TIMEOUT, self.to.send(Request::new(Method::DELETE, session))).await;
        }
        result
    }

    /// Each response names the session's next URL.
    async fn send_chunks(&self, session: &mut Url, chunk_size: usize) -> Attempt<()> {
        let mut content = self.content().await?;
        let mut buffer = BytesMut::new();
        let mut offset = 0;
        loop {
            while buffer.len() < chunk_size
                && let Some(bytes) = content.try_next().await?
            {
                buffer.extend_from_slice(&bytes);
            }
            let chunk = buffer.split_to(buffer.len().min(chunk_size)).freeze();
            if chunk.is_empty() {
                break;
            }

            let length = chunk.len() as u64;
            let mut request = body_request(Method::PATCH, session.clone(), length);
            if let Ok(range) = HeaderValue::try_from(format!("{offset}-{}", offset + length - 1)) {
                request.headers.insert(CONTENT_RANGE, range);
            }
            let response = self.send_chunk(request, chunk).await?;
            *session = self.to.endpoint.transport.location(&response)?;
            offset += length;
        }
        self.send_chunk(self.closing_request(session, 0), Bytes::new()).await.map(drop)
    }

    /// A throttled chunk was not taken, so it is sent again in the same session.
    async fn send_chunk(&self, request: Request, chunk: Bytes) -> Attempt<Response> {
        let mut retries = Retries::new(self.to.network());
        loop {
            match self.send_body(request.clone(), Some(chunk.clone())).await {
                Err(failure) if failure.status() == Some(StatusCode::TOO_MANY_REQUESTS) => {
                    retries.wait(failure).await.map_err(|failure| Failure { retryable: false, ..failure })?;
                }
                result => return result,
            }
        }
    }

    fn closing_request(&self, session: &Url, length: u64) -> Request {
        let mut url = session.clone();
        url.query_pairs_mut().append_pair("digest", self.blob.digest.as_str());
        body_request(Method::PUT, url, length)
    }

    async fn content(&self) -> Result<ByteStream> {
        Ok(verified(self.from.blob(self.blob, 0).await?, self.blob))
    }

    /// Sends `chunk`, or with none the whole blob. It is sent again after a redirect, or once a login is renewed.
    async fn send_body(&self, mut request: Request, chunk: Option<Bytes>) -> Attempt<Response> {
        let endpoint = &self.to.endpoint;
        let access = self.to.access(Action::Push);
        let mut redirects = 0;
        let mut renewed = false;
        loop {
            let body: ByteStream = match &chunk {
                Some(chunk) => Box::pin(stream::iter([Ok(chunk.clone())])),
                None => self.content().await?,
            };
            let authorized = endpoint.authorize(request.clone(), &access).await?;
            let response = endpoint.paced(streamed_body::send(&endpoint.transport, &authorized, body)).await?;

            let status = response.status();
            if matches!(status.as_u16(), 301 | 302 | 307 | 308) && redirects < MAX_REDIRECTS {
                redirects += 1;
                request.url = endpoint.transport.location(&response)?;
                continue;
            }
            let rejected = authorized.private_headers.get(AUTHORIZATION).cloned();
            if status == StatusCode::FORBIDDEN && rejected.is_some() && !renewed {
                renewed = true;
                let refusal = Refusal { status, challenge: None, rejected };
                if endpoint.authorizer.header(&endpoint.transport, &access, Some(&refusal)).await? != refusal.rejected {
                    continue;
                }
            }

            let mut failure = match response.error_for_status().await {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            // The token ran out, or the registry lost the session in a restart. Either way a new session may succeed.
            if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::NOT_FOUND) {
                endpoint.authorizer.forget(&access).await;
                failure.retryable = true;
            }
            return Err(failure);
        }
    }
}

fn body_request(method: Method, url: Url, length: u64) -> Request {
    Request::new(method, url)
        .header(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"))
        .header(CONTENT_LENGTH, length.into())
}
