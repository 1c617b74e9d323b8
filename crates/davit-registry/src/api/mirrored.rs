//! The routes of a mirrored repository. Each makes sure of the content, and leaves the answer to the usual code.

use davit_base::{Error, ErrorKind};
use davit_oci::{Digest, Manifest, Selector, Source};
use http::StatusCode;

use super::error::{ApiError, ApiResult};
use super::route::{ManifestRef, Resource};
use super::{blobs, context::RequestContext, listing, manifests, referrers, wrong_method};
use crate::{mirror::MirroredRepository, store::Repository};

/// Converts an error of the mirror. `code` is the error code for something that the upstream does not have.
fn upstream_error(code: &'static str) -> impl Fn(Error) -> ApiError {
    move |error| match error.kind() {
        ErrorKind::NotFound => ApiError::not_found(code, error),
        ErrorKind::Denied => ApiError::denied(error),
        ErrorKind::Verification | ErrorKind::InvalidContent => {
            tracing::error!("{error}");
            ApiError::new(StatusCode::BAD_GATEWAY, "UNKNOWN", format!("the upstream's answer is wrong: {error}"))
        }
        _ => error.into(),
    }
}

pub async fn read(
    request: &RequestContext<'_>,
    mirrored: &MirroredRepository,
    local: Repository<'_>,
    resource: Resource,
) -> ApiResult {
    match resource {
        Resource::Blob(digest) => blob(request, mirrored, local, &digest).await,
        Resource::Manifest(name) => Ok(manifests::reply(request, &manifest(mirrored, name).await?)),
        Resource::Referrers(subject) => {
            mirrored.referrers(&subject).await.map_err(upstream_error("NAME_UNKNOWN"))?;
            referrers::list(request, local, &subject, admitted(mirrored, local, &subject).await?).await
        }
        Resource::ReferrerMetadata(name) => {
            let subject = manifest(mirrored, name).await?.digest().clone();
            let both = futures_util::try_join!(mirrored.referrers(&subject), mirrored.config_referrers(&subject));
            both.map_err(upstream_error("NAME_UNKNOWN"))?;
            referrers::metadata(request, local, &subject, admitted(mirrored, local, &subject).await?).await
        }
        Resource::Tags => {
            listing::tags(request, local, &mirrored.tags().await.map_err(upstream_error("NAME_UNKNOWN"))?)
        }
        Resource::Uploads | Resource::Upload(_) => Err(wrong_method(&request.head.method)),
    }
}

async fn manifest(mirrored: &MirroredRepository, name: ManifestRef) -> ApiResult<Manifest> {
    let find = async {
        let selector = match name {
            ManifestRef::Tag(tag) => Selector::Tag(tag),
            ManifestRef::Digest(digest) => Selector::Digest(digest),
            ManifestRef::Invalid => return Err(Error::not_found("there is no such manifest")),
        };
        let manifest = mirrored.manifest(&selector).await?;
        match &selector {
            Selector::Tag(tag) => mirrored.admission().admit_tagged(&manifest, tag).await?,
            _ => mirrored.admission().admit(&manifest).await?,
        }
        Ok(manifest)
    };
    find.await.map_err(upstream_error("MANIFEST_UNKNOWN"))
}

/// A client that copies an image fetches all its referrers, so one that would be refused is not listed.
async fn admitted(mirrored: &MirroredRepository, local: Repository<'_>, subject: &Digest) -> ApiResult<Vec<Digest>> {
    let mut admitted = Vec::new();
    for digest in local.referrers().of(subject).await? {
        let Some(referrer) = local.readable_manifest(&digest).await? else { continue };
        match mirrored.admission().admit(&referrer).await {
            Ok(()) => admitted.push(digest),
            Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::NotFound) => {}
            Err(error) => return Err(upstream_error("MANIFEST_UNKNOWN")(error)),
        }
    }
    Ok(admitted)
}

async fn blob(
    request: &RequestContext<'_>,
    mirrored: &MirroredRepository,
    local: Repository<'_>,
    digest: &Digest,
) -> ApiResult {
    let failed = upstream_error("BLOB_UNKNOWN");
    let admitted = mirrored.admission().admit_blob(digest).await.map_err(&failed)?;
    // Try again if the blob is stored, or evicted, between two steps.
    for _ in 0..3 {
        if let Some(size) = mirrored.blobs().stored_size(digest).await? {
            match blobs::stored(request, local, digest, size).await? {
                Some(reply) => return Ok(reply),
                None => continue,
            }
        }
        let listed = if admitted.is_some() { admitted } else { mirrored.blobs().listed_size(digest).await? };
        if let Some(reply) = listed.and_then(|size| blobs::without_content(request, digest, size)) {
            return Ok(reply);
        }
        if let Some(incoming) = mirrored.blobs().fetch(digest, listed).await.map_err(&failed)? {
            return blobs::incoming(request, digest, incoming).await;
        }
    }
    Err(Error::network(format!("{digest} is evicted as fast as it is fetched")).into())
}
