//! Writes to a repository, with retries (distribution-spec, "Push"): blobs, manifests, their referrer lists, and tags
//! that others may be changing at the same time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result, retry::Backoff};
use davit_oci::{Descriptor, Digest, Location, Manifest, Memory, Selector, Source, TagChange, media};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue, IF_MATCH, IF_NONE_MATCH};
use reqwest::{Method, StatusCode};

use crate::error::Attempt;
use crate::referrers::{self, ReferrerKind};
use crate::repository_endpoint::{FetchedManifest, RepositoryEndpoint};
use crate::response::Response;
use crate::retry::Retries;
use crate::sync::lock;
use crate::{nv2_tag, upload};

/// Of each group of writers that collide, one wins; with the backoff between rounds this serves dozens at once.
const MAX_TAG_WRITES: usize = 32;

/// Limits of the pause between writing a tag and reading it back.
const MIN_READ_BACK_DELAY: Duration = Duration::from_millis(10);
const MAX_READ_BACK_DELAY: Duration = Duration::from_secs(2);

/// One lock for each tag, which keeps this process's own updates of the tag from racing each other.
pub(crate) type TagLocks = Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>;

pub(crate) struct Pusher<'a> {
    pub origin: &'a RepositoryEndpoint,
    pub tag_locks: &'a TagLocks,
}

impl Pusher<'_> {
    pub async fn has_blob(&self, blob: &Descriptor) -> Result<bool> {
        let request = self.origin.request(Method::HEAD, &format!("blobs/{}", blob.digest))?;
        match self.retry(|| self.origin.send(request.clone())).await {
            Ok(_) => Ok(true),
            // Some registries refuse HEAD, and some a repository that does not exist yet. The upload will tell.
            Err(failure) if failure.kind() == ErrorKind::Denied => Ok(false),
            Err(failure) if failure.status().is_some() && !failure.retryable => Ok(false),
            Err(failure) => Err(failure.into()),
        }
    }

    pub async fn put_blob(&self, blob: &Descriptor, from: &dyn Source) -> Result<()> {
        let mount_from = match from.location() {
            Location::Registry { host, repository } if *host == self.origin.endpoint.host => Some(repository.as_str()),
            _ => None,
        };
        Ok(self.retry(|| upload::upload(self.origin, blob, from, mount_from)).await?)
    }

    pub async fn put_manifest(&self, manifest: &Manifest, tag: Option<&str>) -> Result<()> {
        let selector = match tag {
            Some(tag) => Selector::Tag(tag.to_owned()),
            None => Selector::Digest(manifest.digest().clone()),
        };
        let in_nv2_tag = self.add_to_nv2_tags(manifest).await?;
        let response = match self.write_manifest(manifest, &selector, HeaderMap::new()).await {
            // The copy in the `.nv2` tag is enough, unless the index is to have a tag of its own.
            Err(failure) if in_nv2_tag && tag.is_none() && failure.kind() == ErrorKind::InvalidContent => return Ok(()),
            response => response?,
        };

        // distribution-spec, "Pushing Manifests with Subject". Early implementations of the API send no header.
        if let Some(subject) = manifest.subject()
            && !response.headers().contains_key("oci-subject")
            && !self.has_route(ReferrerKind::Subject, &subject.digest).await?
        {
            let entry = manifest.referrer_descriptor();
            let fallback_tag = ReferrerKind::Subject.tag(&subject.digest);
            self.update_tag(&fallback_tag, &|index| referrers::with_entry(index, &entry)).await?;
        }
        Ok(())
    }

    /// The write is conditional, which decides a race on a registry that honours conditions. Most ignore them, so the
    /// tag is also read back, after a pause in which a rival that read before this write can finish its own.
    pub async fn update_tag(&self, tag: &str, change: &TagChange<'_>) -> Result<()> {
        let tag_lock = Arc::clone(lock(self.tag_locks).entry(tag.to_owned()).or_default());
        let _guard = tag_lock.lock().await;

        let selector = Selector::Tag(tag.to_owned());
        let mut backoff = Backoff::new(MIN_READ_BACK_DELAY, MAX_READ_BACK_DELAY);
        for _ in 0..=MAX_TAG_WRITES {
            let start = Instant::now();
            let fetched = self.retry(|| self.origin.optional_manifest(tag)).await?;
            let current = fetched.as_ref().map(|fetched| &fetched.manifest);
            let Some(changed) = change(current)? else { return Ok(()) };
            if current.is_some_and(|current| current.digest() == changed.digest()) {
                return Ok(());
            }

            match self.write_manifest(&changed, &selector, unchanged_since(fetched.as_ref())).await {
                Ok(_) => tokio::time::sleep((start.elapsed() * 2).min(MAX_READ_BACK_DELAY) + backoff.delay()).await,
                Err(failure) if failure.status() == Some(StatusCode::PRECONDITION_FAILED) => backoff.wait().await,
                Err(failure) => return Err(failure.into()),
            }
        }

        let repository = format!("{}/{}", self.origin.endpoint.host, self.origin.name);
        Err(Error::network(format!("{repository}:{tag} changed under each of {MAX_TAG_WRITES} updates"))
            .hint("try again when fewer others are writing to it"))
    }

    pub async fn has_referrers_api(&self, subject: &Digest) -> Result<bool> {
        let response = self.retry(|| referrers::ask_route(self.origin, ReferrerKind::Subject, subject)).await?;
        let content_type = response.as_ref().and_then(|response| response.header(CONTENT_TYPE));
        Ok(content_type.is_some_and(|content_type| content_type.starts_with(media::INDEX)))
    }

    async fn retry<T, F: Future<Output = Attempt<T>>>(&self, attempt: impl Fn() -> F) -> Attempt<T> {
        Retries::new(self.origin.network()).run(attempt).await
    }

    async fn write_manifest(
        &self,
        manifest: &Manifest,
        selector: &Selector,
        condition: HeaderMap,
    ) -> Attempt<Response> {
        let request = self.origin.manifest_request(Method::PUT, selector)?;
        let mut request = request.body(manifest.media_type(), manifest.bytes().clone());
        request.headers.extend(condition);
        let response = self.retry(|| self.origin.send(request.clone())).await?;

        if let Some(stored) = response.content_digest()
            && stored != *manifest.digest()
            && stored.check(manifest.bytes()).is_err()
        {
            let message = format!("the registry changed manifest {} into {stored}", manifest.digest());
            return Err(Error::verification(message).context(&response.request).into());
        }
        Ok(response)
    }

    /// A registry that refuses the route is taken not to have it.
    async fn has_route(&self, kind: ReferrerKind, subject: &Digest) -> Result<bool> {
        match self.retry(|| referrers::ask_route(self.origin, kind, subject)).await {
            Err(failure) if failure.kind() == ErrorKind::Denied => Ok(false),
            response => Ok(response?.is_some()),
        }
    }

    /// Stores an index that has a config in the `.nv2` tag of each manifest that it lists, unless the registry has the
    /// Notary route. Returns whether it did.
    async fn add_to_nv2_tags(&self, index: &Manifest) -> Result<bool> {
        let Some(config) = index.config() else { return Ok(false) };
        let Some(first) = index.manifests().first() else { return Ok(false) };
        if self.has_route(ReferrerKind::Config, &first.digest).await? {
            return Ok(false);
        }

        self.put_small_blob(index.bytes().clone()).await?;
        self.put_small_blob(nv2_tag::CONFIG.into()).await?;
        let layers = nv2_tag::layers(index, config);
        for listed in index.manifests() {
            let tag = ReferrerKind::Config.tag(&listed.digest);
            self.update_tag(&tag, &|current| nv2_tag::with_layers(current, &layers)).await?;
        }
        Ok(true)
    }

    async fn put_small_blob(&self, bytes: Bytes) -> Result<()> {
        let source = Memory::new();
        let blob = source.add_blob("", bytes);
        if !self.has_blob(&blob).await? {
            self.put_blob(&blob, &source).await?;
        }
        Ok(())
    }
}

/// The headers that make a write fail if the tag has changed since it was read as `fetched`.
fn unchanged_since(fetched: Option<&FetchedManifest>) -> HeaderMap {
    match fetched {
        None => HeaderMap::from_iter([(IF_NONE_MATCH, HeaderValue::from_static("*"))]),
        Some(FetchedManifest { etag: Some(etag), .. }) => HeaderMap::from_iter([(IF_MATCH, etag.clone())]),
        Some(_) => HeaderMap::new(),
    }
}
