//! A repository in memory: a source of content that is already at hand, and a target for tests.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use bytes::Bytes;
use davit_base::{Error, Result};
use futures_util::stream;

use crate::{
    ByteStream, Descriptor, Digest, Location, Manifest, ReferrerKind, Selector, Source, TagChange, TagDeletion, Target,
    read_blob,
};

pub struct Memory {
    location: Location,
    content: Mutex<Content>,
}

#[derive(Default)]
struct Content {
    blobs: BTreeMap<Digest, Bytes>,
    manifests: BTreeMap<Digest, Manifest>,
    tags: BTreeMap<String, Manifest>,
}

impl Content {
    fn insert(&mut self, manifest: &Manifest, tag: Option<&str>) {
        self.manifests.insert(manifest.digest().clone(), manifest.clone());
        if let Some(tag) = tag {
            self.tags.insert(tag.to_owned(), manifest.clone());
        }
    }
}

impl Memory {
    pub fn new() -> Self {
        Self::at(Location::memory())
    }

    /// An empty repository that reports `location` as its own.
    pub fn at(location: Location) -> Self {
        Self { location, content: Mutex::default() }
    }

    pub fn add_blob(&self, media_type: &str, bytes: impl Into<Bytes>) -> Descriptor {
        let bytes = bytes.into();
        let blob = Descriptor::of(media_type, &bytes);
        self.content().blobs.insert(blob.digest.clone(), bytes);
        blob
    }

    pub fn add_manifest(&self, manifest: &Manifest, tag: Option<&str>) {
        self.content().insert(manifest, tag);
    }

    fn content(&self) -> MutexGuard<'_, Content> {
        self.content.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn referrers_where(&self, keep: impl Fn(&Manifest) -> bool) -> Vec<Descriptor> {
        self.content().manifests.values().filter(|manifest| keep(manifest)).map(Manifest::referrer_descriptor).collect()
    }
}

impl Default for Memory {
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait]
impl Source for Memory {
    fn location(&self) -> &Location {
        &self.location
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        let content = self.content();
        let found = match selector {
            Selector::Digest(digest) => content.manifests.get(digest),
            tag => content.tags.get(&tag.to_string()),
        };
        found.cloned().ok_or_else(|| Error::not_found(format!("{} has no manifest {selector}", self.location)))
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        let found = self.content().blobs.get(&blob.digest).cloned();
        let bytes = found.ok_or_else(|| Error::not_found(format!("{} has no blob {}", self.location, blob.digest)))?;
        let start = usize::try_from(offset).unwrap_or(usize::MAX).min(bytes.len());
        Ok(Box::pin(stream::iter([Ok(bytes.slice(start..))])))
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(self.referrers_where(|manifest| ReferrerKind::Subject.attaches(manifest, subject)))
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(self.referrers_where(|index| ReferrerKind::Config.attaches(index, subject)))
    }

    async fn tags(&self) -> Result<Vec<String>> {
        Ok(self.content().tags.keys().cloned().collect())
    }
}

#[async_trait]
impl Target for Memory {
    async fn has_blob(&self, blob: &Descriptor) -> Result<bool> {
        Ok(self.content().blobs.contains_key(&blob.digest))
    }

    async fn put_blob(&self, blob: &Descriptor, from: &dyn Source) -> Result<()> {
        let bytes = read_blob(from, blob, u64::MAX).await?;
        self.content().blobs.insert(blob.digest.clone(), bytes);
        Ok(())
    }

    async fn put_manifest(&self, manifest: &Manifest, tag: Option<&str>) -> Result<()> {
        self.add_manifest(manifest, tag);
        Ok(())
    }

    async fn update_tag(&self, tag: &str, change: &TagChange<'_>) -> Result<()> {
        let mut content = self.content();
        if let Some(changed) = change(content.tags.get(tag))? {
            content.insert(&changed, Some(tag));
        }
        Ok(())
    }

    async fn delete_tag(&self, tag: &str) -> Result<TagDeletion> {
        let removed = self.content().tags.remove(tag);
        removed.ok_or_else(|| Error::not_found(format!("{} has no manifest {tag}", self.location)))?;
        Ok(TagDeletion::Deleted)
    }

    async fn delete_manifest(&self, digest: &Digest) -> Result<()> {
        let mut content = self.content();
        content.tags.retain(|_, manifest| manifest.digest() != digest);
        let removed = content.manifests.remove(digest);
        removed.map(drop).ok_or_else(|| Error::not_found(format!("{} has no manifest {digest}", self.location)))
    }

    async fn has_referrers_api(&self, _subject: &Digest) -> Result<bool> {
        Ok(true)
    }
}
