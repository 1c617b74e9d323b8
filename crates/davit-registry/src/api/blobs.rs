//! distribution-spec, "Pulling blobs" and "Deleting Blobs".

use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use davit_base::Result;
use davit_oci::{ByteStream, Digest};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use http::{StatusCode, header};

use super::context::{RequestContext, etag_matches};
use super::error::{ApiError, ApiResult};
use super::immutable::delete_unless_needed;
use super::ranges::{MAX_RANGES, Multipart, RangeError, Selection, content_range};
use super::reply::Reply;
use crate::error::StoreError;
use crate::mirror::IncomingBlob;
use crate::store::immutable::ImmutableTags;
use crate::store::{Repository, layout};

const OCTETS: &str = "application/octet-stream";

/// Ranges of one response that are opened ahead of the one being sent. It hides a bucket's latency.
const MAX_OPEN_RANGES: usize = 8;

fn unknown(digest: &Digest) -> ApiError {
    ApiError::not_found("BLOB_UNKNOWN", format!("the repository has no blob {digest}"))
}

fn reply(status: StatusCode, digest: &Digest) -> Reply {
    Reply::new(status).digest(digest).header(header::ACCEPT_RANGES, "bytes")
}

fn select(request: &RequestContext<'_>, size: u64) -> ApiResult<Selection> {
    let Some(header) = request.header(header::RANGE) else { return Ok(Selection::Whole) };
    Selection::parse(header, size).map_err(|error| match error {
        RangeError::Unsatisfiable => {
            ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, "RANGE_INVALID", format!("the blob has {size} bytes"))
                .header(header::CONTENT_RANGE, format!("bytes */{size}"))
        }
        // On a 400, podman merges its ranges and asks again. On a 416 it would fetch the whole layer.
        RangeError::TooMany => {
            ApiError::bad_request("RANGE_INVALID", format!("a request has at most {MAX_RANGES} ranges"))
        }
    })
}

/// Sends the selected bytes, which `open` streams. The first range is opened before the response starts, so that a
/// blob that is gone gives an error and not a broken body.
async fn send<F>(
    request: &RequestContext<'_>,
    digest: &Digest,
    size: u64,
    selection: Selection,
    open: impl Fn(Range<u64>) -> F + Send + 'static,
) -> Result<Reply>
where
    F: Future<Output = Result<ByteStream>> + Send + 'static,
{
    let sent_bytes = request.registry.metrics.sent_bytes.clone();
    let body = |content: ByteStream| {
        Body::from_stream(content.inspect_err(|error| tracing::error!("{error}")).inspect_ok(move |buffer| {
            sent_bytes.inc_by(buffer.len() as u64);
        }))
    };

    match selection {
        Selection::Whole => {
            let content = open(0..size);
            Ok(reply(StatusCode::OK, digest).body(OCTETS, size, body(content.await?)))
        }
        Selection::Single(range) => {
            let content = open(range.clone());
            let reply =
                reply(StatusCode::PARTIAL_CONTENT, digest).header(header::CONTENT_RANGE, content_range(&range, size));
            Ok(reply.body(OCTETS, range.end - range.start, body(content.await?)))
        }
        Selection::Multiple(ranges) => {
            let multipart = Multipart::new(size);
            let media_type = multipart.media_type();
            let length = multipart.body_length(&ranges);
            let content = multipart_body(multipart, ranges, open).await?;
            Ok(reply(StatusCode::PARTIAL_CONTENT, digest).body(&media_type, length, body(content)))
        }
    }
}

async fn multipart_body<F>(
    multipart: Multipart,
    ranges: Vec<Range<u64>>,
    open: impl Fn(Range<u64>) -> F + Send + 'static,
) -> Result<ByteStream>
where
    F: Future<Output = Result<ByteStream>> + Send + 'static,
{
    let text = |text: String| stream::once(future::ok(Bytes::from(text)));
    let trailer = text(multipart.trailer());
    let open_part = move |(position, range)| {
        let header = text(multipart.part_header(position, &range));
        let content = open(range);
        async move { content.await.map(|content| header.chain(content).boxed()) }
    };

    let mut parts = stream::iter(ranges.into_iter().enumerate()).map(open_part).buffered(MAX_OPEN_RANGES).boxed();
    let first = parts.try_next().await?.unwrap_or_else(|| stream::empty().boxed());
    Ok(first.chain(parts.try_flatten()).chain(trailer).boxed())
}

/// The answer to a request that needs none of the blob's bytes.
pub fn without_content(request: &RequestContext<'_>, digest: &Digest, size: u64) -> Option<Reply> {
    if request.header(header::IF_NONE_MATCH).is_some_and(|known| etag_matches(known, Some(digest))) {
        return Some(reply(StatusCode::NOT_MODIFIED, digest));
    }
    request.is_head().then(|| reply(StatusCode::OK, digest).body(OCTETS, size, ()))
}

/// Serves a blob from the storage. `None` if the content has just been removed.
pub async fn stored(
    request: &RequestContext<'_>,
    repository: Repository<'_>,
    digest: &Digest,
    size: u64,
) -> ApiResult<Option<Reply>> {
    let storage = &repository.store.storage;
    let data = layout::data(digest);
    if let Some(reply) = without_content(request, digest, size) {
        return Ok(Some(reply));
    }

    let selection = select(request, size)?;
    // S3 answers a request for several ranges with the whole object, so those are served from here.
    if request.registry.config.redirect
        && !matches!(selection, Selection::Multiple(_))
        && let Some(url) = storage.presign(&data).await?
    {
        return Ok(Some(reply(StatusCode::TEMPORARY_REDIRECT, digest).header(header::LOCATION, url)));
    }

    let storage = Arc::clone(storage);
    let open = move |range| {
        let storage = Arc::clone(&storage);
        let data = data.clone();
        async move { storage.open(&data, range).await }
    };
    match send(request, digest, size, selection, open).await {
        Err(error) if StoreError::is_missing(&error) => Ok(None),
        reply => Ok(Some(reply?)),
    }
}

/// Serves a blob that a mirror is still fetching.
pub async fn incoming(
    request: &RequestContext<'_>,
    digest: &Digest,
    IncomingBlob { size, download }: IncomingBlob,
) -> ApiResult {
    if let Some(reply) = without_content(request, digest, size) {
        return Ok(reply);
    }
    let open = move |range| future::ok(Arc::clone(&download).follow(range));
    Ok(send(request, digest, size, select(request, size)?, open).await?)
}

pub async fn get(request: &RequestContext<'_>, repository: Repository<'_>, digest: &Digest) -> ApiResult {
    request.keep_for_push(repository, &repository.keys.layer(digest), digest).await;
    let size = repository.blobs().size(digest).await?.ok_or_else(|| unknown(digest))?;
    stored(request, repository, digest, size).await?.ok_or_else(|| unknown(digest))
}

pub async fn delete(repository: Repository<'_>, digest: &Digest) -> ApiResult {
    repository.store.storage.release_reserve().await;
    let immutable = ImmutableTags::load(repository.store).await?;
    let link = repository.keys.layer(digest);
    let restore = repository.store.link(&link, digest);
    let removed =
        delete_unless_needed(repository, &immutable, digest, repository.blobs().remove(digest), restore).await?;
    if removed { Ok(Reply::new(StatusCode::ACCEPTED)) } else { Err(unknown(digest)) }
}
