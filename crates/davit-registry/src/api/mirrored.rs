//! The routes of a mirrored repository. Each makes sure of the content, and leaves the answer to the usual code.

use davit_base::{Error, ErrorKind};
use davit_oci::{Digest, Manifest, Selector, Source};
use http::StatusCode;

use super::failure::{Answer, Failure};
use super::route::{Name, Resource};
use super::{blobs, call::Call, listing, manifests, referrers, wrong_method};
use crate::{mirror::Mirrored, store::Repository};

/// `code` is the one for something that the upstream does not have.
fn passed_on(code: &'static str) -> impl Fn(Error) -> Failure {
    move |error| match error.kind() {
        ErrorKind::NotFound => Failure::unknown(code, error),
        ErrorKind::Denied => Failure::denied(error),
        ErrorKind::Verification | ErrorKind::InvalidContent => {
            tracing::error!("{error}");
            Failure::new(StatusCode::BAD_GATEWAY, "UNKNOWN", format!("the upstream's answer is wrong: {error}"))
        }
        _ => error.into(),
    }
}

pub async fn read(call: &Call<'_>, mirrored: &Mirrored, local: Repository<'_>, resource: Resource) -> Answer {
    match resource {
        Resource::Blob(digest) => blob(call, mirrored, local, &digest).await,
        Resource::Manifest(name) => Ok(manifests::reply(call, &manifest(mirrored, name).await?)),
        Resource::Referrers(subject) => {
            mirrored.referrers(&subject).await.map_err(passed_on("NAME_UNKNOWN"))?;
            referrers::list(call, local, &subject, admitted(mirrored, local, &subject).await?).await
        }
        Resource::ReferrerMetadata(name) => {
            let subject = manifest(mirrored, name).await?.digest().clone();
            let both = futures_util::try_join!(mirrored.referrers(&subject), mirrored.config_referrers(&subject));
            both.map_err(passed_on("NAME_UNKNOWN"))?;
            referrers::metadata(call, local, &subject, admitted(mirrored, local, &subject).await?).await
        }
        Resource::Tags => listing::tags(call, local, Some(mirrored.tags().await.map_err(passed_on("NAME_UNKNOWN"))?)),
        Resource::Uploads | Resource::Upload(_) => Err(wrong_method(&call.head.method)),
    }
}

async fn manifest(mirrored: &Mirrored, name: Name) -> Answer<Manifest> {
    let find = async {
        let selector = match name {
            Name::Tag(tag) => Selector::Tag(tag),
            Name::Digest(digest) => Selector::Digest(digest),
            Name::Invalid => return Err(Error::not_found("there is no such manifest")),
        };
        let manifest = mirrored.manifest(&selector).await?;
        match &selector {
            Selector::Tag(tag) => mirrored.admit_tagged(&manifest, tag).await?,
            _ => mirrored.admit(&manifest).await?,
        }
        Ok(manifest)
    };
    find.await.map_err(passed_on("MANIFEST_UNKNOWN"))
}

/// A client that copies an image fetches all its referrers, so one that would be refused is not listed.
async fn admitted(mirrored: &Mirrored, local: Repository<'_>, subject: &Digest) -> Answer<Vec<Digest>> {
    let mut admitted = Vec::new();
    for digest in local.referrers(subject).await? {
        let Some(referrer) = local.readable_manifest(&digest).await? else { continue };
        match mirrored.admit(&referrer).await {
            Ok(()) => admitted.push(digest),
            Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::NotFound) => {}
            Err(error) => return Err(passed_on("MANIFEST_UNKNOWN")(error)),
        }
    }
    Ok(admitted)
}

async fn blob(call: &Call<'_>, mirrored: &Mirrored, local: Repository<'_>, digest: &Digest) -> Answer {
    let failed = passed_on("BLOB_UNKNOWN");
    let admitted = mirrored.admit_blob(digest).await.map_err(&failed)?;
    // It goes round again if the blob is stored, or evicted, between two steps.
    for _ in 0..3 {
        if let Some(size) = mirrored.stored_size(digest).await? {
            match blobs::stored(call, local, digest, size).await? {
                Some(reply) => return Ok(reply),
                None => continue,
            }
        }
        let listed = if admitted.is_some() { admitted } else { mirrored.listed_size(digest).await? };
        if let Some(reply) = listed.and_then(|size| blobs::without_content(call, digest, size)) {
            return Ok(reply);
        }
        if let Some(incoming) = mirrored.fetch(digest, listed).await.map_err(&failed)? {
            return blobs::incoming(call, digest, incoming);
        }
    }
    Err(Error::network(format!("{digest} is evicted as fast as it is fetched")).into())
}
