//! distribution-spec, "Pulling blobs" and "Deleting Blobs".

use std::ops::Range;

use axum::body::Body;
use davit_oci::{ByteStream, Digest};
use futures_util::TryStreamExt;
use http::{StatusCode, header};

use super::context::{RequestContext, etag_matches};
use super::error::{ApiError, ApiResult};
use super::reply::Reply;
use crate::error::StoreError;
use crate::mirror::IncomingBlob;
use crate::store::{Repository, layout};

const OCTETS: &str = "application/octet-stream";

fn unknown(digest: &Digest) -> ApiError {
    ApiError::not_found("BLOB_UNKNOWN", format!("the repository has no blob {digest}"))
}

fn reply(status: StatusCode, digest: &Digest) -> Reply {
    Reply::new(status).digest(digest).header(header::ACCEPT_RANGES, "bytes")
}

/// The bytes that a `Range` header asks for (RFC 9110, 14.1.2), which are none if they lie beyond the end. `None`
/// for a header that is malformed or has several ranges: a server may ignore those.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    let number = |text: &str| text.parse::<u64>().ok();
    Some(match (first, last) {
        ("", suffix) => size.saturating_sub(number(suffix)?)..size,
        (first, "") => number(first)?..size,
        (first, last) => number(first)?..number(last)?.saturating_add(1).min(size),
    })
}

/// The bytes to send, and the answer that they go into.
fn select(request: &RequestContext<'_>, digest: &Digest, size: u64) -> ApiResult<(Reply, Range<u64>)> {
    match request.header(header::RANGE).and_then(|header| parse_range(header, size)) {
        None => Ok((reply(StatusCode::OK, digest), 0..size)),
        Some(range) if range.is_empty() => {
            Err(ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, "RANGE_INVALID", format!("the blob has {size} bytes"))
                .header(header::CONTENT_RANGE, format!("bytes */{size}")))
        }
        Some(range) => {
            let stated = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            Ok((reply(StatusCode::PARTIAL_CONTENT, digest).header(header::CONTENT_RANGE, stated), range))
        }
    }
}

fn send(request: &RequestContext<'_>, reply: Reply, range: Range<u64>, content: ByteStream) -> Reply {
    let sent = request.registry.metrics.sent_bytes.clone();
    let content = content.inspect_err(|error| tracing::error!("{error}")).inspect_ok(move |buffer| {
        sent.inc_by(buffer.len() as u64);
    });
    reply.body(OCTETS, range.end - range.start, Body::from_stream(content))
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

    if request.registry.config.redirect
        && let Some(url) = storage.presign(&data).await?
    {
        return Ok(Some(reply(StatusCode::TEMPORARY_REDIRECT, digest).header(header::LOCATION, url)));
    }

    let (reply, range) = select(request, digest, size)?;
    match storage.open(&data, range.clone()).await {
        Err(error) if StoreError::is_missing(&error) => Ok(None),
        content => Ok(Some(send(request, reply, range, content?))),
    }
}

pub fn incoming(
    request: &RequestContext<'_>,
    digest: &Digest,
    IncomingBlob { size, download }: IncomingBlob,
) -> ApiResult {
    if let Some(reply) = without_content(request, digest, size) {
        return Ok(reply);
    }
    let (reply, range) = select(request, digest, size)?;
    Ok(send(request, reply, range.clone(), download.follow(range)))
}

pub async fn get(request: &RequestContext<'_>, repository: Repository<'_>, digest: &Digest) -> ApiResult {
    request.keep_for_push(repository, &repository.keys.layer(digest), digest).await;
    let size = repository.blobs().size(digest).await?.ok_or_else(|| unknown(digest))?;
    stored(request, repository, digest, size).await?.ok_or_else(|| unknown(digest))
}

pub async fn delete(repository: Repository<'_>, digest: &Digest) -> ApiResult {
    if repository.blobs().remove(digest).await? { Ok(Reply::new(StatusCode::ACCEPTED)) } else { Err(unknown(digest)) }
}
