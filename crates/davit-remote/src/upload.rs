//! One attempt to store a blob (distribution-spec, "Mounting a blob from another repository" and "POST then PUT").
//! The content streams from its source to the registry, and is verified on the way.

use std::time::Duration;

use bytes::Bytes;
use davit_base::{Error, ErrorKind};
use davit_oci::{ByteStream, Descriptor, Source, verified};
use futures_util::{TryStreamExt, stream};
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use reqwest::{Body, Method, StatusCode};
use tokio::{sync::mpsc, time::timeout};
use url::Url;

use crate::endpoint::Access;
use crate::failure::{Attempt, Failure};
use crate::location::RepositoryEndpoint;
use crate::transport::{Request, silent};

/// The registry must take this much within each idle timeout.
const PIECE: usize = 256 << 10;

/// Pieces between the source and the socket, so that hashing one overlaps with sending another.
const QUEUE: usize = 4;

/// Idle timeouts that a registry gets after the last byte: it may hash or move gigabytes before it answers.
const COMMIT_PATIENCE: u32 = 10;

/// How long to try to close a failed upload, which the registry would otherwise keep until it expires.
const CANCEL_PATIENCE: Duration = Duration::from_secs(2);

impl RepositoryEndpoint {
    /// `sibling` is another repository on this host that has the blob.
    pub async fn upload(&self, blob: &Descriptor, from: &dyn Source, sibling: Option<&str>) -> Attempt<()> {
        let started = match self.start(blob, sibling).await {
            // A mount needs the right to read the sibling, and a registry that knows of mounts.
            Err(failure) if sibling.is_some() && !failure.transient && failure.kind() != ErrorKind::Network => {
                self.start(blob, None).await
            }
            started => started,
        };
        let Some(session) = started? else { return Ok(()) };
        let result = self.stream(session.clone(), blob, from).await;
        if result.is_err() {
            let _ = timeout(CANCEL_PATIENCE, self.send(Request::new(Method::DELETE, session))).await;
        }
        result
    }

    /// The URL of a new upload, or `None` if the blob was mounted.
    async fn start(&self, blob: &Descriptor, sibling: Option<&str>) -> Attempt<Option<Url>> {
        let mut request = self.request(Method::POST, "blobs/uploads/")?.header(CONTENT_LENGTH, 0.into());
        if let Some(sibling) = sibling {
            request.url.query_pairs_mut().append_pair("mount", blob.digest.as_str()).append_pair("from", sibling);
        }
        let access = Access { also_pull: sibling, ..self.access(true) };
        let answer = self.endpoint.send(request, &access).await?.success().await?;
        if sibling.is_some() && answer.status() == StatusCode::CREATED {
            return Ok(None);
        }
        Ok(Some(self.endpoint.transport.location(&answer)?))
    }

    async fn stream(&self, mut session: Url, blob: &Descriptor, from: &dyn Source) -> Attempt<()> {
        let pieces = verified(from.blob(blob, 0).await?, blob);
        session.query_pairs_mut().append_pair("digest", blob.digest.as_str());
        let request = Request::new(Method::PUT, session)
            .header(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"))
            .header(CONTENT_LENGTH, blob.size.into());
        let request = self.endpoint.authorize(request, &self.access(true)).await?;
        let (sender, mut receiver) = mpsc::channel(QUEUE);
        let body = Body::wrap_stream(stream::poll_fn(move |context| receiver.poll_recv(context)));
        let transport = &self.endpoint.transport;
        let answer = tokio::select! {
            biased;
            failure = feed(pieces, sender, &request, transport.network.idle_timeout.0) => return Err(failure),
            answer = transport.send_once(&request, Some(body)) => answer?,
        };
        let Err(mut failure) = answer.success().await else { return Ok(()) };
        // The token ran out, or the registry lost the upload in a restart. Either way a new one may do.
        if matches!(failure.status, Some(StatusCode::UNAUTHORIZED | StatusCode::NOT_FOUND)) {
            self.endpoint.forget(&self.access(true)).await;
            failure.transient = true;
        }
        Err(failure)
    }
}

/// Feeds the request's body, and ends only if the source fails or the registry keeps it waiting. A failure of the
/// source is final, since a source makes its own retries.
async fn feed(
    mut pieces: ByteStream,
    sender: mpsc::Sender<Result<Bytes, Error>>,
    request: &Request,
    idle: Duration,
) -> Failure {
    'source: loop {
        let mut rest = match pieces.try_next().await {
            Ok(Some(piece)) => piece,
            Ok(None) => break,
            Err(error) => return error.into(),
        };
        while !rest.is_empty() {
            match timeout(idle, sender.send(Ok(rest.split_to(rest.len().min(PIECE))))).await {
                Ok(Ok(())) => {}
                // The request has ended early, and its own result says why.
                Ok(Err(_)) => break 'source,
                Err(_) => return Failure::transient(format!("{}: the upload stalled", request.describe())),
            }
        }
    }
    drop(sender);
    let patience = idle.saturating_mul(COMMIT_PATIENCE);
    tokio::time::sleep(patience).await;
    silent(request, patience)
}
