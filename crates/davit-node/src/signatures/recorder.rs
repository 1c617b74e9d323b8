//! A source that remembers what it served.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use bytes::Bytes;
use davit_base::Result;
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, Selector, Source};

/// What one verification may hold in memory: over a thousand ordinary signatures. The rest is served, and forgotten.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Recording {
    pub manifests: BTreeMap<Digest, RecordedManifest>,
    pub blobs: BTreeMap<Digest, Bytes>,
    bytes: u64,
}

pub struct RecordedManifest {
    pub manifest: Manifest,
    /// The tag by which it was asked for, if it was.
    pub tag: Option<String>,
}

impl Recording {
    /// Counts `size` against the limit, and returns whether it fits.
    fn try_reserve(&mut self, size: u64) -> bool {
        let fits = size <= MAX_BYTES - self.bytes;
        if fits {
            self.bytes += size;
        }
        fits
    }
}

pub struct Recorder<'a> {
    source: &'a dyn Source,
    recording: Mutex<Recording>,
}

impl<'a> Recorder<'a> {
    pub fn new(source: &'a dyn Source) -> Self {
        Self { source, recording: Mutex::default() }
    }

    pub fn finish(self) -> Recording {
        self.recording.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    fn recording(&self) -> MutexGuard<'_, Recording> {
        self.recording.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[async_trait]
impl Source for Recorder<'_> {
    fn location(&self) -> &Location {
        self.source.location()
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        let manifest = self.source.manifest(selector).await?;
        let mut recording = self.recording();
        if recording.try_reserve(manifest.size()) {
            let entry = recording
                .manifests
                .entry(manifest.digest().clone())
                .or_insert_with(|| RecordedManifest { manifest: manifest.clone(), tag: None });
            if let Selector::Tag(tag) = selector {
                entry.tag = Some(tag.clone());
            }
        }
        Ok(manifest)
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        if offset > 0 || !self.recording().try_reserve(blob.size) {
            return self.source.blob(blob, offset).await;
        }
        let bytes = davit_oci::read_blob(self.source, blob, MAX_BYTES).await?;
        self.recording().blobs.insert(blob.digest.clone(), bytes.clone());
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
