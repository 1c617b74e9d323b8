//! distribution-spec, "Pulling blobs" and "Deleting Blobs".

use std::ops::Range;

use axum::body::Body;
use davit_oci::{ByteStream, Digest};
use futures_util::TryStreamExt;
use http::{StatusCode, header};

use super::call::{Call, lists};
use super::failure::{Answer, Failure};
use super::reply::Reply;
use crate::mirror::Incoming;
use crate::store::{Repository, layout};

const OCTETS: &str = "application/octet-stream";

fn unknown(digest: &Digest) -> Failure {
    Failure::unknown("BLOB_UNKNOWN", format!("the repository has no blob {digest}"))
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
fn select(call: &Call<'_>, digest: &Digest, size: u64) -> Answer<(Reply, Range<u64>)> {
    match call.header(header::RANGE).and_then(|header| parse_range(header, size)) {
        None => Ok((reply(StatusCode::OK, digest), 0..size)),
        Some(range) if range.is_empty() => {
            Err(Failure::new(StatusCode::RANGE_NOT_SATISFIABLE, "RANGE_INVALID", format!("the blob has {size} bytes"))
                .header(header::CONTENT_RANGE, format!("bytes */{size}")))
        }
        Some(range) => {
            let stated = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            Ok((reply(StatusCode::PARTIAL_CONTENT, digest).header(header::CONTENT_RANGE, stated), range))
        }
    }
}

fn send(call: &Call<'_>, reply: Reply, range: Range<u64>, content: ByteStream) -> Reply {
    let sent = call.registry.metrics.sent_bytes.clone();
    let content = content.inspect_err(|error| tracing::error!("{error}")).inspect_ok(move |piece| {
        sent.inc_by(piece.len() as u64);
    });
    reply.body(OCTETS, range.end - range.start, Body::from_stream(content))
}

/// The answer to a request that needs none of the blob's bytes.
pub fn without_content(call: &Call<'_>, digest: &Digest, size: u64) -> Option<Reply> {
    if call.header(header::IF_NONE_MATCH).is_some_and(|known| lists(known, Some(digest))) {
        return Some(reply(StatusCode::NOT_MODIFIED, digest));
    }
    call.is_head().then(|| reply(StatusCode::OK, digest).body(OCTETS, size, ()))
}

/// `None` if the content has just been removed.
pub async fn stored(call: &Call<'_>, repository: Repository<'_>, digest: &Digest, size: u64) -> Answer<Option<Reply>> {
    let (storage, data) = (&repository.store.storage, layout::data(digest));
    if let Some(reply) = without_content(call, digest, size) {
        return Ok(Some(reply));
    }
    if call.registry.config.redirect
        && let Some(url) = storage.presign(&data).await?
    {
        return Ok(Some(reply(StatusCode::TEMPORARY_REDIRECT, digest).header(header::LOCATION, url)));
    }
    let (reply, range) = select(call, digest, size)?;
    match storage.open(&data, range.clone()).await {
        Err(error) if error.is_not_found() => Ok(None),
        content => Ok(Some(send(call, reply, range, content?))),
    }
}

pub fn incoming(call: &Call<'_>, digest: &Digest, Incoming { size, flight }: Incoming) -> Answer {
    if let Some(reply) = without_content(call, digest, size) {
        return Ok(reply);
    }
    let (reply, range) = select(call, digest, size)?;
    Ok(send(call, reply, range.clone(), flight.follow(range)))
}

pub async fn get(call: &Call<'_>, repository: Repository<'_>, digest: &Digest) -> Answer {
    call.keep_for_push(repository, &repository.keys.layer(digest), digest).await;
    let size = repository.blob_size(digest).await?.ok_or_else(|| unknown(digest))?;
    stored(call, repository, digest, size).await?.ok_or_else(|| unknown(digest))
}

pub async fn delete(repository: Repository<'_>, digest: &Digest) -> Answer {
    if repository.remove_blob(digest).await? { Ok(Reply::new(StatusCode::ACCEPTED)) } else { Err(unknown(digest)) }
}
