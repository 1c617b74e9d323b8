//! A source that reports the progress of the blobs read from it. A target reads a blob itself, so this is the only
//! place that sees the bytes go by, and whether they did at all.

use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use davit_base::Result;
use davit_base::progress::{Event, Progress};
use futures_util::TryStreamExt;

use crate::{ByteStream, Descriptor, Digest, Location, Manifest, Selector, Source};

pub struct ProgressSource<'a> {
    source: &'a dyn Source,
    progress: &'a Progress,
    read: AtomicBool,
}

impl<'a> ProgressSource<'a> {
    pub fn new(source: &'a dyn Source, progress: &'a Progress) -> Self {
        Self { source, progress, read: AtomicBool::new(false) }
    }

    pub fn was_read(&self) -> bool {
        self.read.load(Ordering::Relaxed)
    }
}

#[async_trait]
impl Source for ProgressSource<'_> {
    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        self.read.store(true, Ordering::Relaxed);
        let progress = self.progress.clone();
        let digest = blob.digest.clone();
        let total = Some(blob.size);
        let mut done = offset;

        Ok(Box::pin(self.source.blob(blob, offset).await?.inspect_ok(move |chunk| {
            done += chunk.len() as u64;
            progress.send(Event::Transfer { id: digest.as_str(), done, total, fresh: chunk.len() as u64 });
        })))
    }

    fn location(&self) -> &Location {
        self.source.location()
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        self.source.manifest(selector).await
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
