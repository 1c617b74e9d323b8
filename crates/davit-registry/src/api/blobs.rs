//! distribution-spec, "Pulling blobs" and "Deleting Blobs".

use std::ops::Range;

use axum::body::Body;
use davit_oci::Digest;
use futures_util::TryStreamExt;
use http::{StatusCode, header};

use super::call::{Call, lists};
use super::failure::{Answer, Failure};
use super::reply::Reply;
use crate::store::{Repository, layout};

const OCTETS: &str = "application/octet-stream";

fn unknown(digest: &Digest) -> Failure {
    Failure::unknown("BLOB_UNKNOWN", format!("the repository has no blob {digest}"))
}

/// The bytes that a `Range` header asks for (RFC 9110, 14.1.2), which are none if they lie beyond the end. `None`
/// for a header that is malformed or has several ranges: a server may ignore those.
fn range(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    let number = |text: &str| text.parse::<u64>().ok();
    Some(match (first, last) {
        ("", suffix) => size.saturating_sub(number(suffix)?)..size,
        (first, "") => number(first)?..size,
        (first, last) if number(first)? > number(last)? => 0..0,
        (first, last) => number(first)?..number(last)?.saturating_add(1).min(size),
    })
}

pub async fn get(call: &Call<'_>, repository: Repository<'_>, digest: &Digest) -> Answer {
    let (storage, data) = (&repository.store.storage, layout::data(digest));
    call.keep_for_push(repository, &repository.keys.layer(digest), digest).await;
    let size = repository.blob_size(digest).await?.ok_or_else(|| unknown(digest))?;
    let reply = |status| Reply::new(status).digest(digest).header(header::ACCEPT_RANGES, "bytes");
    if call.header(header::IF_NONE_MATCH).is_some_and(|known| lists(known, Some(digest))) {
        return Ok(reply(StatusCode::NOT_MODIFIED));
    }
    if call.is_head() {
        return Ok(reply(StatusCode::OK).body(OCTETS, size, ()));
    }
    if call.registry.config.redirect
        && let Some(url) = storage.presign(&data).await?
    {
        return Ok(reply(StatusCode::TEMPORARY_REDIRECT).header(header::LOCATION, url));
    }
    let (reply, range) = match call.header(header::RANGE).and_then(|header| range(header, size)) {
        None => (reply(StatusCode::OK), 0..size),
        Some(range) if range.is_empty() => {
            return Err(Failure::new(
                StatusCode::RANGE_NOT_SATISFIABLE,
                "RANGE_INVALID",
                format!("the blob has {size} bytes"),
            )
            .header(header::CONTENT_RANGE, format!("bytes */{size}")));
        }
        Some(range) => {
            let stated = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            (reply(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, stated), range)
        }
    };
    let length = range.end - range.start;
    let content = storage.open(&data, range).await;
    let content = content.map_err(|error| if error.is_not_found() { unknown(digest) } else { error.into() })?;
    let sent = call.registry.metrics.sent_bytes.clone();
    let content = content.inspect_err(|error| tracing::error!("{error}")).inspect_ok(move |piece| {
        sent.inc_by(piece.len() as u64);
    });
    Ok(reply.body(OCTETS, length, Body::from_stream(content)))
}

pub async fn delete(repository: Repository<'_>, digest: &Digest) -> Answer {
    if repository.remove_blob(digest).await? { Ok(Reply::new(StatusCode::ACCEPTED)) } else { Err(unknown(digest)) }
}
