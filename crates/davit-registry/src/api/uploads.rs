//! distribution-spec, "Pushing blobs": in one request, in chunks, and by mounting.

use std::sync::Arc;

use davit_base::{Error, ErrorKind};
use davit_oci::{ByteStream, Digest, is_repository};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use http::{StatusCode, header};
use uuid::Uuid;

use super::failure::{Answer, Failure};
use super::{call::Call, reply::Reply, route};
use crate::access::Right;
use crate::store::Repository;
use crate::store::uploads::{MAX_CHUNKS, Upload};

/// When a client that found too many uploads open should try again.
const RETRY_SECONDS: u32 = 5;

fn location(repository: Repository<'_>, upload: &Upload<'_>) -> String {
    format!("/v2/{}/blobs/uploads/{}", repository.keys.0, upload.id)
}

/// The protocol cannot say "no bytes": like registry:2, this gives `0-0` then.
fn received(upload: &Upload<'_>) -> String {
    format!("0-{}", upload.size().saturating_sub(1))
}

fn progress(status: StatusCode, repository: Repository<'_>, upload: &Upload<'_>) -> Reply {
    Reply::new(status)
        .header(header::LOCATION, location(repository, upload))
        .header(header::RANGE, received(upload))
        .protocol("docker-upload-uuid", upload.id)
}

fn out_of_order(repository: Repository<'_>, upload: &Upload<'_>) -> Failure {
    let message = format!("the upload's next byte is {}", upload.size());
    Failure::new(StatusCode::RANGE_NOT_SATISFIABLE, "BLOB_UPLOAD_INVALID", message)
        .header(header::LOCATION, location(repository, upload))
        .header(header::RANGE, received(upload))
}

fn created(repository: Repository<'_>, digest: &Digest) -> Reply {
    Reply::new(StatusCode::CREATED)
        .digest(digest)
        .header(header::LOCATION, format!("/v2/{}/blobs/{digest}", repository.keys.0))
}

fn refused(error: Error) -> Failure {
    match error.kind() {
        ErrorKind::Verification => Failure::bad("DIGEST_INVALID", error),
        ErrorKind::NotFound => route::upload_unknown(),
        _ => error.into(),
    }
}

fn too_many(call: &Call<'_>) -> Failure {
    let message = format!("the registry has {} uploads open, which is its limit", call.registry.config.max_uploads);
    Failure::new(StatusCode::TOO_MANY_REQUESTS, "TOOMANYREQUESTS", message).header(header::RETRY_AFTER, RETRY_SECONDS)
}

/// Each body holds memory and a file, so it counts against the limit, also one that belongs to no stored upload.
fn counted(call: &Call<'_>, content: ByteStream) -> Answer<ByteStream> {
    let permit = Arc::clone(&call.registry.receiving).try_acquire_owned().map_err(|_| too_many(call))?;
    let received = call.registry.metrics.received_bytes.clone();
    Ok(Box::pin(content.inspect_ok(move |piece| {
        let _held = &permit;
        received.inc_by(piece.len() as u64);
    })))
}

async fn find(repository: Repository<'_>, id: Uuid) -> Answer<Upload<'_>> {
    repository.upload(id).await?.ok_or_else(route::upload_unknown)
}

pub async fn start(call: &Call<'_>, repository: Repository<'_>, content: Option<ByteStream>) -> Answer {
    let (store, config) = (repository.store, &call.registry.config);
    // A mount that cannot be made becomes an upload, so the answer tells nothing of a repository that is not readable.
    if let Some(digest) = call.query("mount").and_then(|digest| digest.parse().ok())
        && let Some(from) = call.query("from").filter(|from| is_repository(from) && call.may(Right::Read, from))
        // A mirror's storage also has blobs that its policy does not admit.
        && config.mirror.origin(&from).is_none()
        && repository.mount(&digest, store.repository(&from)).await?
    {
        return Ok(created(repository, &digest));
    }
    if let Some(digest) = call.query("digest") {
        let (digest, content) = (route::digest(&digest)?, content.unwrap_or_else(|| stream::empty().boxed()));
        repository.put_blob(&digest, counted(call, content)?).await.map_err(refused)?;
        return Ok(created(repository, &digest));
    }
    if store.open_uploads().await? >= config.max_uploads {
        return Err(too_many(call));
    }
    Ok(progress(StatusCode::ACCEPTED, repository, &repository.start_upload().await?))
}

/// A chunk that states its place must start where the upload ends, and be as long as it says.
fn check_range(call: &Call<'_>, repository: Repository<'_>, upload: &Upload<'_>) -> Answer<()> {
    let Some(stated) = call.header(header::CONTENT_RANGE) else { return Ok(()) };
    let bounds = stated.trim_start_matches("bytes").trim_start_matches([' ', '=']).split('/').next();
    let bounds = bounds.and_then(|bounds| bounds.split_once('-'));
    let (first, last): (u64, u64) = bounds
        .and_then(|(first, last)| first.parse().ok().zip(last.parse().ok()))
        .filter(|(first, _)| *first == upload.size())
        .ok_or_else(|| out_of_order(repository, upload))?;
    let length = last.saturating_add(1).checked_sub(first).ok_or_else(|| out_of_order(repository, upload))?;
    match call.header(header::CONTENT_LENGTH) {
        Some(sent) if sent.parse() != Ok(length) => {
            Err(Failure::bad("SIZE_INVALID", format!("Content-Range has {length} bytes, and Content-Length {sent}")))
        }
        _ => Ok(()),
    }
}

pub async fn append(call: &Call<'_>, repository: Repository<'_>, id: Uuid, content: Option<ByteStream>) -> Answer {
    let mut upload = find(repository, id).await?;
    check_range(call, repository, &upload)?;
    if upload.is_full() {
        return Err(Failure::bad("BLOB_UPLOAD_INVALID", format!("an upload has at most {MAX_CHUNKS} chunks")));
    }
    let Some(content) = content else { return Ok(progress(StatusCode::ACCEPTED, repository, &upload)) };
    // What came before a break is kept, so that the client can ask how far it got and go on from there.
    let (tell, mut broke) = tokio::sync::watch::channel(None);
    let until_break = counted(call, content)?.take_while(move |piece| {
        future::ready(piece.as_ref().inspect_err(|error| drop(tell.send_replace(Some((*error).clone())))).is_ok())
    });
    if !upload.append(until_break.boxed()).await? {
        return Err(out_of_order(repository, &find(repository, id).await?));
    }
    let broke = broke.borrow_and_update().clone();
    broke.map_or_else(|| Ok(progress(StatusCode::ACCEPTED, repository, &upload)), |error| Err(error.into()))
}

pub async fn finish(call: &Call<'_>, repository: Repository<'_>, id: Uuid, content: Option<ByteStream>) -> Answer {
    let upload = find(repository, id).await?;
    let digest = route::digest(&call.query("digest").unwrap_or_default())?;
    if content.is_some() {
        check_range(call, repository, &upload)?;
    }
    let finished = upload.finish(&digest, content.map(|content| counted(call, content)).transpose()?).await;
    if finished.as_ref().is_err_and(|error| error.kind() == ErrorKind::Verification) {
        cancel(repository, id).await?;
    }
    finished.map(|()| created(repository, &digest)).map_err(refused)
}

pub async fn status(repository: Repository<'_>, id: Uuid) -> Answer {
    Ok(progress(StatusCode::NO_CONTENT, repository, &find(repository, id).await?))
}

pub async fn cancel(repository: Repository<'_>, id: Uuid) -> Answer {
    find(repository, id).await?.cancel().await?;
    Ok(Reply::new(StatusCode::NO_CONTENT))
}
