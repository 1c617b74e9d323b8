//! A registry's repository as a [`Source`] and a [`Target`]. Reads go through `failover`, and writes through `push`.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use davit_base::{Error, Result};
use davit_oci::{
    ByteStream, Descriptor, Digest, Location, MAX_MANIFEST, Manifest, ReferrerKind, ReferrerList, Selector, Source,
    TagChange, TagDeletion, Target, read_blob,
};

use crate::endpoint::{Endpoint, Health};
use crate::failover::Failover;
use crate::push::{Pusher, TagLocks};
use crate::repository_endpoint::RepositoryEndpoint;
use crate::sync::lock;
use crate::{download, nv2_tag, referrers};

pub(crate) struct Repository {
    location: Location,
    failover: Arc<Failover>,
    tag_locks: TagLocks,
}

impl Repository {
    pub fn new(location: Location, mirrors: Vec<RepositoryEndpoint>, origin: RepositoryEndpoint) -> Self {
        Self { location, failover: Arc::new(Failover::new(mirrors, origin)), tag_locks: TagLocks::default() }
    }

    fn pusher(&self) -> Pusher<'_> {
        Pusher { origin: &self.failover.origin, tag_locks: &self.tag_locks }
    }

    /// The blob that holds the index `digest`, if a `.nv2` tag was seen to list one.
    fn nv2_index_blob(&self, digest: &Digest) -> Option<Descriptor> {
        let size = self.failover.hosts().find_map(|host| lock(&host.shared.nv2_index_sizes).get(digest).copied())?;
        Some(Descriptor::new(nv2_tag::INDEX_LAYER, digest.clone(), size))
    }

    async fn open_blob(&self, digest: &Digest, size: Option<u64>, offset: u64) -> Result<ByteStream> {
        let failover = Arc::clone(&self.failover);
        let digest = digest.clone();
        let serving: Arc<Mutex<Option<Arc<Endpoint>>>> = Arc::default();
        let open = move |offset| {
            // A second call means that the host which served until now cut the download.
            if let Some(endpoint) = lock(&serving).take() {
                endpoint.record_failure(Health::CutDownload);
            }
            let failover = Arc::clone(&failover);
            let digest = digest.clone();
            let serving = Arc::clone(&serving);
            async move {
                let opened = failover.round(|host| async {
                    let part = host.blob(&digest, offset).await?;
                    *lock(&serving) = Some(Arc::clone(&host.endpoint));
                    Ok(part)
                });
                opened.await
            }
        };
        let (chunks, _) = download::resumable(self.failover.origin.network(), offset, size, open).await?;
        Ok(chunks)
    }
}

#[async_trait]
impl Source for Repository {
    fn location(&self) -> &Location {
        &self.location
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        if let Selector::Digest(digest) = selector
            && let Some(blob) = self.nv2_index_blob(digest)
        {
            return Manifest::parse_expecting(read_blob(self, &blob, MAX_MANIFEST).await?, digest);
        }
        Ok(self.failover.retry(|host| host.manifest(selector)).await?.manifest)
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        self.open_blob(&blob.digest, Some(blob.size), offset).await
    }

    async fn blob_of_unknown_size(&self, digest: &Digest) -> Result<ByteStream> {
        self.open_blob(digest, None, 0).await
    }

    async fn blob_range(&self, blob: &Descriptor, range: Range<u64>) -> Result<ByteStream> {
        if range.is_empty() {
            return Ok(Box::pin(futures_util::stream::empty()));
        }
        // A range is only a shortcut, so its caller goes back to one request in place of retries.
        let response = self.failover.round(|host| host.blob_range(&blob.digest, &range)).await?;
        download::exact_range(response, &range)
    }

    async fn resolve_tag(&self, tag: &str) -> Result<Digest> {
        Ok(self.failover.retry(|host| host.resolve_tag(tag)).await?)
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(self.list_referrers(ReferrerKind::Subject, subject).await?.entries)
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(self.list_referrers(ReferrerKind::Config, subject).await?.entries)
    }

    /// A mirror that lists nothing may have been filled without signatures, so the next host is asked.
    async fn list_referrers(&self, kind: ReferrerKind, subject: &Digest) -> Result<ReferrerList> {
        let origin_is_sure = &AtomicBool::new(false);
        let list = self.failover.retry(|host| async move {
            let list = referrers::list(host, kind, subject).await?;
            if !list.entries.is_empty() {
                return Ok(list);
            }
            if std::ptr::eq(host, &self.failover.origin) {
                origin_is_sure.store(list.complete, Ordering::Relaxed);
            }
            Err(Error::not_found(format!("nothing refers to {subject}")).into())
        });
        match list.await {
            Err(failure) if failure.error.is_not_found() => {
                Ok(ReferrerList { entries: Vec::new(), complete: origin_is_sure.load(Ordering::Relaxed) })
            }
            list => Ok(list?),
        }
    }

    /// A mirror may list only the tags that it was asked for, so there is no snapshot where one is in use.
    async fn with_tag_snapshot(&self) -> Option<Arc<dyn Source>> {
        let origin = &self.failover.origin;
        let is_registry = matches!(&self.location, Location::Registry { host, .. } if *host == origin.endpoint.host);
        if self.failover.has_mirrors() || !is_registry {
            return None;
        }
        Some(Arc::new(Self::new(self.location.clone(), Vec::new(), origin.with_tag_snapshot().await?)))
    }

    async fn tags(&self) -> Result<Vec<String>> {
        Ok(self.failover.retry(RepositoryEndpoint::tags).await?)
    }
}

#[async_trait]
impl Target for Repository {
    async fn has_blob(&self, blob: &Descriptor) -> Result<bool> {
        self.pusher().has_blob(blob).await
    }

    async fn put_blob(&self, blob: &Descriptor, from: &dyn Source) -> Result<()> {
        self.pusher().put_blob(blob, from).await
    }

    async fn put_manifest(&self, manifest: &Manifest, tag: Option<&str>) -> Result<()> {
        self.pusher().put_manifest(manifest, tag).await
    }

    async fn update_tag(&self, tag: &str, change: &TagChange<'_>) -> Result<()> {
        self.pusher().update_tag(tag, change).await
    }

    async fn delete_tag(&self, tag: &str) -> Result<TagDeletion> {
        self.pusher().delete_tag(tag).await
    }

    async fn delete_manifest(&self, digest: &Digest) -> Result<()> {
        self.pusher().delete_manifest(digest).await
    }

    async fn has_referrers_api(&self, subject: &Digest) -> Result<bool> {
        self.pusher().has_referrers_api(subject).await
    }
}
