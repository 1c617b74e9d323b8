//! The blobs of one push: the user's files where they lie, archives in temporary files, and configs in memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use davit_base::{IoContext, Result};
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, Memory, Selector, Source};
use davit_store::durable::Staged;
use davit_store::files;

/// A source that holds blobs alone.
#[derive(Default)]
pub struct LocalBlobs {
    descriptors: BTreeMap<Digest, Descriptor>,
    in_memory: Memory,
    in_files: BTreeMap<Digest, PathBuf>,
    temporary_files: Vec<Staged>,
}

impl LocalBlobs {
    pub fn add_bytes(&mut self, media_type: &str, bytes: impl Into<bytes::Bytes>) -> Descriptor {
        let blob = self.in_memory.add_blob(media_type, bytes);
        self.descriptors.insert(blob.digest.clone(), blob.clone());
        blob
    }

    pub fn add_file(&mut self, blob: &Descriptor, path: &Path) {
        self.descriptors.insert(blob.digest.clone(), blob.clone());
        self.in_files.insert(blob.digest.clone(), path.to_owned());
    }

    /// Keeps a temporary file until these blobs are dropped.
    pub fn keep(&mut self, file: Staged) {
        self.temporary_files.push(file);
    }

    pub fn descriptors(&self) -> impl Iterator<Item = &Descriptor> {
        self.descriptors.values()
    }
}

#[async_trait]
impl Source for LocalBlobs {
    fn location(&self) -> &Location {
        self.in_memory.location()
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        let Some(path) = self.in_files.get(&blob.digest) else { return self.in_memory.blob(blob, offset).await };
        files::stream(File::open(path).at("open", path)?, path, offset, blob.size.saturating_sub(offset))
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        self.in_memory.manifest(selector).await
    }

    async fn referrers(&self, _subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(Vec::new())
    }

    async fn config_referrers(&self, _subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(Vec::new())
    }

    async fn tags(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}
