//! distribution-spec, "Pulling manifests", "Pushing Manifests", "Deleting tags" and "Deleting Manifests".

use davit_base::{ErrorKind, units::Size};
use davit_oci::{ByteStream, Digest, Manifest, media};
use futures_util::TryStreamExt;
use http::{StatusCode, header};

use super::context::{RequestContext, etag_matches};
use super::error::{ApiError, ApiResult};
use super::immutable::{self, delete_unless_needed};
use super::{reply::Reply, route::ManifestRef};
use crate::error::StoreError;
use crate::store::Repository;
use crate::store::immutable::ImmutableTags;
use crate::{auth::Right, signatures};

fn unknown(repository: Repository<'_>, name: &ManifestRef) -> ApiError {
    let what = match name {
        ManifestRef::Tag(tag) => format!("tag {tag}"),
        ManifestRef::Digest(digest) => format!("manifest {digest}"),
        ManifestRef::Invalid => "such manifest".to_owned(),
    };
    ApiError::not_found("MANIFEST_UNKNOWN", format!("{} has no {what}", repository.name()))
}

pub async fn find(repository: Repository<'_>, name: &ManifestRef) -> ApiResult<Manifest> {
    let digest = match name {
        ManifestRef::Tag(tag) => repository.tags().get(tag).await?,
        ManifestRef::Digest(digest) => Some(digest.clone()),
        ManifestRef::Invalid => None,
    };
    let digest = digest.ok_or_else(|| unknown(repository, name))?;
    repository.manifest(&digest).await?.ok_or_else(|| unknown(repository, name))
}

pub async fn get(request: &RequestContext<'_>, repository: Repository<'_>, name: &ManifestRef) -> ApiResult {
    if let ManifestRef::Digest(digest) = name {
        Box::pin(request.keep_for_push(repository, &repository.keys.revision(digest), digest)).await;
    }
    Ok(reply(request, &find(repository, name).await?))
}

pub fn reply(request: &RequestContext<'_>, manifest: &Manifest) -> Reply {
    if request.header(header::IF_NONE_MATCH).is_some_and(|known| etag_matches(known, Some(manifest.digest()))) {
        return Reply::new(StatusCode::NOT_MODIFIED).digest(manifest.digest());
    }
    // hyper leaves the body out of an answer to HEAD.
    Reply::ok().digest(manifest.digest()).body(manifest.media_type(), manifest.size(), manifest.bytes().clone())
}

async fn receive(
    request: &RequestContext<'_>,
    repository: Repository<'_>,
    name: &ManifestRef,
    content: Option<ByteStream>,
) -> ApiResult<Manifest> {
    let invalid = |cause: &dyn std::fmt::Display| ApiError::bad_request("MANIFEST_INVALID", cause);
    let limit = request.registry.config.max_manifest_bytes;
    let mut bytes = Vec::new();
    let mut content = content.ok_or_else(|| invalid(&"the request has no body"))?;
    while let Some(buffer) = content.try_next().await? {
        if Size((bytes.len() + buffer.len()) as u64) > limit {
            let message = format!("the manifest is larger than the limit of {limit}");
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "MANIFEST_INVALID", message));
        }
        bytes.extend_from_slice(&buffer);
    }

    let manifest = match name {
        ManifestRef::Digest(digest) => Manifest::parse_expecting(bytes, digest),
        ManifestRef::Tag(_) => Manifest::parse(bytes),
        ManifestRef::Invalid => {
            return Err(invalid(&"a tag has up to 128 letters, digits, dots, dashes and underscores"));
        }
    };

    let manifest = manifest.map_err(|error| match error.kind() {
        ErrorKind::Verification => ApiError::bad_request("DIGEST_INVALID", error),
        _ => invalid(&error),
    })?;

    let stated =
        request.header(header::CONTENT_TYPE).and_then(|value| value.split(';').next()).unwrap_or_default().trim();
    if media::is_manifest_or_index(stated) && media::is_index(stated) != manifest.is_index() {
        return Err(invalid(&format_args!("the request says {stated}, but the content is {}", manifest.media_type())));
    }

    let config = manifest.config().filter(|_| manifest.is_index());
    if config.is_some_and(|config| repository.keys.config_link(manifest.digest(), config).is_none()) {
        return Err(invalid(&"the media type of the index's config is not of the form type/subtype"));
    }
    Ok(manifest)
}

/// A signature needs the sign right, and anything else the push right. So does a tag: a signer can move only the
/// tags that hold signatures, and nobody else can move those.
fn authorize(request: &RequestContext<'_>, repository: &str, manifest: &Manifest, tag: Option<&str>) -> ApiResult<()> {
    if signatures::is_signature(manifest) || tag.is_some_and(signatures::is_signature_tag) {
        request.require(Right::Sign, repository)?;
    }
    if !signatures::is_only_signature(manifest) || tag.is_some_and(|tag| !signatures::is_signature_tag(tag)) {
        request.require(Right::Push, repository)?;
    }
    Ok(())
}

pub async fn put(
    request: &RequestContext<'_>,
    repository: Repository<'_>,
    name: &ManifestRef,
    content: Option<ByteStream>,
) -> ApiResult {
    let manifest = receive(request, repository, name, content).await?;
    let digest = manifest.digest();
    let tag = if let ManifestRef::Tag(tag) = name { Some(tag.as_str()) } else { None };
    authorize(request, repository.name(), &manifest, tag)?;

    let mut is_immutable = false;
    if let Some(tag) = tag {
        is_immutable = ImmutableTags::load(repository.store).await?.contains(repository.name(), tag);
    }
    let if_match = request.header(header::IF_MATCH);
    let if_none_match = request.header(header::IF_NONE_MATCH);
    let is_expected = |current: Option<&Digest>| {
        if_match.is_none_or(|if_match| etag_matches(if_match, current))
            && if_none_match.is_none_or(|if_none_match| !etag_matches(if_none_match, current))
    };
    let would_move = |current: Option<&Digest>| current.is_some_and(|current| current != digest);
    let allows = |current: Option<&Digest>| is_expected(current) && !(is_immutable && would_move(current));
    let refusal = |tag: &str, current: Option<&Digest>| {
        if is_immutable && is_expected(current) {
            immutable::refusal(repository, tag, "it cannot be moved to other content")
        } else {
            ApiError::new(StatusCode::PRECONDITION_FAILED, "PRECONDITION_FAILED", "the tag is not as expected")
        }
    };

    // Setting the tag decides. Looking first only saves storing a manifest that no tag will name.
    if let Some(tag) = tag
        && (is_immutable || if_match.is_some() || if_none_match.is_some())
    {
        let current = repository.tags().get(tag).await?;
        if !allows(current.as_ref()) {
            return Err(refusal(tag, current.as_ref()));
        }
    }

    let set_tag = async {
        let Some(tag) = tag else { return Ok(None) };
        if !repository.tags().set(tag, digest, allows).await? {
            return Ok(Some(refusal(tag, repository.tags().get(tag).await?.as_ref())));
        }
        if is_immutable {
            repository.manifests().confirm(&manifest).await?;
        }
        Ok(None)
    };

    match repository.manifests().put(&manifest, set_tag).await {
        Ok(None) => {}
        Ok(Some(refusal)) => return Err(refusal),
        Err(error) if matches!(error.find(), Some(StoreError::UnknownReference { .. })) => {
            return Err(ApiError::bad_request("MANIFEST_BLOB_UNKNOWN", error));
        }
        Err(error) => return Err(error.into()),
    }

    let location = format!("/v2/{}/manifests/{digest}", repository.name());
    let mut reply = Reply::new(StatusCode::CREATED).digest(digest).header(header::LOCATION, location);
    if let Some(subject) = manifest.subject() {
        reply = reply.protocol("oci-subject", &subject.digest);
    }
    Ok(reply)
}

pub async fn delete(repository: Repository<'_>, name: &ManifestRef) -> ApiResult {
    repository.store.storage.release_reserve().await;
    let immutable = ImmutableTags::load(repository.store).await?;
    let is_immutable = |tag: &str| immutable.contains(repository.name(), tag);
    let removed = match name {
        ManifestRef::Tag(tag) if is_immutable(tag) => {
            if repository.store.exists(&repository.keys.tag(tag)).await? {
                return Err(immutable::refusal(repository, tag, "it cannot be deleted"));
            }
            false
        }
        ManifestRef::Tag(tag) => repository.tags().remove(tag).await?,
        ManifestRef::Digest(digest) => {
            let remove = repository.manifests().remove_sparing(digest, is_immutable);
            let restore = async {
                let Some(manifest) = repository.store.manifest(digest).await? else { return Ok(()) };
                repository.manifests().write(&manifest).await
            };
            delete_unless_needed(repository, &immutable, digest, remove, restore).await?
        }
        ManifestRef::Invalid => false,
    };
    if removed { Ok(Reply::new(StatusCode::ACCEPTED)) } else { Err(unknown(repository, name)) }
}
