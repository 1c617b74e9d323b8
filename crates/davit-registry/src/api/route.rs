//! Reads a request's path. A repository's name has slashes, so a route is known by its end.

use davit_oci::{Digest, is_repository, is_tag};
use uuid::Uuid;

use super::error::{ApiError, ApiResult};

#[derive(Debug, PartialEq, Eq)]
pub enum Route {
    Base,
    Catalog,
    Token,
    Health,
    Ready,
    Metrics,
    Repository(String, Resource),
}

/// Something in a repository.
#[derive(Debug, PartialEq, Eq)]
pub enum Resource {
    Blob(Digest),
    Uploads,
    Upload(Uuid),
    Manifest(ManifestRef),
    ReferrerMetadata(ManifestRef),
    Referrers(Digest),
    Tags,
}

/// What a manifest is asked for by.
#[derive(Debug, PartialEq, Eq)]
pub enum ManifestRef {
    Tag(String),
    Digest(Digest),
    /// Neither a tag nor a digest. No manifest can have this name.
    Invalid,
}

pub fn digest(text: &str) -> ApiResult<Digest> {
    text.parse().map_err(|cause| ApiError::bad_request("DIGEST_INVALID", cause))
}

fn name(text: &str) -> ApiResult<ManifestRef> {
    Ok(match text {
        _ if text.contains(':') => ManifestRef::Digest(digest(text)?),
        _ if is_tag(text) => ManifestRef::Tag(text.to_owned()),
        _ => ManifestRef::Invalid,
    })
}

pub fn upload_unknown() -> ApiError {
    ApiError::not_found("BLOB_UPLOAD_UNKNOWN", "the upload has ended or expired, or never began")
}

impl Route {
    pub fn parse(path: &str) -> ApiResult<Self> {
        // Some clients escape a digest's colon. No other character of a valid path has a reason to be escaped.
        let path = path.replace("%3A", ":").replace("%3a", ":");
        let parts: Vec<&str> = path.split('/').skip(1).collect();
        let (repository, resource) = match parts[..] {
            ["v2"] | ["v2", ""] => return Ok(Self::Base),
            ["v2", "_catalog"] => return Ok(Self::Catalog),
            // Below `/v2/`, because many proxies pass on nothing else.
            ["v2", "token"] => return Ok(Self::Token),
            // Health checks that were written for registry:2 ask for `/`.
            ["healthz" | ""] => return Ok(Self::Health),
            ["readyz"] => return Ok(Self::Ready),
            ["metrics"] => return Ok(Self::Metrics),
            ["v2", ref repository @ .., "tags", "list"] => (repository, Resource::Tags),
            ["v2", ref repository @ .., "manifests", text] => (repository, Resource::Manifest(name(text)?)),
            ["v2", ref repository @ .., "manifests", text, "referrer-metadata"] => {
                // The prototype's own example leaves out the digest's algorithm.
                let bare = format!("sha256:{text}").parse().map(ManifestRef::Digest);
                (repository, Resource::ReferrerMetadata(bare.or_else(|_| name(text))?))
            }
            ["v2", ref repository @ .., "blobs", "uploads"] | ["v2", ref repository @ .., "blobs", "uploads", ""] => {
                (repository, Resource::Uploads)
            }
            ["v2", ref repository @ .., "blobs", "uploads", id] => {
                (repository, Resource::Upload(id.parse().map_err(|_| upload_unknown())?))
            }
            ["v2", ref repository @ .., "blobs", text] => (repository, Resource::Blob(digest(text)?)),
            ["v2", ref repository @ .., "referrers", text] => (repository, Resource::Referrers(digest(text)?)),
            _ => return Err(ApiError::not_found("UNSUPPORTED", "the registry has no such route")),
        };

        let repository = repository.join("/");
        if !is_repository(&repository) {
            let rule = "a repository has up to 255 lower-case letters and digits, joined by . _ - or /";
            return Err(ApiError::bad_request("NAME_INVALID", rule));
        }
        Ok(Self::Repository(repository, resource))
    }

    /// The route's name in the metrics.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Base => "base",
            Self::Catalog => "catalog",
            Self::Token => "token",
            Self::Health | Self::Ready => "health",
            Self::Metrics => "metrics",
            Self::Repository(_, Resource::Blob(_)) => "blob",
            Self::Repository(_, Resource::Uploads | Resource::Upload(_)) => "upload",
            Self::Repository(_, Resource::Manifest(_)) => "manifest",
            Self::Repository(_, Resource::Referrers(_) | Resource::ReferrerMetadata(_)) => "referrers",
            Self::Repository(_, Resource::Tags) => "tags",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repository_may_be_named_like_a_route() {
        let tag = |tag: &str| ManifestRef::Tag(tag.to_owned());
        for (path, repository, resource) in [
            ("/v2/a/manifests/manifests/list", "a/manifests", Resource::Manifest(tag("list"))),
            ("/v2/a/manifests/tags/list", "a/manifests", Resource::Tags),
            ("/v2/blobs/uploads/manifests/1", "blobs/uploads", Resource::Manifest(tag("1"))),
            ("/v2/a/manifests/referrer-metadata", "a", Resource::Manifest(tag("referrer-metadata"))),
            ("/v2/a/manifests/1/referrer-metadata", "a", Resource::ReferrerMetadata(tag("1"))),
            ("/v2/a/manifests/..", "a", Resource::Manifest(ManifestRef::Invalid)),
        ] {
            assert_eq!(Route::parse(path).unwrap(), Route::Repository(repository.to_owned(), resource));
        }
    }

    #[test]
    fn no_path_leaves_the_storage() {
        for repository in ["..", "a/../b", "a/%2e%2e/b", "a//b", "a/_layers", ""] {
            assert!(Route::parse(&format!("/v2/{repository}/tags/list")).is_err(), "{repository}");
        }
    }
}
