//! A source that remembers what it served.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use bytes::Bytes;
use davit_base::Result;
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, Selector, Source};

/// What one verification may hold in memory: over a thousand ordinary signatures. The rest is served, and forgotten.
const MOST_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Seen {
    /// Each with the tag by which it was asked for, if it was.
    pub manifests: BTreeMap<Digest, (Manifest, Option<String>)>,
    pub blobs: BTreeMap<Digest, Bytes>,
    bytes: u64,
}

impl Seen {
    fn has_room(&mut self, size: u64) -> bool {
        let fits = size <= MOST_BYTES - self.bytes;
        self.bytes += if fits { size } else { 0 };
        fits
    }
}

pub struct Recorder<'a> {
    source: &'a dyn Source,
    seen: Mutex<Seen>,
}

impl<'a> Recorder<'a> {
    pub fn new(source: &'a dyn Source) -> Self {
        Self { source, seen: Mutex::default() }
    }

    pub fn finish(self) -> Seen {
        self.seen.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[async_trait]
impl Source for Recorder<'_> {
    fn location(&self) -> &Location {
        self.source.location()
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        let manifest = self.source.manifest(selector).await?;
        let mut seen = self.seen();
        if seen.has_room(manifest.size()) {
            let entry = seen.manifests.entry(manifest.digest().clone()).or_insert_with(|| (manifest.clone(), None));
            if let Selector::Tag(tag) = selector {
                entry.1 = Some(tag.clone());
            }
        }
        Ok(manifest)
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        if offset > 0 || !self.seen().has_room(blob.size) {
            return self.source.blob(blob, offset).await;
        }
        let bytes = davit_oci::read_blob(self.source, blob, MOST_BYTES).await?;
        self.seen().blobs.insert(blob.digest.clone(), bytes.clone());
        Ok(Box::pin(futures_util::stream::iter([Ok(bytes)])))
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.source.referrers(subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.source.config_referrers(subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        self.source.tags().await
    }
}
