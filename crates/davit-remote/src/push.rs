//! A repository to write to (distribution-spec, "Push"): manifests, their referrer lists, and tags that others may be
//! changing at the same time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use davit_base::{Error, ErrorKind, Result, retry::Backoff};
use davit_oci::{Descriptor, Digest, Location, Manifest, Selector, Source, Target, media};
use reqwest::header::{HeaderName, HeaderValue, IF_MATCH, IF_NONE_MATCH};
use reqwest::{Method, StatusCode};

use crate::failure::Attempt;
use crate::referrers::{self, Kind};
use crate::{body::Answer, carrier, lock, repository::Repository};

/// Of each group of writers that collide, one wins; with the backoff between rounds this serves dozens at once.
const MAX_TAG_WRITES: usize = 32;

/// Bounds of the pause between writing a tag and reading it back.
const MIN_SETTLE: Duration = Duration::from_millis(10);
const MAX_SETTLE: Duration = Duration::from_secs(2);

impl Repository {
    async fn write(
        &self,
        manifest: &Manifest,
        selector: &Selector,
        condition: Option<(HeaderName, HeaderValue)>,
    ) -> Attempt<Answer> {
        let request = self.origin().manifest_request(Method::PUT, selector)?;
        let mut request = request.body(manifest.media_type(), manifest.bytes().clone());
        request.headers.extend(condition);
        let answer = self.retry(|| self.origin().send(request.clone())).await?;
        let stored = answer.header("docker-content-digest").and_then(|digest| digest.parse::<Digest>().ok());
        match stored.filter(|stored| stored != manifest.digest() && stored.check(manifest.bytes()).is_err()) {
            Some(stored) => Err(Error::verification(format!(
                "{}: the registry changed manifest {} into {stored}",
                answer.what,
                manifest.digest()
            ))
            .into()),
            None => Ok(answer),
        }
    }

    /// A registry that refuses the route is taken not to have it.
    async fn has_route(&self, kind: Kind, subject: &Digest) -> Result<bool> {
        match self.retry(|| self.origin().ask_route(kind, subject)).await {
            Err(failure) if failure.kind() == ErrorKind::Denied => Ok(false),
            answer => Ok(answer?.is_some()),
        }
    }

    /// Stores an index with a config in the `.nv2` tag of each manifest that it lists, unless the registry has the
    /// Notary route. Returns whether it did.
    async fn carry(&self, index: &Manifest) -> Result<bool> {
        let (Some(config), Some(first)) = (index.config(), index.manifests().first()) else { return Ok(false) };
        if self.has_route(Kind::Config, &first.digest).await? {
            return Ok(false);
        }
        self.put_bytes(carrier::INDEX_LAYER, index.bytes().clone()).await?;
        self.put_bytes(media::EMPTY, carrier::CONFIG.into()).await?;
        let layers = carrier::layers(index, config);
        for listed in index.manifests() {
            self.update_tag(&Kind::Config.tag(&listed.digest), &|now| carrier::with_layers(now, &layers)).await?;
        }
        Ok(true)
    }
}

#[async_trait]
impl Target for Repository {
    async fn has_blob(&self, blob: &Descriptor) -> Result<bool> {
        let request = self.origin().request(Method::HEAD, &format!("blobs/{}", blob.digest))?;
        match self.retry(|| self.origin().send(request.clone())).await {
            Ok(_) => Ok(true),
            // Some registries refuse HEAD, and some a repository that does not exist yet. The upload will tell.
            Err(failure) if failure.kind() == ErrorKind::Denied => Ok(false),
            Err(failure) if failure.status.is_some() && !failure.transient => Ok(false),
            Err(failure) => Err(failure.error),
        }
    }

    async fn put_blob(&self, blob: &Descriptor, from: &dyn Source) -> Result<()> {
        let origin = self.origin();
        let sibling = match from.location() {
            Location::Registry { host, repository } if *host == origin.endpoint.host => Some(repository.as_str()),
            _ => None,
        };
        Ok(self.retry(|| origin.upload(blob, from, sibling)).await?)
    }

    async fn put_manifest(&self, manifest: &Manifest, tag: Option<&str>) -> Result<()> {
        let selector = tag.map_or_else(|| Selector::Digest(manifest.digest().clone()), |tag| Selector::Tag(tag.into()));
        let carried = self.carry(manifest).await?;
        let indexed = match self.write(manifest, &selector, None).await {
            // It is kept in its other form, which is enough unless it is to have a tag.
            Err(failure) if carried && tag.is_none() && failure.kind() == ErrorKind::InvalidContent => return Ok(()),
            answer => answer?.headers().contains_key("oci-subject"),
        };
        // distribution-spec, "Pushing Manifests with Subject". Early implementations of the API send no header.
        if let Some(subject) = manifest.subject().filter(|_| !indexed)
            && !self.has_route(Kind::Subject, &subject.digest).await?
        {
            let entry = manifest.referrer_descriptor();
            self.update_tag(&Kind::Subject.tag(&subject.digest), &|index| referrers::with_entry(index, &entry)).await?;
        }
        Ok(())
    }

    /// The write is conditional, which settles a race on a registry that honours that. Most ignore it, so the tag is
    /// also read back, after a pause in which a rival that read before this write can finish its own.
    async fn update_tag(
        &self,
        tag: &str,
        change: &(dyn for<'m> Fn(Option<&'m Manifest>) -> Result<Option<Manifest>> + Send + Sync),
    ) -> Result<()> {
        let turn = Arc::clone(lock(&self.updating).entry(tag.to_owned()).or_default());
        let _turn = turn.lock().await;
        let (selector, mut backoff) = (Selector::Tag(tag.to_owned()), Backoff::new(MIN_SETTLE, MAX_SETTLE));
        for _ in 0..=MAX_TAG_WRITES {
            let start = Instant::now();
            let (current, condition) = match self.retry(|| self.origin().tagged(tag)).await? {
                Some((current, etag)) => (Some(current), etag.map(|etag| (IF_MATCH, etag))),
                None => (None, Some((IF_NONE_MATCH, HeaderValue::from_static("*")))),
            };
            let differs = |changed: &Manifest| current.as_ref().is_none_or(|now| now.digest() != changed.digest());
            let Some(changed) = change(current.as_ref())?.filter(differs) else { return Ok(()) };
            match self.write(&changed, &selector, condition).await {
                Ok(_) => tokio::time::sleep((start.elapsed() * 2).min(MAX_SETTLE) + backoff.delay()).await,
                Err(failure) if failure.status == Some(StatusCode::PRECONDITION_FAILED) => backoff.wait().await,
                Err(failure) => return Err(failure.error),
            }
        }
        Err(Error::network(format!("{}:{tag} changed under each of {MAX_TAG_WRITES} updates", self.location()))
            .hint("try again when fewer others are writing to it"))
    }

    async fn has_referrers_api(&self, subject: &Digest) -> Result<bool> {
        let answer = self.retry(|| self.origin().ask_route(Kind::Subject, subject)).await?;
        Ok(answer
            .is_some_and(|answer| answer.header("content-type").is_some_and(|kind| kind.starts_with(media::INDEX))))
    }
}
