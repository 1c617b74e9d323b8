//! A layout as a target. The folder is made by the first write, so a command that fails early leaves nothing.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use davit_base::{Error, Result, progress::Progress, task, units::Size};
use davit_oci::{Descriptor, Digest, Location, MAX_MANIFEST, Manifest, Selector, Source, Target};
use tokio::sync::OnceCell;

use super::archive::Archive;
use super::catalog::{Catalog, MAX_INDEX};
use super::shelf::{Shelf, leads_out};
use super::{INDEX_FILE, Layout, MARKER, MARKER_FILE, blob_name, index::Index};
use crate::durable::{self, Staged};
use crate::{Lock, download::Download};

/// Held while `index.json` is read, changed and written.
const LOCK_FILE: &str = ".davit-lock";

pub struct LayoutWriter {
    layout: Layout,
    dir: PathBuf,
    prepared: OnceCell<()>,
    /// Where `dir` goes at the end, if it only gathers content for an archive.
    archive: Option<Arc<Archive>>,
}

impl LayoutWriter {
    /// The layout in the folder `dir`, which need not exist yet.
    pub fn new(dir: &Path) -> Self {
        let layout = Layout::new(Location::Layout(dir.to_owned()), Shelf::new(Some(dir), None));
        Self { layout, dir: dir.to_owned(), prepared: OnceCell::new(), archive: None }
    }

    /// The layout in a tar file, which need not exist yet and changes only at [`Target::finish`]. This waits for
    /// any other writer of the file to be dropped. `tmp` is as for [`Layout::open_archive`].
    pub async fn archive(file: &Path, tmp: &Path) -> Result<Self> {
        let (archive, layout) = Archive::open(file, tmp).await?;
        let dir = archive.gathered.path().to_owned();
        Ok(Self { layout, dir, prepared: OnceCell::new(), archive: Some(Arc::new(archive)) })
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.layout
    }

    async fn prepare(&self) -> Result<()> {
        let prepare = async || {
            let written = [LOCK_FILE, "blobs", "blobs/sha256", "blobs/sha512"].map(|name| self.dir.join(name));
            if let Some(link) = written.iter().find(|path| path.is_symlink()) {
                return Err(leads_out(link));
            }
            // A folder with an `index.json` of another kind is no layout, and stays untouched.
            self.layout.with(Catalog::index).await?;
            let (dir, lock) = (self.dir.clone(), Lock::exclusive(&self.dir.join(LOCK_FILE)).await?);
            let create = move |catalog: &Catalog| {
                let _lock = lock;
                durable::sweep(&dir)?;
                durable::create_dir_all(&dir.join("blobs/sha256"))?;
                for (name, content) in [(MARKER_FILE, MARKER), (INDEX_FILE, &Index::default().bytes())] {
                    if catalog.shelf.open(name)?.is_none() {
                        durable::write(&dir.join(name), content)?;
                    }
                }
                Ok(())
            };
            self.layout.with(create).await
        };
        self.prepared.get_or_try_init(prepare).await.copied()
    }

    async fn lock(&self) -> Result<Arc<Lock>> {
        self.prepare().await?;
        Ok(Arc::new(Lock::exclusive(&self.dir.join(LOCK_FILE)).await?))
    }

    /// Stores `manifest`, and then lets `list` change the index.
    async fn store(
        &self,
        lock: Arc<Lock>,
        manifest: Manifest,
        list: impl FnOnce(&mut Index, &Manifest) + Send + 'static,
    ) -> Result<()> {
        let dir = self.dir.clone();
        let store = move |catalog: &Catalog| {
            let (_lock, name) = (lock, blob_name(manifest.digest()));
            if catalog.shelf.read(&name, MAX_MANIFEST).ok().flatten().as_ref() != Some(manifest.bytes()) {
                // Staged beside `index.json`: other tools take every file under `blobs` for a blob.
                let (staged, path) = (Staged::file_in(&dir)?, dir.join(name));
                staged.write_all(manifest.bytes())?;
                durable::create_dir_all(durable::parent(&path))?;
                staged.commit(&path)?;
            }
            let before = catalog.index()?;
            let mut index = before.clone();
            list(&mut index, &manifest);
            let bytes = index.bytes();
            if bytes.len() as u64 > MAX_INDEX {
                let full = format!("the index of {} would pass the limit of {}", catalog.location, Size(MAX_INDEX));
                return Err(Error::invalid(full).hint("use another layout, or a registry"));
            }
            if index == before { Ok(()) } else { durable::write(&dir.join(INDEX_FILE), &bytes) }
        };
        self.layout.with(store).await
    }
}

#[async_trait]
impl Target for LayoutWriter {
    async fn has_blob(&self, blob: &Descriptor) -> Result<bool> {
        let (name, size) = (blob_name(&blob.digest), blob.size);
        self.layout.with(move |catalog| Ok(catalog.shelf.open(&name)?.is_some_and(|piece| piece.length == size))).await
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
        let tag = tag.map(str::to_owned);
        self.store(self.lock().await?, manifest.clone(), move |index, manifest| index.add(manifest, tag.as_deref()))
            .await
    }

    async fn update_tag(
        &self,
        tag: &str,
        change: &(dyn for<'m> Fn(Option<&'m Manifest>) -> Result<Option<Manifest>> + Send + Sync),
    ) -> Result<()> {
        let (lock, tag) = (self.lock().await?, tag.to_owned());
        let current = match self.manifest(&Selector::Tag(tag.clone())).await {
            Err(error) if error.is_not_found() => None,
            other => Some(other?),
        };
        let Some(changed) = change(current.as_ref())? else { return Ok(()) };
        let replace = move |index: &mut Index, manifest: &Manifest| {
            index.take(&tag);
            index.add(manifest, Some(&tag));
        };
        self.store(lock, changed, replace).await
    }

    async fn has_referrers_api(&self, _subject: &Digest) -> Result<bool> {
        Ok(true)
    }

    async fn finish(&self) -> Result<()> {
        let Some(archive) = self.archive.clone().filter(|_| self.prepared.initialized()) else { return Ok(()) };
        let catalog = Arc::clone(&self.layout.0);
        task::cancellable(move |cancel| archive.pack(&catalog.shelf, &cancel)).await
    }
}
