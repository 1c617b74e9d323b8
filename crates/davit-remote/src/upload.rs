//! One attempt to store a blob (distribution-spec, "Mounting a blob from another repository" and "POST then PUT").
//! The content streams from its source to the registry, and is verified on the way.

use std::time::Duration;

use bytes::Bytes;
use davit_base::{ErrorKind, Result};
use davit_oci::{ByteStream, Descriptor, Source, verified};
use futures_util::{TryStreamExt, stream};
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use reqwest::{Body, Method, StatusCode};
use tokio::{sync::mpsc, time::timeout};
use url::Url;

use crate::auth::{Access, Action};
use crate::error::{Attempt, Failure};
use crate::repository_endpoint::RepositoryEndpoint;
use crate::request::{Request, RequestLine};

/// The most that is handed to the socket at once. The registry must take this much within each idle timeout.
const MAX_WRITE: usize = 256 << 10;

/// Writes queued between the source and the socket, so that hashing one overlaps with sending another.
const QUEUE_LENGTH: usize = 4;

/// Idle timeouts that a registry gets after the last byte: it may hash or move gigabytes before it answers.
const COMMIT_TIMEOUTS: u32 = 10;

/// How long to try to close a failed upload, which the registry would otherwise keep until it expires.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);

/// `mount_from` is another repository on this host that has the blob.
pub(crate) async fn upload(
    to: &RepositoryEndpoint,
    blob: &Descriptor,
    from: &dyn Source,
    mount_from: Option<&str>,
) -> Attempt<()> {
    let started = match start(to, blob, mount_from).await {
        // A mount needs the right to read the other repository, and a registry that knows of mounts.
        Err(failure) if mount_from.is_some() && !failure.retryable && failure.kind() != ErrorKind::Network => {
            start(to, blob, None).await
        }
        started => started,
    };
    let Some(session) = started? else { return Ok(()) };

    let result = put_whole(to, session.clone(), blob, from).await;
    if result.is_err() {
        let _ = timeout(CANCEL_TIMEOUT, to.send(Request::new(Method::DELETE, session))).await;
    }
    result
}

/// The URL of a new upload session, or `None` if the blob was mounted.
async fn start(to: &RepositoryEndpoint, blob: &Descriptor, mount_from: Option<&str>) -> Attempt<Option<Url>> {
    let mut request = to.request(Method::POST, "blobs/uploads/")?.header(CONTENT_LENGTH, 0.into());
    if let Some(other) = mount_from {
        request.url.query_pairs_mut().append_pair("mount", blob.digest.as_str()).append_pair("from", other);
    }

    let access = Access { mount_from, ..to.access(Action::Push) };
    let response = to.endpoint.send(request, &access).await?.error_for_status().await?;
    if mount_from.is_some() && response.status() == StatusCode::CREATED {
        return Ok(None);
    }
    Ok(Some(to.endpoint.transport.location(&response)?))
}

async fn put_whole(to: &RepositoryEndpoint, mut session: Url, blob: &Descriptor, from: &dyn Source) -> Attempt<()> {
    let content = verified(from.blob(blob, 0).await?, blob);
    session.query_pairs_mut().append_pair("digest", blob.digest.as_str());
    let request = Request::new(Method::PUT, session)
        .header(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"))
        .header(CONTENT_LENGTH, blob.size.into());
    let access = to.access(Action::Push);
    let request = to.endpoint.authorize(request, &access).await?;

    let (sender, mut receiver) = mpsc::channel(QUEUE_LENGTH);
    let body = Body::wrap_stream(stream::poll_fn(move |context| receiver.poll_recv(context)));
    let response = tokio::select! {
        biased;
        failure = feed_body(content, sender, request.line(), to.network().idle_timeout.0) => return Err(failure),
        response = to.endpoint.transport.send_with_body(&request, Some(body)) => response?,
    };
    let Err(mut failure) = response.error_for_status().await else { return Ok(()) };

    // The token ran out, or the registry lost the session in a restart. Either way a new session may succeed.
    if matches!(failure.status(), Some(StatusCode::UNAUTHORIZED | StatusCode::NOT_FOUND)) {
        to.endpoint.authorizer.forget(&access).await;
        failure.retryable = true;
    }
    Err(failure)
}

/// Feeds the request's body, and returns only if the source fails or the registry keeps it waiting. A failure of the
/// source is final, since a source makes its own retries.
async fn feed_body(
    mut content: ByteStream,
    sender: mpsc::Sender<Result<Bytes>>,
    request: RequestLine,
    idle_timeout: Duration,
) -> Failure {
    'source: loop {
        let mut chunk = match content.try_next().await {
            Ok(Some(chunk)) => chunk,
            Ok(None) => break,
            Err(error) => return error.into(),
        };
        while !chunk.is_empty() {
            let write = chunk.split_to(chunk.len().min(MAX_WRITE));
            match timeout(idle_timeout, sender.send(Ok(write))).await {
                Ok(Ok(())) => {}
                // The request has ended early, and its own result says why.
                Ok(Err(_)) => break 'source,
                Err(_) => return Failure::interrupted(&request, "the upload stalled"),
            }
        }
    }
    drop(sender);

    let commit_timeout = idle_timeout.saturating_mul(COMMIT_TIMEOUTS);
    tokio::time::sleep(commit_timeout).await;
    Failure::timed_out(&request, commit_timeout)
}
