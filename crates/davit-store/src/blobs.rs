//! The cache of blobs and manifests by digest, under `oci/`. A file there is whole, and was verified on its way in.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result, progress::Progress, task};
use davit_oci::{Descriptor, Digest, Manifest, Source};

use crate::download::Download;
use crate::follow::{BlobReader, Feed};
use crate::{StateDir, durable, files};

#[derive(Clone, Debug)]
pub struct Blobs {
    root: StateDir,
    progress: Progress,
    keep: bool,
}

/// The blobs that the cache had when some work on them began.
pub struct Cached(Vec<PathBuf>);

impl Cached {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the work failed because a reader found one of them damaged and removed it. A second try downloads it.
    pub fn was_rotten(&self, error: &Error) -> bool {
        error.kind() == ErrorKind::Storage && !self.0.iter().all(|blob| blob.exists())
    }
}

/// Wakes the reader if the download is dropped before its end.
struct Abandoned(Feed);

impl Drop for Abandoned {
    fn drop(&mut self) {
        self.0.fail(Error::cancelled());
    }
}

impl Blobs {
    pub fn new(root: StateDir, progress: Progress) -> Self {
        Self { root, progress, keep: true }
    }

    /// Whether a blob that [`Blobs::follow`] downloads stays in the cache, as it does by default.
    #[must_use]
    pub fn keeping(self, keep: bool) -> Self {
        Self { keep, ..self }
    }

    /// Those of `blobs` that are here now.
    pub fn cached<'a>(&self, blobs: impl IntoIterator<Item = &'a Descriptor>) -> Cached {
        Cached(blobs.into_iter().map(|blob| self.root.blob(&blob.digest)).filter(|path| path.exists()).collect())
    }

    fn download(&self, blob: &Descriptor) -> Download {
        Download {
            digest: blob.digest.clone(),
            size: Some(blob.size),
            limit: blob.size,
            partial: self.root.partial(&blob.digest),
            complete: self.root.blob(&blob.digest),
            lock: self.root.blob_lock(&blob.digest),
            progress: self.progress.clone(),
        }
    }

    /// Downloads a blob unless it is here, and returns its path.
    pub async fn fetch(&self, source: &dyn Source, blob: &Descriptor) -> Result<PathBuf> {
        let download = self.download(blob);
        download.run(|offset| source.blob(blob, offset)).await?;
        Ok(download.complete)
    }

    /// The same, with a reader for another thread that gets the bytes as they arrive. The future does the download;
    /// dropping it makes the reader fail.
    pub fn follow(
        &self,
        source: Arc<dyn Source>,
        blob: &Descriptor,
    ) -> (BlobReader, impl Future<Output = Result<()>> + Send + use<>) {
        let (feed, download, blob) = (Abandoned(Feed::default()), self.download(blob), blob.clone());
        let keep = self.keep;
        (BlobReader::new(feed.0.clone()), async move {
            let feed = feed;
            let result = download.run_feeding(|offset| source.blob(&blob, offset), &feed.0, keep).await;
            result.inspect_err(|error| feed.0.fail(error.clone()))
        })
    }

    /// A small blob such as a config, from the cache or else through it.
    pub async fn read(&self, source: &dyn Source, blob: &Descriptor, limit: u64) -> Result<Bytes> {
        let path = self.root.blob(&blob.digest);
        let cached = if blob.size <= limit { files::read_optional(&path)? } else { None };
        if let Some(bytes) = cached.filter(|bytes| bytes.len() as u64 == blob.size && blob.digest.check(bytes).is_ok())
        {
            return Ok(bytes.into());
        }
        let bytes = davit_oci::read_blob(source, blob, limit).await?;
        task::blocking(move || durable::write(&path, &bytes).map(|()| bytes)).await
    }

    /// A cached manifest. A damaged one counts as absent.
    pub fn manifest(&self, digest: &Digest) -> Result<Option<Manifest>> {
        let bytes = files::read_optional(&self.root.manifest(digest))?;
        Ok(bytes.and_then(|bytes| Manifest::parse_expecting(bytes, digest).ok()))
    }

    pub async fn put_manifest(&self, manifest: &Manifest) -> Result<()> {
        if self.manifest(manifest.digest())?.is_some() {
            return Ok(());
        }
        let (path, bytes) = (self.root.manifest(manifest.digest()), manifest.bytes().clone());
        task::blocking(move || durable::write(&path, &bytes)).await
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use davit_oci::Memory;

    use super::*;

    fn setup() -> (tempfile::TempDir, Blobs, Arc<Memory>, Descriptor) {
        let dir = tempfile::tempdir().unwrap();
        let blobs = Blobs::new(StateDir::new(dir.path()).unwrap(), Progress::default());
        let source = Arc::new(Memory::new());
        let blob = source.add_blob("", "0123456789");
        (dir, blobs, source, blob)
    }

    async fn follow(blobs: &Blobs, source: Arc<Memory>, blob: &Descriptor) -> Result<String> {
        let (mut reader, download) = blobs.follow(source, blob);
        let read = task::blocking(move || {
            let mut text = String::new();
            reader.read_to_string(&mut text).map_err(|cause| Error::unwrap_io(cause, Error::storage)).map(|_| text)
        });
        tokio::join!(download, read).1
    }

    #[tokio::test]
    async fn whatever_an_earlier_process_left_the_blob_arrives() {
        for left in ["", "0123", "0123456789", "xx", "0123456789 and more"] {
            let (_dir, blobs, source, blob) = setup();
            durable::write(&blobs.root.partial(&blob.digest), left.as_bytes()).unwrap();
            assert_eq!(follow(&blobs, source, &blob).await.unwrap(), "0123456789", "{left}");
            assert_eq!(std::fs::read(blobs.root.blob(&blob.digest)).unwrap(), b"0123456789");
        }
    }

    #[tokio::test]
    async fn a_mismatch_fails_the_reader_and_leaves_nothing() {
        let (_dir, blobs, source, blob) = setup();
        let error = follow(&blobs, source, &Descriptor { size: 11, ..blob.clone() }).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Verification);
        assert!(!blobs.root.partial(&blob.digest).exists() && !blobs.root.blob(&blob.digest).exists());
    }

    #[tokio::test]
    async fn a_rotten_cached_blob_is_refused_once_and_then_fetched_again() {
        let (_dir, blobs, source, blob) = setup();
        durable::write(&blobs.root.blob(&blob.digest), b"012345678X").unwrap();
        assert_eq!(follow(&blobs, source.clone(), &blob).await.unwrap_err().kind(), ErrorKind::Storage);
        assert_eq!(follow(&blobs, source, &blob).await.unwrap(), "0123456789");
    }
}
