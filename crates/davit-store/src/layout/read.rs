//! A layout as a source.

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use davit_base::{Error, Result, task};
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, Selector, Source};

use super::catalog::Catalog;
use super::docker;
use super::files::LayoutFiles;
use super::names::{INDEX_FILE, blob_name};
use super::tar_file::TarFile;

/// A layout to read from. Cloning is cheap.
#[derive(Clone)]
pub struct Layout {
    pub(super) catalog: Arc<Catalog>,
}

impl Layout {
    /// Opens the layout in the folder `dir`.
    pub async fn open(dir: &Path) -> Result<Self> {
        let layout = Self::new(Location::Layout(dir.to_owned()), LayoutFiles::in_folder(dir));
        layout.blocking(Catalog::require_index).await?;
        Ok(layout)
    }

    /// Opens the layout in a tar file. A compressed file takes its unpacked size in `tmp` while it is open.
    pub async fn open_archive(file: &Path, tmp: &Path) -> Result<Self> {
        Self::open_tar(Location::OciArchive(file.to_owned()), file, tmp).await
    }

    /// Opens a file from `docker save`. `tmp` is as for [`Layout::open_archive`].
    pub async fn open_docker_archive(file: &Path, tmp: &Path) -> Result<Self> {
        Self::open_tar(Location::DockerArchive(file.to_owned()), file, tmp).await
    }

    async fn open_tar(location: Location, file: &Path, tmp: &Path) -> Result<Self> {
        let file = file.to_owned();
        let tmp = tmp.to_owned();
        task::cancellable(move |cancel| {
            let mut files = LayoutFiles::in_tar(TarFile::open(&file, &tmp, &cancel)?);
            if matches!(location, Location::DockerArchive(_)) {
                docker::present_as_layout(&mut files, &tmp, &cancel).map_err(|error| error.context(&location))?;
            } else if files.open(INDEX_FILE)?.is_none() {
                return Err(Error::invalid(format!("{location} has no {INDEX_FILE}"))
                    .hint("for a file from `docker save`, write docker-archive:FILE"));
            }
            Ok(Self::new(location, files))
        })
        .await
    }

    pub(super) fn new(location: Location, files: LayoutFiles) -> Self {
        Self { catalog: Arc::new(Catalog::new(location, files)) }
    }

    /// Runs file work off the async threads.
    pub(super) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Catalog) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let catalog = Arc::clone(&self.catalog);
        task::blocking(move || work(&catalog)).await
    }
}

#[async_trait]
impl Source for Layout {
    fn location(&self) -> &Location {
        &self.catalog.location
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        let selector = selector.clone();
        self.blocking(move |catalog| catalog.manifest(&selector)).await
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        let digest = blob.digest.clone();
        self.blocking(move |catalog| stream_blob(catalog, &digest, offset)).await
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        let subject = subject.clone();
        let refers = move |manifest: &Manifest| manifest.subject().is_some_and(|named| named.digest == subject);
        self.blocking(|catalog| catalog.search(refers)).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        let subject = subject.clone();
        let lists_subject = move |manifest: &Manifest| {
            manifest.config().is_some() && manifest.manifests().iter().any(|listed| listed.digest == subject)
        };
        self.blocking(|catalog| catalog.search(lists_subject)).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        Ok(self.blocking(Catalog::index).await?.names().into_iter().collect())
    }

    async fn repository_of(&self, manifest: &Digest, tag: Option<&str>) -> Result<Option<String>> {
        let index = self.blocking(Catalog::index).await?;
        let mut entries = tag.map(|tag| index.named(tag)).unwrap_or_default();
        if entries.is_empty() {
            entries = index.entries();
            entries.retain(|entry| entry.descriptor.digest == *manifest);
        }
        Ok(entries.iter().find_map(|entry| entry.full_name()).map(|name| name.location.to_string()))
    }
}

fn stream_blob(catalog: &Catalog, digest: &Digest, offset: u64) -> Result<ByteStream> {
    let name = blob_name(digest);
    let mut content = catalog.files.open(&name)?.ok_or_else(|| catalog.not_found(format_args!("blob {digest}")))?;
    content.skip(offset);
    let length = content.length;
    Ok(crate::files::stream_from(content, &catalog.files.path(&name), length))
}
