//! A layout as a target. The folder is made by the first write, so a command that fails early leaves nothing.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use davit_base::{Error, Result, progress::Progress, task, units::Size};
use davit_oci::{
    ByteStream, Descriptor, Digest, Location, MAX_MANIFEST, Manifest, Selector, Source, TagChange, TagDeletion, Target,
};
use tokio::sync::OnceCell;

use super::archive::ArchiveWriter;
use super::catalog::{Catalog, MAX_INDEX};
use super::files::{LayoutFiles, escaping_link};
use super::index::Index;
use super::names::{INDEX_FILE, MARKER_FILE, blob_name};
use super::read::Layout;
use crate::durable::{self, Staged};
use crate::{Lock, download::Download};

/// Held while `index.json` is read, changed and written.
const LOCK_FILE: &str = ".davit-lock";

const MARKER: &[u8] = br#"{"imageLayoutVersion":"1.0.0"}"#;

pub struct LayoutWriter {
    layout: Layout,
    dir: PathBuf,
    prepared: OnceCell<()>,
    /// Set if `dir` only stages content for an archive.
    archive: Option<Arc<ArchiveWriter>>,
    /// The repository that each tag's image comes from. See [`Target::set_origin`].
    origins: Mutex<HashMap<String, String>>,
}

impl LayoutWriter {
    /// The layout in the folder `dir`, which need not exist yet.
    pub fn new(dir: &Path) -> Self {
        let layout = Layout::new(Location::Layout(dir.to_owned()), LayoutFiles::in_folder(dir));
        Self { layout, dir: dir.to_owned(), prepared: OnceCell::new(), archive: None, origins: Mutex::default() }
    }

    /// The layout in a tar file, which need not exist yet and changes only at [`Target::finish`]. This waits for
    /// any other writer of the file to be dropped. `tmp` is as for [`Layout::open_archive`].
    pub async fn archive(file: &Path, tmp: &Path) -> Result<Self> {
        Self::open_archive(Location::OciArchive(file.to_owned()), file, tmp).await
    }

    /// Writes the same file as [`LayoutWriter::archive`], which is also in the form of `docker save`.
    pub async fn docker_archive(file: &Path, tmp: &Path) -> Result<Self> {
        Self::open_archive(Location::DockerArchive(file.to_owned()), file, tmp).await
    }

    async fn open_archive(location: Location, file: &Path, tmp: &Path) -> Result<Self> {
        let (archive, files) =
            if location.is_stdout() { ArchiveWriter::to_stdout(tmp)? } else { ArchiveWriter::open(file, tmp).await? };
        Ok(Self {
            layout: Layout::new(location, files),
            dir: archive.staging_dir().to_owned(),
            prepared: OnceCell::new(),
            archive: Some(Arc::new(archive)),
            origins: Mutex::default(),
        })
    }

    /// Creates the layout's folder and first files, once.
    async fn prepare(&self) -> Result<()> {
        self.prepared.get_or_try_init(|| self.create()).await.copied()
    }

    async fn create(&self) -> Result<()> {
        let written = [LOCK_FILE, "blobs", "blobs/sha256", "blobs/sha512"].map(|name| self.dir.join(name));
        if let Some(link) = written.iter().find(|path| path.is_symlink()) {
            return Err(escaping_link(link));
        }
        // A folder with an `index.json` of another kind is no layout, and stays untouched.
        self.layout.blocking(Catalog::index).await?;

        let lock = Lock::exclusive(&self.dir.join(LOCK_FILE)).await?;
        let dir = self.dir.clone();
        let create = move |catalog: &Catalog| {
            let _lock = lock;
            durable::sweep(&dir)?;
            durable::create_dir_all(&dir.join("blobs/sha256"))?;
            for (name, content) in [(MARKER_FILE, MARKER), (INDEX_FILE, &Index::default().bytes())] {
                if catalog.files.open(name)?.is_none() {
                    durable::write(&dir.join(name), content)?;
                }
            }
            Ok(())
        };
        self.layout.blocking(create).await
    }

    async fn lock(&self) -> Result<Lock> {
        self.prepare().await?;
        Lock::exclusive(&self.dir.join(LOCK_FILE)).await
    }

    /// Stores `manifest`, and then lets `edit` list it in the index.
    async fn store(
        &self,
        lock: Lock,
        manifest: Manifest,
        edit: impl FnOnce(&mut Index, &Manifest) + Send + 'static,
    ) -> Result<()> {
        let dir = self.dir.clone();
        let store = move |catalog: &Catalog| {
            let _lock = lock;
            write_manifest(catalog, &dir, &manifest)?;
            edit_index(catalog, &dir, |index| edit(index, &manifest))
        };
        self.layout.blocking(store).await
    }
}

fn write_manifest(catalog: &Catalog, dir: &Path, manifest: &Manifest) -> Result<()> {
    let name = blob_name(manifest.digest());
    if matches!(catalog.files.read(&name, MAX_MANIFEST), Ok(Some(stored)) if stored == manifest.bytes()) {
        return Ok(());
    }
    // Stage it beside `index.json`, because other tools take every file under `blobs` for a blob.
    let staged = Staged::file_in(dir)?;
    staged.write_all(manifest.bytes())?;
    let path = dir.join(name);
    durable::create_dir_all(durable::parent(&path))?;
    staged.commit(&path)
}

/// The caller holds the layout's lock.
fn edit_index(catalog: &Catalog, dir: &Path, edit: impl FnOnce(&mut Index)) -> Result<()> {
    let before = catalog.index()?;
    let mut index = before.clone();
    edit(&mut index);
    if index == before {
        return Ok(());
    }

    let bytes = index.bytes();
    if bytes.len() as u64 > MAX_INDEX {
        let message = format!("the index of {} would pass the limit of {}", catalog.location, Size(MAX_INDEX));
        return Err(Error::invalid(message).hint("use another layout, or a registry"));
    }
    durable::write(&dir.join(INDEX_FILE), &bytes)
}

#[async_trait]
impl Source for LayoutWriter {
    fn location(&self) -> &Location {
        self.layout.location()
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        self.layout.manifest(selector).await
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        self.layout.blob(blob, offset).await
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.layout.referrers(subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.layout.config_referrers(subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        self.layout.tags().await
    }

    async fn repository_of(&self, manifest: &Digest, tag: Option<&str>) -> Result<Option<String>> {
        self.layout.repository_of(manifest, tag).await
    }
}

#[async_trait]
impl Target for LayoutWriter {
    async fn has_blob(&self, blob: &Descriptor) -> Result<bool> {
        let name = blob_name(&blob.digest);
        let stored = self.layout.blocking(move |catalog| catalog.files.open(&name)).await?;
        Ok(stored.is_some_and(|stored| stored.length == blob.size))
    }

    async fn put_blob(&self, blob: &Descriptor, from: &dyn Source) -> Result<()> {
        self.prepare().await?;
        let work = Staged::dir_in(&self.dir)?;
        let download = Download {
            digest: blob.digest.clone(),
            size: Some(blob.size),
            limit: blob.size,
            partial: work.path().join("partial"),
            complete: self.dir.join(blob_name(&blob.digest)),
            lock: work.path().join("lock"),
            progress: Progress::default(),
        };
        download.run(|offset| from.blob(blob, offset)).await
    }

    async fn put_manifest(&self, manifest: &Manifest, tag: Option<&str>) -> Result<()> {
        if let Some(position) = tag.filter(|tag| tag.starts_with('@')) {
            return Err(Error::usage(format!("`{position}` picks an image to read, and cannot name one")));
        }
        let lock = self.lock().await?;
        let origin = tag.and_then(|tag| self.origins.lock().unwrap_or_else(PoisonError::into_inner).get(tag).cloned());
        let tag = tag.map(str::to_owned);
        let list = move |index: &mut Index, manifest: &Manifest| index.add(manifest, tag.as_deref(), origin.as_deref());
        self.store(lock, manifest.clone(), list).await
    }

    fn set_origin(&self, tag: &str, repository: &str) {
        self.origins.lock().unwrap_or_else(PoisonError::into_inner).insert(tag.to_owned(), repository.to_owned());
    }

    async fn update_tag(&self, tag: &str, change: &TagChange<'_>) -> Result<()> {
        let lock = self.lock().await?;
        let tag = tag.to_owned();
        let current = match self.manifest(&Selector::Tag(tag.clone())).await {
            Err(error) if error.is_not_found() => None,
            other => Some(other?),
        };
        let Some(changed) = change(current.as_ref())? else { return Ok(()) };
        let replace = move |index: &mut Index, manifest: &Manifest| {
            index.remove_tag(&tag);
            index.add(manifest, Some(&tag), None);
        };
        self.store(lock, changed, replace).await
    }

    /// Takes the name `tag` away. Its manifest stays in the layout, by its digest.
    async fn delete_tag(&self, tag: &str) -> Result<TagDeletion> {
        let selector = Selector::Tag(tag.to_owned());
        // This fails on a name that is absent or ambiguous, before anything is created.
        self.manifest(&selector).await?;
        let lock = self.lock().await?;
        let dir = self.dir.clone();
        let remove = move |catalog: &Catalog| {
            let _lock = lock;
            edit_index(catalog, &dir, |index| index.untag(&index.named(&selector.to_string())))
        };
        self.layout.blocking(remove).await?;
        Ok(TagDeletion::Deleted)
    }

    /// Removes a manifest and all its names. Its config and layers stay, because other manifests may share them.
    async fn delete_manifest(&self, digest: &Digest) -> Result<()> {
        self.manifest(&Selector::Digest(digest.clone())).await?;
        let lock = self.lock().await?;
        let dir = self.dir.clone();
        let digest = digest.clone();
        let remove = move |catalog: &Catalog| {
            let _lock = lock;
            if let Some(parent) = catalog.parent_of(&digest)? {
                return Err(
                    Error::usage(format!("{digest} is a part of the index {parent}")).hint("delete the index first")
                );
            }
            // The index must never name a manifest that is gone, so the entries go first.
            edit_index(catalog, &dir, |index| index.remove_manifest(&digest))?;
            let name = blob_name(&digest);
            catalog.files.hide_member(&name);
            durable::remove(&dir.join(name)).map(drop)
        };
        self.layout.blocking(remove).await
    }

    async fn has_referrers_api(&self, _subject: &Digest) -> Result<bool> {
        Ok(true)
    }

    async fn finish(&self) -> Result<()> {
        let Some(archive) = self.archive.clone().filter(|_| self.prepared.initialized()) else { return Ok(()) };
        let catalog = Arc::clone(&self.layout.catalog);
        task::cancellable(move |cancel| archive.commit(&catalog, &cancel)).await
    }
}
