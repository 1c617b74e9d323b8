//! Storage in a local folder.
//!
//! A file is written in one staging folder, which each start sweeps, and then renamed into place. A folder that loses
//! its last file is removed, because registry:2 takes a folder's name for a tag; a writer that loses its folder to
//! that makes it again.

use std::fs::{self, File, Metadata};
use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use davit_base::{Error, IoContext, Result, fault, task};
use davit_oci::{ByteStream, Digest};
use davit_store::durable::{self, Staged};
use davit_store::{Lock, files, managed, reserve};
use futures_util::{TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::cached;
use super::name_sync::{NameSyncer, sync_folder};
use super::{Object, PREFIX, SCRATCH, Storage, Subfolder, read::read_buffer};
use crate::error::StoreError;

/// How much of a stream is written before the kernel is asked to start writing it back.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// Threads for lookups, and as many again for writes, so that a slow fsync never holds a pull back. Without a bound,
/// a thousand clients would get hundreds of threads.
const MAX_THREADS: usize = 16;

/// The folders at the top, such as `blobs/sha256`, stay even when empty.
const KEPT_DEPTH: usize = 2;

/// How often a rename is tried again after its folder was pruned under it.
const MAX_RENAME_RETRIES: usize = 100;

pub struct Folder {
    /// The folder that `--storage` names, which holds the reserve.
    path: PathBuf,
    tree: Arc<Tree>,
    /// Whether a lookup is first tried in the kernel's caches.
    tries_cached: bool,
    readers: Semaphore,
    writers: Arc<Semaphore>,
}

/// The blocking operations on the folder.
struct Tree {
    path: PathBuf,
    names: NameSyncer,
}

impl Folder {
    pub fn open(path: &Path, read_only: bool) -> Result<Self> {
        managed::register(path);
        let top = path.join(PREFIX);
        let tree = Tree { names: NameSyncer::new(&top), path: top };
        if read_only {
            let hint = |error: Error| error.hint("give --storage the folder that holds docker/");
            fs::read_dir(&tree.path).at("open the storage folder", &tree.path).map_err(hint)?;
        } else {
            durable::create_dir_all(&tree.staging())?;
            durable::sweep(&tree.staging())?;
            reserve::stock(path);
        }

        let tries_cached = cached::is_supported(&tree.path);
        Ok(Self {
            path: path.to_owned(),
            tries_cached,
            tree: Arc::new(tree),
            readers: Semaphore::new(MAX_THREADS),
            writers: Arc::new(Semaphore::new(MAX_THREADS)),
        })
    }

    async fn with_reserve(&self, work: fn(&Path)) {
        let path = self.path.clone();
        let done = task::blocking(move || {
            work(&path);
            Ok(())
        });
        if let Err(error) = done.await {
            tracing::warn!("{error}");
        }
    }

    async fn run<T, F>(&self, threads: &Semaphore, key: &str, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&Tree, &str) -> Result<T> + Send + 'static,
    {
        let _permit = threads.acquire().await;
        let tree = Arc::clone(&self.tree);
        let key = key.to_owned();
        task::blocking(move || work(&tree, &key)).await
    }
}

impl Tree {
    fn staging(&self) -> PathBuf {
        self.path.join(SCRATCH).join("staging")
    }

    fn write(&self, key: &str, content: &[u8]) -> Result<()> {
        let staged = Staged::file_in(&self.staging())?;
        staged.write_all(content)?;
        if !key.starts_with(SCRATCH) {
            durable::sync_file(staged.file(), staged.path())?;
        }
        self.commit(staged.path(), key)
    }

    /// Renames a file into place, and makes its name durable.
    fn commit(&self, from: &Path, key: &str) -> Result<()> {
        let to = self.path.join(key);
        let folder = durable::parent(&to);
        let rename = || fault::step("rename to", &to).and_then(|()| fs::rename(from, &to));
        let mut retries = 0;
        while let Err(cause) = managed::create_dir_all(folder).and_then(|()| rename()) {
            let pruned = matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists) && from.exists();
            if !pruned || retries == MAX_RENAME_RETRIES {
                return Err(Error::io("rename to", &to, cause));
            }
            retries += 1;
        }
        if key.starts_with(SCRATCH) { Ok(()) } else { self.names.make_durable(&to) }
    }

    fn remove(&self, key: &str) -> Result<()> {
        let path = self.path.join(key);
        files::optional(fault::step("remove", &path).and_then(|()| fs::remove_file(&path))).at("remove", &path)?;
        let prunable = key.matches('/').count().saturating_sub(KEPT_DEPTH);
        let mut folder = durable::parent(&path);
        for _ in 0..prunable {
            if fs::remove_dir(folder).is_err() {
                break;
            }
            folder = durable::parent(folder);
        }
        if key.starts_with(SCRATCH) { Ok(()) } else { sync_folder(folder) }
    }

    /// Follows symbolic links: the collector must see a repository that an operator moved and linked.
    fn metadata(&self, key: &str) -> Result<Option<Metadata>> {
        let path = self.path.join(key);
        files::optional(fs::metadata(&path)).at("inspect", &path)
    }

    fn object(&self, key: String, metadata: &Metadata) -> Result<Object> {
        Ok(Object { key, size: metadata.len(), modified: metadata.modified().at("inspect", &self.path)? })
    }

    fn children(&self, folder: &str) -> Result<Vec<String>> {
        let path = self.path.join(folder);
        let paths = if path.is_file() { Vec::new() } else { files::list(&path)? };
        if paths.is_empty() {
            check_no_broken_link(&path)?;
        }
        Ok(paths.iter().filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    /// Reading all names is cheap. Only those of the page are inspected.
    fn subfolders(&self, folder: &str, holding: &str, after: &str, limit: usize) -> Result<Vec<Subfolder>> {
        let path = self.path.join(folder);
        let Some(entries) = files::optional(fs::read_dir(&path)).at("list", &path)? else {
            return check_no_broken_link(&path).map(|()| Vec::new());
        };
        let mut names = Vec::new();
        for entry in entries {
            if let Ok(name) = entry.at("list", &path)?.file_name().into_string()
                && name.as_str() > after
            {
                names.push(name);
            }
        }
        names.sort_unstable();

        let mut found = Vec::new();
        for name in names {
            if found.len() == limit {
                break;
            }
            let object = path.join(&name).join(holding);
            match fs::metadata(&object).and_then(|metadata| metadata.modified()) {
                Ok(modified) => found.push(Subfolder { name, modified }),
                // The name can also be a stray file's, such as `.DS_Store`.
                Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
                Err(cause) => return Err(Error::io("inspect", &object, cause)),
            }
        }
        Ok(found)
    }

    fn walk(&self, folder: &str, found: &mut Vec<Object>) -> Result<()> {
        for name in self.children(folder)? {
            let key = format!("{folder}/{name}");
            match self.metadata(&key)? {
                Some(metadata) if metadata.is_dir() => self.walk(&key, found)?,
                Some(metadata) => found.push(self.object(key, &metadata)?),
                None => check_no_broken_link(&self.path.join(key))?,
            }
        }
        Ok(())
    }
}

/// Fails if `path` lies behind a link that leads nowhere, as when a linked repository's volume is not mounted. Taking
/// that for an empty folder would let a collection delete the repository's content.
fn check_no_broken_link(path: &Path) -> Result<()> {
    match path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok()) {
        Some(link) if link.is_symlink() && !link.exists() => {
            Err(Error::storage(format!("the link {} leads nowhere", link.display()))
                .hint("mount what it points to, or remove it"))
        }
        _ => Ok(()),
    }
}

#[async_trait]
impl Storage for Folder {
    async fn read(&self, key: &str) -> Result<Option<Bytes>> {
        if self.tries_cached
            && let Some(content) = cached::read(&self.tree.path.join(key))
        {
            return Ok(Some(content));
        }
        self.run(&self.readers, key, |tree, key| Ok(files::read_optional(&tree.path.join(key))?.map(Bytes::from))).await
    }

    async fn stat(&self, key: &str) -> Result<Option<Object>> {
        if self.tries_cached
            && let Some(metadata) = cached::metadata(&self.tree.path.join(key))
        {
            return self.tree.object(key.into(), &metadata).map(Some);
        }
        let stat =
            |tree: &Tree, key: &str| tree.metadata(key)?.map(|found| tree.object(key.into(), &found)).transpose();
        self.run(&self.readers, key, stat).await
    }

    async fn make_durable(&self, key: &str) -> Result<bool> {
        let make_durable = |tree: &Tree, key: &str| match tree.metadata(key)? {
            Some(_) => tree.names.make_durable(&tree.path.join(key)).map(|()| true),
            None => Ok(false),
        };
        self.run(&self.writers, key, make_durable).await
    }

    async fn open(&self, key: &str, range: Range<u64>) -> Result<ByteStream> {
        let open = |tree: &Tree, key: &str| {
            let path = tree.path.join(key);
            let file = files::optional(File::open(&path)).at("open", &path)?;
            Ok((Arc::new(file.ok_or_else(|| StoreError::Missing(key.to_owned()))?), path))
        };

        let (file, path) = self.run(&self.readers, key, open).await?;
        Ok(Box::pin(stream::try_unfold((file, path, range), |(file, path, rest)| async move {
            if rest.is_empty() {
                return Ok(None);
            }
            let buffer = read_buffer(&file, &path, rest.clone()).await?;
            let rest = rest.start + buffer.len() as u64..rest.end;
            Ok(Some((buffer, (file, path, rest))))
        })))
    }

    async fn write(&self, key: &str, content: Bytes) -> Result<()> {
        self.run(&self.writers, key, move |tree, key| tree.write(key, &content)).await
    }

    async fn compare_and_swap(&self, key: &str, expected: Option<&[u8]>, content: Bytes) -> Result<bool> {
        let lock = self.tree.path.join(SCRATCH).join("locks").join(Digest::of(key.as_bytes()).hex());
        let lock = Lock::exclusive(&lock).await?;
        let expected = expected.map(<[u8]>::to_vec);
        self.run(&self.writers, key, move |tree, key| {
            let _lock = lock;
            let unchanged = files::read_optional(&tree.path.join(key))? == expected;
            if unchanged {
                tree.write(key, &content)?;
            }
            Ok(unchanged)
        })
        .await
    }

    async fn write_stream(&self, key: &str, mut content: ByteStream) -> Result<()> {
        let staged = Arc::new(self.run(&self.writers, key, |tree, _| Staged::file_in(&tree.staging())).await?);
        let mut next = content.try_next().await?;
        let mut written = 0;
        while let Some(buffer) = next {
            let staged = Arc::clone(&staged);
            let start = written;
            written += buffer.len() as u64;
            // Nothing more is received until there is a thread to write, which keeps a waiting upload small.
            let permit = Arc::clone(&self.writers).acquire_owned().await;
            let write = task::blocking(move || {
                let _permit = permit;
                staged.write_all(&buffer)?;
                let from = start / WRITEBACK_BYTES * WRITEBACK_BYTES;
                let to = written / WRITEBACK_BYTES * WRITEBACK_BYTES;
                if to > from {
                    files::start_writeback(staged.file(), from, to - from);
                }
                Ok(())
            });
            // The next buffer is received and hashed while this one is written.
            ((), next) = futures_util::try_join!(write, content.try_next())?;
        }

        self.run(&self.writers, key, move |tree, key| {
            durable::sync_file(staged.file(), staged.path())?;
            tree.commit(staged.path(), key)
        })
        .await
    }

    async fn promote(&self, from: &str, _size: u64, to: &str) -> Result<()> {
        let from = self.tree.path.join(from);
        self.run(&self.writers, to, move |tree, to| tree.commit(&from, to)).await
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.run(&self.writers, key, Tree::remove).await
    }

    async fn children(&self, folder: &str) -> Result<Vec<String>> {
        self.run(&self.readers, folder, Tree::children).await
    }

    async fn subfolders(&self, folder: &str, holding: &str, after: &str, limit: usize) -> Result<Vec<Subfolder>> {
        let holding = holding.to_owned();
        let after = after.to_owned();
        self.run(&self.readers, folder, move |tree, folder| tree.subfolders(folder, &holding, &after, limit)).await
    }

    async fn walk(&self, folder: &str) -> Result<Vec<Object>> {
        self.run(&self.readers, folder, |tree, folder| {
            let mut found = Vec::new();
            tree.walk(folder, &mut found).map(|()| found)
        })
        .await
    }

    async fn check_reachable(&self) -> Result<()> {
        self.run(&self.readers, "", |tree, _| fs::read_dir(&tree.path).map(drop).at("list", &tree.path)).await
    }

    async fn presign(&self, _key: &str) -> Result<Option<String>> {
        Ok(None)
    }

    async fn release_reserve(&self) {
        self.with_reserve(reserve::release_if_needed).await;
    }

    async fn stock_reserve(&self) {
        self.with_reserve(reserve::stock).await;
    }

    fn local_folder(&self) -> Option<PathBuf> {
        Some(self.tree.staging())
    }
}
