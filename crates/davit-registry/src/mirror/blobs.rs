//! A mirrored repository's blobs: from the storage, or from the one flight that is fetching each.

use std::sync::{Arc, PoisonError, atomic::Ordering};

use davit_base::{Result, units::Size};
use davit_oci::{ByteStream, Descriptor, Digest, Manifest};

use super::Mirrored;
use super::flight::{Flight, Outcome};
use crate::store::{each, layout, warn_only};

/// A blob that the storage does not have yet.
pub struct Incoming {
    pub size: u64,
    pub flight: Arc<Flight>,
}

impl Mirrored {
    /// The manifests here that list a blob, each with the size that it states.
    pub(super) async fn listing(&self, blob: &Digest) -> Result<Vec<(Manifest, u64)>> {
        let local = self.local();
        let open = |digest: Digest| async move { local.readable_manifest(&digest).await };
        let manifests = each(local.referrers(blob).await?, open).await?.into_iter().flatten();
        let size =
            |manifest: &Manifest| manifest.all_blobs().find(|listed| listed.digest == *blob).map(|listed| listed.size);
        Ok(manifests.filter_map(|manifest| size(&manifest).map(|size| (manifest, size))).collect())
    }

    /// The size that a manifest states, which is enough for an answer to HEAD.
    pub async fn listed_size(&self, blob: &Digest) -> Result<Option<u64>> {
        Ok(self.listing(blob).await?.first().map(|(_, size)| *size))
    }

    /// The size of a blob that the storage has. This counts as a use of it.
    pub async fn stored_size(&self, digest: &Digest) -> Result<Option<u64>> {
        let size = self.local().blob_size(digest).await?;
        if size.is_some() {
            self.note_use(self.local().keys.layer(digest), digest).await;
        }
        Ok(size)
    }

    /// Joins the flight of a blob, or starts it. `None` if the storage has the blob by now.
    pub async fn fetch(&self, digest: &Digest, expected: Option<u64>) -> Result<Option<Incoming>> {
        let key = self.key(digest);
        let (flight, expected) = {
            let mut flights = self.mirror.flights.lock().unwrap_or_else(PoisonError::into_inner);
            match flights.get(&key) {
                Some(joined) => joined.clone(),
                None => {
                    let flight = Flight::new(&self.mirror.spool)?;
                    flights.insert(key, (Arc::clone(&flight), expected));
                    // It belongs to no client, so it goes on when the first one leaves.
                    tokio::spawn(self.clone().fly(digest.clone(), expected, Arc::clone(&flight)));
                    (flight, expected)
                }
            }
        };
        Ok(flight.started(expected).await?.map(|size| Incoming { size, flight }))
    }

    async fn fly(self, digest: Digest, size: Option<u64>, flight: Arc<Flight>) {
        let end = self.download(&digest, size, &flight).await;
        self.mirror.flights.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.key(&digest));
        flight.end(end);
    }

    async fn download(&self, digest: &Digest, size: Option<u64>, flight: &Arc<Flight>) -> Result<Outcome> {
        let (local, mirror) = (self.local(), &self.mirror);
        if local.blob_size(digest).await?.is_some() {
            return Ok(Outcome::Stored);
        }
        let blob = Descriptor::new("", digest.clone(), size.unwrap_or_default());
        let content = self.ask("blob", self.upstream.blob(&blob, 0)).await?;
        let fill = async {
            let limit = mirror.config.max_bytes.unwrap_or(Size(u64::MAX));
            flight.fill(content, digest, size, limit).await.inspect_err(|error| flight.end(Err(error.clone())))
        };
        let data = layout::data(digest);
        let keep = async {
            self.mark().await?;
            local.add_blob(digest, local.store.storage.write_stream(&data, Arc::clone(flight).whole())).await?;
            let size = local.blob_size(digest).await?.unwrap_or_default();
            mirror.metrics.upstream_bytes.inc_by(size);
            self.note_growth(size);
            Ok(())
        };
        let (filled, kept) = tokio::join!(fill, keep);
        filled?;
        // Clients get their blob even if the storage cannot keep it.
        warn_only(kept);
        Ok(Outcome::Fetched)
    }

    pub(super) fn note_growth(&self, bytes: u64) {
        let held = self.mirror.held.fetch_add(bytes, Ordering::Relaxed) + bytes;
        if self.mirror.config.max_bytes.is_some_and(|cap| held > cap.0) {
            self.mirror.over_cap.notify_one();
        }
    }

    pub(super) async fn open(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        if self.stored_size(&blob.digest).await?.is_none()
            && let Some(incoming) = self.fetch(&blob.digest, Some(blob.size)).await?
        {
            return Ok(incoming.flight.follow(offset..incoming.size));
        }
        self.local().store.storage.open(&layout::data(&blob.digest), offset.min(blob.size)..blob.size).await
    }
}
