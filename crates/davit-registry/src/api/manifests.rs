//! distribution-spec, "Pulling manifests", "Pushing Manifests", "Deleting tags" and "Deleting Manifests".

use davit_base::{ErrorKind, units::Size};
use davit_oci::{ByteStream, Digest, Manifest, media};
use futures_util::TryStreamExt;
use http::{StatusCode, header};

use super::call::{Call, lists};
use super::failure::{Answer, Failure};
use super::{reply::Reply, route::Name};
use crate::store::Repository;
use crate::{access::Right, signatures};

fn unknown(repository: Repository<'_>, name: &Name) -> Failure {
    let what = match name {
        Name::Tag(tag) => format!("tag {tag}"),
        Name::Digest(digest) => format!("manifest {digest}"),
        Name::Invalid => "such manifest".to_owned(),
    };
    Failure::unknown("MANIFEST_UNKNOWN", format!("{} has no {what}", repository.keys.0))
}

pub async fn find(repository: Repository<'_>, name: &Name) -> Answer<Manifest> {
    let digest = match name {
        Name::Tag(tag) => repository.tag(tag).await?,
        Name::Digest(digest) => Some(digest.clone()),
        Name::Invalid => None,
    };
    let digest = digest.ok_or_else(|| unknown(repository, name))?;
    repository.manifest(&digest).await?.ok_or_else(|| unknown(repository, name))
}

pub async fn get(call: &Call<'_>, repository: Repository<'_>, name: &Name) -> Answer {
    if let Name::Digest(digest) = name {
        Box::pin(call.keep_for_push(repository, &repository.keys.revision(digest), digest)).await;
    }
    Ok(reply(call, &find(repository, name).await?))
}

pub fn reply(call: &Call<'_>, manifest: &Manifest) -> Reply {
    if call.header(header::IF_NONE_MATCH).is_some_and(|known| lists(known, Some(manifest.digest()))) {
        return Reply::new(StatusCode::NOT_MODIFIED).digest(manifest.digest());
    }
    // hyper leaves the body out of an answer to HEAD.
    Reply::ok().digest(manifest.digest()).body(manifest.media_type(), manifest.size(), manifest.bytes().clone())
}

async fn receive(
    call: &Call<'_>,
    repository: Repository<'_>,
    name: &Name,
    content: Option<ByteStream>,
) -> Answer<Manifest> {
    let invalid = |cause: &dyn std::fmt::Display| Failure::bad("MANIFEST_INVALID", cause);
    let (limit, mut bytes) = (call.registry.config.max_manifest_bytes, Vec::new());
    let mut content = content.ok_or_else(|| invalid(&"the request has no body"))?;
    while let Some(piece) = content.try_next().await? {
        if Size((bytes.len() + piece.len()) as u64) > limit {
            let message = format!("the manifest is larger than the limit of {limit}");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "MANIFEST_INVALID", message));
        }
        bytes.extend_from_slice(&piece);
    }
    let manifest = match name {
        Name::Digest(digest) => Manifest::parse_expecting(bytes, digest),
        Name::Tag(_) => Manifest::parse(bytes),
        Name::Invalid => return Err(invalid(&"a tag has up to 128 letters, digits, dots, dashes and underscores")),
    };
    let manifest = manifest.map_err(|error| match error.kind() {
        ErrorKind::Verification => Failure::bad("DIGEST_INVALID", error),
        _ => invalid(&error),
    })?;
    let stated = call.header(header::CONTENT_TYPE).and_then(|value| value.split(';').next()).unwrap_or_default().trim();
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
fn authorize(call: &Call<'_>, repository: &str, manifest: &Manifest, tag: Option<&str>) -> Answer<()> {
    if signatures::is_signature(manifest) || tag.is_some_and(signatures::is_signature_tag) {
        call.require(Right::Sign, repository)?;
    }
    if !signatures::is_only_signature(manifest) || tag.is_some_and(|tag| !signatures::is_signature_tag(tag)) {
        call.require(Right::Push, repository)?;
    }
    Ok(())
}

pub async fn put(call: &Call<'_>, repository: Repository<'_>, name: &Name, content: Option<ByteStream>) -> Answer {
    let manifest = receive(call, repository, name, content).await?;
    let (digest, tag) = (manifest.digest(), if let Name::Tag(tag) = name { Some(tag.as_str()) } else { None });
    authorize(call, repository.keys.0, &manifest, tag)?;
    let (wanted, unwanted) = (call.header(header::IF_MATCH), call.header(header::IF_NONE_MATCH));
    let allows = |current: Option<&Digest>| {
        wanted.is_none_or(|wanted| lists(wanted, current)) && unwanted.is_none_or(|unwanted| !lists(unwanted, current))
    };
    let moved = || Failure::new(StatusCode::PRECONDITION_FAILED, "PRECONDITION_FAILED", "the tag is not as expected");
    // Setting the tag decides. Looking first only saves storing a manifest that no tag will name.
    if let Some(tag) = tag.filter(|_| wanted.or(unwanted).is_some())
        && !allows(repository.tag(tag).await?.as_ref())
    {
        return Err(moved());
    }
    let set_tag = async {
        let Some(tag) = tag else { return Ok(true) };
        repository.set_tag(tag, digest, allows).await
    };
    match repository.put_manifest(&manifest, set_tag).await {
        Ok(true) => {}
        Ok(false) => return Err(moved()),
        Err(error) if error.is_not_found() => return Err(Failure::bad("MANIFEST_BLOB_UNKNOWN", error)),
        Err(error) => return Err(error.into()),
    }
    let location = format!("/v2/{}/manifests/{digest}", repository.keys.0);
    let reply = Reply::new(StatusCode::CREATED).digest(digest).header(header::LOCATION, location);
    Ok(manifest.subject().into_iter().fold(reply, |reply, subject| reply.protocol("oci-subject", &subject.digest)))
}

pub async fn delete(repository: Repository<'_>, name: &Name) -> Answer {
    let removed = match name {
        Name::Tag(tag) => repository.remove_tag(tag).await?,
        Name::Digest(digest) => repository.remove_manifest(digest).await?,
        Name::Invalid => false,
    };
    if removed { Ok(Reply::new(StatusCode::ACCEPTED)) } else { Err(unknown(repository, name)) }
}
