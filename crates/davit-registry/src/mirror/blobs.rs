//! A mirrored repository's blobs: from the storage, or from the one download that is fetching each.

use std::sync::{Arc, PoisonError};

use davit_base::{Result, units::Size};
use davit_oci::{ByteStream, Descriptor, Digest, Manifest};

use super::MirroredRepository;
use super::download::{Download, Outcome};
use crate::store::{layout, try_map_concurrent, warn_only};

/// A blob that the storage does not have yet.
pub struct IncomingBlob {
    pub size: u64,
    pub download: Arc<Download>,
}

/// A download under way, which further clients join.
#[derive(Clone)]
pub struct ActiveDownload {
    download: Arc<Download>,
    /// The blob's size, if a manifest states it.
    expected_size: Option<u64>,
}

/// A manifest that lists a blob, and the size that it states for it.
pub(super) struct Listing {
    pub manifest: Manifest,
    pub size: u64,
}

#[derive(Clone, Copy)]
pub struct MirrorBlobs<'a> {
    pub(super) repository: &'a MirroredRepository,
}

impl MirrorBlobs<'_> {
    /// The manifests here that list a blob, each with the size that it states.
    pub(super) async fn listings(&self, blob: &Digest) -> Result<Vec<Listing>> {
        let local = self.repository.local();
        let open = |digest: Digest| async move { local.readable_manifest(&digest).await };
        let manifests = try_map_concurrent(local.referrers().of(blob).await?, open).await?.into_iter().flatten();
        let size =
            |manifest: &Manifest| manifest.all_blobs().find(|listed| listed.digest == *blob).map(|listed| listed.size);
        Ok(manifests.filter_map(|manifest| size(&manifest).map(|size| Listing { manifest, size })).collect())
    }

    /// The size that a manifest states, which is enough for an answer to HEAD.
    pub async fn listed_size(&self, blob: &Digest) -> Result<Option<u64>> {
        Ok(self.listings(blob).await?.first().map(|listing| listing.size))
    }

    /// The size of a blob that the storage has. This counts as a use of it.
    pub async fn stored_size(&self, digest: &Digest) -> Result<Option<u64>> {
        let size = self.repository.local().blobs().size(digest).await?;
        if size.is_some() {
            self.repository.note_use(self.repository.local().keys.layer(digest), digest).await;
        }
        Ok(size)
    }

    /// Joins the download of a blob, or starts it. `None` if the storage has the blob by now.
    pub async fn fetch(&self, digest: &Digest, expected: Option<u64>) -> Result<Option<IncomingBlob>> {
        let key = self.repository.key(digest);
        let active = {
            let mut downloads = self.repository.mirror.downloads.lock().unwrap_or_else(PoisonError::into_inner);
            match downloads.get(&key) {
                Some(active) => active.clone(),
                None => {
                    let active = ActiveDownload {
                        download: Download::new(&self.repository.mirror.spool)?,
                        expected_size: expected,
                    };
                    downloads.insert(key, active.clone());
                    // The task belongs to no client, so it goes on when the first one leaves.
                    tokio::spawn(run_download(self.repository.clone(), digest.clone(), active.clone()));
                    active
                }
            }
        };

        let size = active.download.started(active.expected_size).await?;
        Ok(size.map(|size| IncomingBlob { size, download: active.download }))
    }

    async fn fetch_and_store(&self, digest: &Digest, size: Option<u64>, download: &Arc<Download>) -> Result<Outcome> {
        let local = self.repository.local();
        let mirror = &self.repository.mirror;
        if local.blobs().size(digest).await?.is_some() {
            return Ok(Outcome::Stored);
        }

        let blob = Descriptor::new("", digest.clone(), size.unwrap_or_default());
        let content = self.repository.ask("blob", self.repository.upstream.blob(&blob, 0)).await?;
        let fill = async {
            let limit = mirror.config.max_bytes.unwrap_or(Size(u64::MAX));
            download.fill(content, digest, size, limit).await.inspect_err(|error| download.end(Err(error.clone())))
        };

        let data = layout::data(digest);
        let store = async {
            self.repository.mark().await?;
            local.blobs().add(digest, local.store.storage.write_stream(&data, Arc::clone(download).whole())).await?;
            let size = local.blobs().size(digest).await?.unwrap_or_default();
            mirror.metrics.upstream_bytes.inc_by(size);
            self.repository.note_growth(size);
            Ok(())
        };

        let (filled, stored) = tokio::join!(fill, store);
        filled?;
        // Clients get their blob even if the storage cannot keep it.
        warn_only(stored);
        Ok(Outcome::Fetched)
    }

    pub(super) async fn open(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        if self.stored_size(&blob.digest).await?.is_none()
            && let Some(incoming) = self.fetch(&blob.digest, Some(blob.size)).await?
        {
            return Ok(incoming.download.follow(offset..incoming.size));
        }
        self.repository.local().store.storage.open(&layout::data(&blob.digest), offset.min(blob.size)..blob.size).await
    }
}

async fn run_download(repository: MirroredRepository, digest: Digest, active: ActiveDownload) {
    let outcome = repository.blobs().fetch_and_store(&digest, active.expected_size, &active.download).await;
    repository.mirror.downloads.lock().unwrap_or_else(PoisonError::into_inner).remove(&repository.key(&digest));
    active.download.end(outcome);
}
