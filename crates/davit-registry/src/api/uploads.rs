//! distribution-spec, "Pushing blobs": in one request, in chunks, and by mounting.

use std::sync::{Arc, OnceLock};

use davit_base::{Error, ErrorKind};
use davit_oci::{ByteStream, Digest, is_repository};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use http::{StatusCode, header};
use uuid::Uuid;

use super::error::{ApiError, ApiResult};
use super::{context::RequestContext, reply::Reply, route};
use crate::auth::Right;
use crate::error::StoreError;
use crate::store::Repository;
use crate::store::uploads::{self, MAX_CHUNKS, Upload};

/// When a client that found too many uploads open should try again.
const RETRY_SECONDS: u32 = 5;

fn location(repository: Repository<'_>, upload: &Upload<'_>) -> String {
    format!("/v2/{}/blobs/uploads/{}", repository.name(), upload.id)
}

/// The protocol cannot say "no bytes": like registry:2, this gives `0-0` then.
fn received_range(upload: &Upload<'_>) -> String {
    format!("0-{}", upload.size().saturating_sub(1))
}

fn progress(status: StatusCode, repository: Repository<'_>, upload: &Upload<'_>) -> Reply {
    Reply::new(status)
        .header(header::LOCATION, location(repository, upload))
        .header(header::RANGE, received_range(upload))
        .protocol("docker-upload-uuid", upload.id)
}

fn out_of_order(repository: Repository<'_>, upload: &Upload<'_>) -> ApiError {
    let message = format!("the upload's next byte is {}", upload.size());
    ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, "BLOB_UPLOAD_INVALID", message)
        .header(header::LOCATION, location(repository, upload))
        .header(header::RANGE, received_range(upload))
}

fn created(repository: Repository<'_>, digest: &Digest) -> Reply {
    Reply::new(StatusCode::CREATED)
        .digest(digest)
        .header(header::LOCATION, format!("/v2/{}/blobs/{digest}", repository.name()))
}

fn upload_error(error: Error) -> ApiError {
    match error.find() {
        Some(StoreError::Missing(_) | StoreError::UploadExpired) => route::upload_unknown(),
        _ if error.kind() == ErrorKind::Verification => ApiError::bad_request("DIGEST_INVALID", error),
        _ => error.into(),
    }
}

fn too_many(request: &RequestContext<'_>) -> ApiError {
    let message = format!("the registry has {} uploads open, which is its limit", request.registry.config.max_uploads);
    ApiError::new(StatusCode::TOO_MANY_REQUESTS, "TOOMANYREQUESTS", message).header(header::RETRY_AFTER, RETRY_SECONDS)
}

/// Each body holds memory and a file, so it counts against the limit, also one that belongs to no stored upload.
fn with_upload_permit(request: &RequestContext<'_>, content: ByteStream) -> ApiResult<ByteStream> {
    let permit = Arc::clone(&request.registry.upload_permits).try_acquire_owned().map_err(|_| too_many(request))?;
    let received = request.registry.metrics.received_bytes.clone();
    Ok(Box::pin(content.inspect_ok(move |buffer| {
        let _held = &permit;
        received.inc_by(buffer.len() as u64);
    })))
}

async fn find(repository: Repository<'_>, id: Uuid) -> ApiResult<Upload<'_>> {
    Upload::open(repository, id).await?.ok_or_else(route::upload_unknown)
}

pub async fn start(request: &RequestContext<'_>, repository: Repository<'_>, content: Option<ByteStream>) -> ApiResult {
    let store = repository.store;
    let config = &request.registry.config;
    // A mount that cannot be made becomes an upload, so the answer tells nothing of a repository that is not readable.
    if let Some(digest) = request.query("mount").and_then(|digest| digest.parse().ok())
        && let Some(from) = request.query("from").filter(|from| is_repository(from) && request.may(Right::Read, from))
        // A mirror's storage also has blobs that its policy does not admit.
        && config.mirror.origin(&from).is_none()
        && repository.blobs().mount(&digest, store.repository(&from).blobs()).await?
    {
        return Ok(created(repository, &digest));
    }

    if let Some(digest) = request.query("digest") {
        let digest = route::digest(&digest)?;
        let content = content.unwrap_or_else(|| stream::empty().boxed());
        repository.blobs().put(&digest, with_upload_permit(request, content)?).await.map_err(upload_error)?;
        return Ok(created(repository, &digest));
    }

    if uploads::count_open(store).await? >= config.max_uploads {
        return Err(too_many(request));
    }
    Ok(progress(StatusCode::ACCEPTED, repository, &Upload::start(repository).await?))
}

/// A chunk that states its place must start where the upload ends, and be as long as it says.
fn check_range(request: &RequestContext<'_>, repository: Repository<'_>, upload: &Upload<'_>) -> ApiResult<()> {
    let Some(stated) = request.header(header::CONTENT_RANGE) else { return Ok(()) };
    let bounds = stated.trim_start_matches("bytes").trim_start_matches([' ', '=']).split('/').next();
    let bounds = bounds.and_then(|bounds| bounds.split_once('-'));
    let (first, last): (u64, u64) = bounds
        .and_then(|(first, last)| first.parse().ok().zip(last.parse().ok()))
        .filter(|(first, _)| *first == upload.size())
        .ok_or_else(|| out_of_order(repository, upload))?;
    let length = last.saturating_add(1).checked_sub(first).ok_or_else(|| out_of_order(repository, upload))?;
    match request.header(header::CONTENT_LENGTH) {
        Some(sent) if sent.parse() != Ok(length) => Err(ApiError::bad_request(
            "SIZE_INVALID",
            format!("Content-Range has {length} bytes, and Content-Length {sent}"),
        )),
        _ => Ok(()),
    }
}

pub async fn append(
    request: &RequestContext<'_>,
    repository: Repository<'_>,
    id: Uuid,
    content: Option<ByteStream>,
) -> ApiResult {
    let mut upload = find(repository, id).await?;
    check_range(request, repository, &upload)?;
    if upload.is_full() {
        return Err(ApiError::bad_request("BLOB_UPLOAD_INVALID", format!("an upload has at most {MAX_CHUNKS} chunks")));
    }

    let Some(content) = content else { return Ok(progress(StatusCode::ACCEPTED, repository, &upload)) };
    // What came before a break is kept, so that the client can ask how far it got and go on from there.
    let body_error = Arc::new(OnceLock::new());
    let until_break = with_upload_permit(request, content)?.take_while({
        let body_error = Arc::clone(&body_error);
        move |received| {
            if let Err(error) = received {
                body_error.get_or_init(|| error.clone());
            }
            future::ready(received.is_ok())
        }
    });

    if !upload.append(until_break.boxed()).await? {
        return Err(out_of_order(repository, &find(repository, id).await?));
    }
    match body_error.get() {
        Some(error) => Err(error.clone().into()),
        None => Ok(progress(StatusCode::ACCEPTED, repository, &upload)),
    }
}

pub async fn finish(
    request: &RequestContext<'_>,
    repository: Repository<'_>,
    id: Uuid,
    content: Option<ByteStream>,
) -> ApiResult {
    let upload = find(repository, id).await?;
    let digest = route::digest(&request.query("digest").unwrap_or_default())?;
    if content.is_some() {
        check_range(request, repository, &upload)?;
    }

    let finished =
        upload.finish(&digest, content.map(|content| with_upload_permit(request, content)).transpose()?).await;
    if finished.as_ref().is_err_and(|error| error.kind() == ErrorKind::Verification) {
        cancel(repository, id).await?;
    }
    finished.map(|()| created(repository, &digest)).map_err(upload_error)
}

pub async fn status(repository: Repository<'_>, id: Uuid) -> ApiResult {
    Ok(progress(StatusCode::NO_CONTENT, repository, &find(repository, id).await?))
}

pub async fn cancel(repository: Repository<'_>, id: Uuid) -> ApiResult {
    find(repository, id).await?.cancel().await?;
    Ok(Reply::new(StatusCode::NO_CONTENT))
}
