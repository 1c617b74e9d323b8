//! The cache of blobs and manifests by digest, under `oci/`. A file there is whole, and was verified on its way in.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use davit_base::{Error, Result, progress::Progress, task};
use davit_oci::{Descriptor, Digest, Manifest, Source};

use crate::blob_reader::{BlobReader, Feed};
use crate::download::Download;
use crate::{StateDir, durable, files, ranged};

#[derive(Clone, Debug)]
pub struct Blobs {
    state_dir: StateDir,
    progress: Progress,
    keep: bool,
}

/// Fails the reader if the download is dropped before its end.
struct FailOnDrop(Feed);

impl Drop for FailOnDrop {
    fn drop(&mut self) {
        self.0.fail(Error::cancelled());
    }
}

impl Blobs {
    pub fn new(state_dir: StateDir, progress: Progress) -> Self {
        Self { state_dir, progress, keep: true }
    }

    /// Sets whether a blob that [`Blobs::follow`] downloads stays in the cache, as it does by default.
    #[must_use]
    pub fn keeping(self, keep: bool) -> Self {
        Self { keep, ..self }
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.state_dir.blob(digest).exists()
    }

    fn download(&self, blob: &Descriptor) -> Download {
        Download {
            digest: blob.digest.clone(),
            size: Some(blob.size),
            limit: blob.size,
            partial: self.state_dir.partial(&blob.digest),
            complete: self.state_dir.blob(&blob.digest),
            lock: self.state_dir.blob_lock(&blob.digest),
            progress: self.progress.clone(),
        }
    }

    /// Downloads a blob unless it is cached, and returns its path.
    pub async fn fetch(&self, source: &dyn Source, blob: &Descriptor) -> Result<PathBuf> {
        let download = self.download(blob);
        download.run(|offset| source.blob(blob, offset)).await?;
        Ok(download.complete)
    }

    /// Returns a reader, for another thread, that gets the blob's bytes as they arrive, and the future that downloads
    /// them. Dropping the future makes the reader fail.
    pub fn follow(
        &self,
        source: Arc<dyn Source>,
        blob: &Descriptor,
    ) -> (BlobReader, impl Future<Output = Result<()>> + Send + use<>) {
        let guard = FailOnDrop(Feed::default());
        let reader = BlobReader::new(&guard.0);
        let download = self.download(blob);
        let blob = blob.clone();
        let keep = self.keep;

        let downloading = async move {
            // Names the whole guard, so that the future owns it and not only its field.
            let FailOnDrop(feed) = &guard;
            let result = download.run_feeding(|offset| ranged::open(&source, &blob, offset, feed), feed, keep).await;
            result.inspect_err(|error| feed.fail(error.clone()))
        };
        (reader, downloading)
    }

    /// Reads a small blob such as a config, from the cache or else through it.
    pub async fn read(&self, source: &dyn Source, blob: &Descriptor, limit: u64) -> Result<Bytes> {
        let path = self.state_dir.blob(&blob.digest);
        if blob.size <= limit
            && let Some(bytes) = files::read_optional(&path)?
            && bytes.len() as u64 == blob.size
            && blob.digest.check(&bytes).is_ok()
        {
            return Ok(bytes.into());
        }
        let bytes = davit_oci::read_blob(source, blob, limit).await?;
        task::blocking(move || durable::write(&path, &bytes).map(|()| bytes)).await
    }

    /// Reads a cached manifest. A corrupt one counts as absent.
    pub fn manifest(&self, digest: &Digest) -> Result<Option<Manifest>> {
        let bytes = files::read_optional(&self.state_dir.manifest(digest))?;
        Ok(bytes.and_then(|bytes| Manifest::parse_expecting(bytes, digest).ok()))
    }

    pub async fn put_manifest(&self, manifest: &Manifest) -> Result<()> {
        if self.manifest(manifest.digest())?.is_some() {
            return Ok(());
        }
        let path = self.state_dir.manifest(manifest.digest());
        let bytes = manifest.bytes().clone();
        task::blocking(move || durable::write(&path, &bytes)).await
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use davit_base::ErrorKind;
    use davit_oci::Memory;

    use super::*;
    use crate::BlobError;

    const CONTENT: &str = "0123456789";

    struct Fixture {
        _dir: tempfile::TempDir,
        state_dir: StateDir,
        source: Arc<Memory>,
        blob: Descriptor,
    }

    impl Fixture {
        fn new() -> Self {
            let dir = tempfile::tempdir().unwrap();
            let state_dir = StateDir::new(dir.path()).unwrap();
            let source = Arc::new(Memory::new());
            let blob = source.add_blob("", CONTENT);
            Self { _dir: dir, state_dir, source, blob }
        }

        async fn follow(&self) -> Result<String> {
            let blobs = Blobs::new(self.state_dir.clone(), Progress::default());
            let (mut reader, download) = blobs.follow(self.source.clone(), &self.blob);
            let read = task::blocking(move || {
                let mut text = String::new();
                reader.read_to_string(&mut text).map_err(|cause| Error::unwrap_io(cause, Error::storage))?;
                Ok(text)
            });
            let (_, text) = tokio::join!(download, read);
            text
        }
    }

    #[tokio::test]
    async fn a_download_succeeds_whatever_partial_file_was_left() {
        for partial in ["", "0123", CONTENT, "xx", "0123456789 and more"] {
            let fixture = Fixture::new();
            durable::write(&fixture.state_dir.partial(&fixture.blob.digest), partial.as_bytes()).unwrap();

            assert_eq!(fixture.follow().await.unwrap(), CONTENT, "{partial}");
            assert_eq!(std::fs::read_to_string(fixture.state_dir.blob(&fixture.blob.digest)).unwrap(), CONTENT);
        }
    }

    #[tokio::test]
    async fn a_mismatch_fails_the_reader_and_leaves_nothing() {
        let mut fixture = Fixture::new();
        fixture.blob.size += 1;

        let error = fixture.follow().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Verification);
        assert!(!BlobError::is_corrupt(&error));
        assert!(!fixture.state_dir.partial(&fixture.blob.digest).exists());
        assert!(!fixture.state_dir.blob(&fixture.blob.digest).exists());
    }

    #[tokio::test]
    async fn a_corrupt_cached_blob_is_refused_once_and_then_fetched_again() {
        let fixture = Fixture::new();
        durable::write(&fixture.state_dir.blob(&fixture.blob.digest), b"012345678X").unwrap();

        let error = fixture.follow().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Storage);
        assert_eq!(error.find::<BlobError>(), Some(&BlobError::Corrupt(fixture.blob.digest.clone())));
        assert_eq!(fixture.follow().await.unwrap(), CONTENT);
    }
}
