//! Writes to a repository, with retries (distribution-spec, "Push"): blobs, manifests, their referrer lists, and tags
//! that others may be changing at the same time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result, retry::Backoff};
use davit_oci::{
    Descriptor, Digest, Location, Manifest, Memory, ReferrerKind, Selector, Source, TagChange, TagDeletion,
};
use reqwest::header::{HeaderMap, HeaderValue, IF_MATCH, IF_NONE_MATCH};
use reqwest::{Method, StatusCode};

use crate::error::{Attempt, Failure, is_rejection};
use crate::referrers::{self, Listed, Route};
use crate::repository_endpoint::{FetchedManifest, RepositoryEndpoint};
use crate::response::Response;
use crate::retry::Retries;
use crate::sync::lock;
use crate::{nv2_tag, referrer_lists, upload};

/// Of each group of writers that collide, one wins; with the backoff between rounds this serves dozens at once.
const MAX_TAG_WRITES: usize = 32;

/// A 412 that leaves the tag as it was is a refusal, such as an immutable tag's. It is tried this often, since a rival's
/// write may take a moment to show.
const MAX_UNEXPLAINED_412: u32 = 3;

/// Limits of the pause between writing a tag and reading it back.
const MIN_READ_BACK_DELAY: Duration = Duration::from_millis(10);
const MAX_READ_BACK_DELAY: Duration = Duration::from_secs(2);

/// One lock for each tag, which keeps this process's own updates of the tag from racing each other.
pub(crate) type TagLocks = Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>;

/// A conditional write that got a 412.
struct RefusedWrite {
    /// What the tag named before the write.
    current: Option<Digest>,
    failure: Failure,
    /// How many in a row were refused with the tag unchanged.
    times: u32,
}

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
        Ok(upload::upload(self.origin, blob, from, mount_from).await?)
    }

    pub async fn put_manifest(&self, manifest: &Manifest, tag: Option<&str>) -> Result<()> {
        let selector = match tag {
            Some(tag) => Selector::Tag(tag.to_owned()),
            None => Selector::Digest(manifest.digest().clone()),
        };
        let in_nv2_tag = self.add_to_nv2_tags(manifest).await?;
        let acknowledged = match self.write_manifest(manifest, &selector, HeaderMap::new()).await {
            Ok(response) => response.headers().contains_key("oci-subject"),
            // The copy in the `.nv2` tag is enough, unless the index is to have a tag of its own.
            Err(failure) if in_nv2_tag && tag.is_none() && failure.kind() == ErrorKind::InvalidContent => return Ok(()),
            Err(failure) if self.changes_nothing(&failure, manifest, &selector).await => false,
            Err(failure) => return Err(failure.into()),
        };
        match manifest.subject() {
            Some(subject) => self.list_as_referrer(manifest, &subject.digest, acknowledged).await,
            None => Ok(()),
        }
    }

    /// Whether a refused write would have changed nothing. Registries refuse any write to an immutable tag, each with
    /// another status.
    async fn changes_nothing(&self, failure: &Failure, manifest: &Manifest, selector: &Selector) -> bool {
        if !failure.status().is_some_and(|status| is_rejection(status) && status != StatusCode::UNAUTHORIZED) {
            return false;
        }
        let current = self.retry(|| self.origin.manifest(selector)).await;
        current.is_ok_and(|current| current.manifest.bytes() == manifest.bytes())
    }

    /// Makes sure that readers will find a manifest by its subject (distribution-spec, "Pushing Manifests with Subject").
    async fn list_as_referrer(&self, manifest: &Manifest, subject: &Digest, acknowledged: bool) -> Result<()> {
        let listed = referrers::check_listed(self.origin, subject, manifest.digest(), acknowledged).await;
        if listed == Listed::Yes {
            return Ok(());
        }
        let entry = manifest.referrer_descriptor();
        self.update_tag(&subject.fallback_tag(), &|index| referrer_lists::with_entry(index, &entry)).await?;

        if listed == Listed::OnlyOthers {
            let message = format!("the registry took {}, but its referrers API does not list it", manifest.digest());
            return Err(Error::network(message).hint("if the registry is only slow to list it, run the command again"));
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
        let mut refused: Option<RefusedWrite> = None;
        for _ in 0..=MAX_TAG_WRITES {
            let start = Instant::now();
            let fetched = self.retry(|| self.origin.optional_manifest(tag)).await?;
            let current = fetched.as_ref().map(|fetched| &fetched.manifest);
            let Some(changed) = change(current)? else { return Ok(()) };
            if current.is_some_and(|current| current.digest() == changed.digest()) {
                return Ok(());
            }

            let current = current.map(|current| current.digest().clone());
            let times = match refused.take().filter(|refused| refused.current == current) {
                Some(refused) if refused.times >= MAX_UNEXPLAINED_412 => return Err(refused.failure.into()),
                Some(refused) => refused.times,
                None => 0,
            };

            match self.write_manifest(&changed, &selector, unchanged_since(fetched.as_ref())).await {
                Ok(_) => tokio::time::sleep((start.elapsed() * 2).min(MAX_READ_BACK_DELAY) + backoff.delay()).await,
                Err(failure) if failure.status() == Some(StatusCode::PRECONDITION_FAILED) => {
                    refused = Some(RefusedWrite { current, failure, times: times + 1 });
                    backoff.wait().await;
                }
                Err(failure) => return Err(failure.into()),
            }
        }

        let repository = format!("{}/{}", self.origin.endpoint.host, self.origin.name);
        Err(Error::network(format!("{repository}:{tag} changed under each of {MAX_TAG_WRITES} updates"))
            .hint("try again when fewer others are writing to it"))
    }

    pub async fn has_referrers_api(&self, subject: &Digest) -> Result<bool> {
        Ok(self.retry(|| referrers::probe(self.origin, subject)).await?)
    }

    /// distribution-spec, "Deleting tags": a registry that cannot answers 400 or 405. Some answer 404 for any tag.
    pub async fn delete_tag(&self, tag: &str) -> Result<TagDeletion> {
        let selector = Selector::Tag(tag.to_owned());
        self.retry(|| self.origin.manifest(&selector)).await?;

        let Err(failure) = self.retry(|| self.origin.delete_manifest(&selector)).await else {
            return Ok(TagDeletion::Deleted);
        };
        match (failure.status().map(|status| status.as_u16()), failure.code()) {
            // An attempt whose response was lost may have deleted it.
            (Some(404), _) => match self.retry(|| self.origin.optional_manifest(tag)).await? {
                Some(_) => Ok(TagDeletion::Unsupported),
                None => Ok(TagDeletion::Deleted),
            },
            (Some(400 | 405 | 501), code) if code != Some("DENIED") => Ok(TagDeletion::Unsupported),
            _ => Err(failure.into()),
        }
    }

    /// distribution-spec, "Deleting Manifests": the client takes a referrer out of its subject's fallback tag.
    pub async fn delete_manifest(&self, digest: &Digest) -> Result<()> {
        let selector = Selector::Digest(digest.clone());
        let subject = match self.retry(|| self.origin.manifest(&selector)).await {
            Ok(fetched) => fetched.manifest.subject().cloned(),
            Err(failure) if failure.kind() == ErrorKind::InvalidContent => None,
            Err(failure) => return Err(failure.into()),
        };

        match self.retry(|| self.origin.delete_manifest(&selector)).await {
            Err(failure) if failure.status() == Some(StatusCode::METHOD_NOT_ALLOWED) => {
                return Err(Error::from(failure).hint("the registry has deletes turned off, or is read-only"));
            }
            deleted => deleted?,
        }
        let Some(subject) = subject else { return Ok(()) };
        self.update_tag(&subject.digest.fallback_tag(), &|index| referrer_lists::without_entry(index, digest)).await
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
        let response = self.retry(|| self.origin.send(request.clone())).await?.require_acknowledgement(&request.url)?;

        if let Some(stored) = response.content_digest()
            && stored != *manifest.digest()
            && stored.check(manifest.bytes()).is_err()
        {
            let message = format!("the registry changed manifest {} into {stored}", manifest.digest());
            return Err(Error::verification(message).context(&response.request).into());
        }
        Ok(response)
    }

    /// Stores an index that has a config in the `.nv2` tag of each manifest that it lists, unless the Notary route is
    /// proven. Returns whether it did.
    async fn add_to_nv2_tags(&self, index: &Manifest) -> Result<bool> {
        let Some(config) = index.config() else { return Ok(false) };
        let Some(first) = index.manifests().first() else { return Ok(false) };
        let route = referrers::ask_route(self.origin, ReferrerKind::Config, &first.digest).await;
        if matches!(route, Ok(Route::Proven(_))) {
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
