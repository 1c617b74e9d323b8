//! A source behind the manifest cache. The real one is opened only when something is not cached, so content that is
//! asked for by digest works with the registry down, or the layout gone.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use davit_base::Result;
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, Selector, Source};
use tokio::sync::OnceCell;

use crate::Host;

pub(crate) struct CachedSource {
    host: Host,
    location: Location,
    source: OnceCell<Arc<dyn Source>>,
}

impl CachedSource {
    pub fn new(host: Host, location: Location) -> Self {
        Self { host, location, source: OnceCell::new() }
    }

    /// A cache that cannot be read is passed over, since the source has the same bytes.
    fn cached_manifest(&self, digest: &Digest) -> Option<Manifest> {
        self.host.blobs().manifest(digest).inspect_err(|error| tracing::warn!("{error}")).ok()?
    }

    async fn source(&self) -> Result<&Arc<dyn Source>> {
        self.source.get_or_try_init(|| self.host.source(&self.location)).await
    }
}

#[async_trait]
impl Source for CachedSource {
    fn location(&self) -> &Location {
        &self.location
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        if let Selector::Digest(digest) = selector
            && let Some(manifest) = self.cached_manifest(digest)
        {
            return Ok(manifest);
        }
        self.source().await?.manifest(selector).await
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        self.source().await?.blob(blob, offset).await
    }

    async fn blob_range(&self, blob: &Descriptor, range: Range<u64>) -> Result<ByteStream> {
        self.source().await?.blob_range(blob, range).await
    }

    async fn resolve_tag(&self, tag: &str) -> Result<Digest> {
        self.source().await?.resolve_tag(tag).await
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.source().await?.referrers(subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.source().await?.config_referrers(subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        self.source().await?.tags().await
    }
}
