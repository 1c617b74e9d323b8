//! Sends a request whose body is a stream, and notices when the server stops taking it.

use std::time::Duration;

use bytes::Bytes;
use davit_base::Result;
use davit_oci::ByteStream;
use futures_util::{TryStreamExt, stream};
use reqwest::Body;
use tokio::{sync::mpsc, time::timeout};

use crate::error::{Attempt, Failure};
use crate::request::{Request, RequestLine};
use crate::response::Response;
use crate::transport::Transport;

/// The most that is handed to the socket at once. The registry must take this much within each idle timeout.
const MAX_WRITE: usize = 256 << 10;

/// Writes queued between the source and the socket, so that hashing one overlaps with sending another.
const QUEUE_LENGTH: usize = 4;

/// Idle timeouts that a registry gets after the last byte: it may hash or move gigabytes before it answers.
const COMMIT_TIMEOUTS: u32 = 10;

/// Follows no redirect.
pub(crate) async fn send(transport: &Transport, request: &Request, content: ByteStream) -> Attempt<Response> {
    let (sender, mut receiver) = mpsc::channel(QUEUE_LENGTH);
    let body = Body::wrap_stream(stream::poll_fn(move |context| receiver.poll_recv(context)));
    tokio::select! {
        biased;
        failure = feed_body(content, sender, request.line(), transport.network.idle_timeout.0) => Err(failure),
        response = transport.send_with_body(request, Some(body)) => response,
    }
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
