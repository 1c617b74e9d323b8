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
use davit_store::{Lock, files};
use futures_util::{TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::names::{Names, sync_folder};
use super::{Object, PREFIX, SCRATCH, Storage, pieces::read_piece};

/// How much of a stream is written before the kernel is asked to start writing it back.
const WRITEBACK: u64 = 4 << 20;

/// Threads for lookups, and as many again for writes, so that a slow fsync never holds a pull back. Without a bound,
/// a thousand clients would get hundreds of threads.
const THREADS: usize = 16;

/// The folders at the top, such as `blobs/sha256`, stay even when empty.
const KEPT_DEPTH: usize = 2;

pub struct Folder {
    root: Arc<Root>,
    readers: Semaphore,
    writers: Arc<Semaphore>,
}

struct Root {
    path: PathBuf,
    names: Names,
}

impl Folder {
    pub fn open(path: &Path, read_only: bool) -> Result<Self> {
        let top = path.join(PREFIX);
        let root = Root { names: Names::new(&top), path: top };
        if read_only {
            let hint = |error: Error| error.hint("give --storage the folder that holds docker/");
            fs::read_dir(&root.path).at("open the storage folder", &root.path).map_err(hint)?;
        } else {
            durable::create_dir_all(&root.staging())?;
            durable::sweep(&root.staging())?;
        }
        Ok(Self { root: Arc::new(root), readers: Semaphore::new(THREADS), writers: Arc::new(Semaphore::new(THREADS)) })
    }

    async fn run<T, F>(&self, threads: &Semaphore, key: &str, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&Root, &str) -> Result<T> + Send + 'static,
    {
        let _turn = threads.acquire().await;
        let (root, key) = (Arc::clone(&self.root), key.to_owned());
        task::blocking(move || work(&root, &key)).await
    }
}

impl Root {
    fn staging(&self) -> PathBuf {
        self.path.join(SCRATCH).join("staging")
    }

    fn write(&self, key: &str, content: &[u8]) -> Result<()> {
        let staged = Staged::file_in(&self.staging())?;
        staged.write_all(content)?;
        if !key.starts_with(SCRATCH) {
            durable::sync_file(staged.file(), staged.path())?;
        }
        self.place(staged.path(), key)
    }

    /// Renames a file into place, and makes its name durable.
    fn place(&self, from: &Path, key: &str) -> Result<()> {
        let to = self.path.join(key);
        let folder = durable::parent(&to);
        let rename = || fault::step("rename to", &to).and_then(|()| fs::rename(from, &to));
        let mut attempts = 0..100;
        while let Err(cause) = fs::create_dir_all(folder).and_then(|()| rename()) {
            let pruned = matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists) && from.exists();
            if !pruned || attempts.next().is_none() {
                return Err(Error::io("rename to", &to, cause));
            }
        }
        if key.starts_with(SCRATCH) { Ok(()) } else { self.names.secure(&to) }
    }

    fn remove(&self, key: &str) -> Result<()> {
        let path = self.path.join(key);
        files::optional(fault::step("remove", &path).and_then(|()| fs::remove_file(&path))).at("remove", &path)?;
        let prunable = key.matches('/').count().saturating_sub(KEPT_DEPTH);
        let pruned = path.ancestors().skip(1).take(prunable).take_while(|dir| fs::remove_dir(dir).is_ok()).count();
        path.ancestors().nth(pruned + 1).filter(|_| !key.starts_with(SCRATCH)).map_or(Ok(()), sync_folder)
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
        Ok(paths.iter().filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn walk(&self, folder: &str, found: &mut Vec<Object>) -> Result<()> {
        for name in self.children(folder)? {
            let key = format!("{folder}/{name}");
            match self.metadata(&key)? {
                Some(metadata) if metadata.is_dir() => self.walk(&key, found)?,
                Some(metadata) => found.push(self.object(key, &metadata)?),
                None => {}
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Storage for Folder {
    async fn read(&self, key: &str) -> Result<Option<Bytes>> {
        self.run(&self.readers, key, |root, key| Ok(files::read_optional(&root.path.join(key))?.map(Bytes::from))).await
    }

    async fn stat(&self, key: &str) -> Result<Option<Object>> {
        let stat =
            |root: &Root, key: &str| root.metadata(key)?.map(|found| root.object(key.into(), &found)).transpose();
        self.run(&self.readers, key, stat).await
    }

    async fn secure(&self, key: &str) -> Result<bool> {
        let secure = |root: &Root, key: &str| match root.metadata(key)? {
            Some(_) => root.names.secure(&root.path.join(key)).map(|()| true),
            None => Ok(false),
        };
        self.run(&self.writers, key, secure).await
    }

    async fn open(&self, key: &str, range: Range<u64>) -> Result<ByteStream> {
        let open = |root: &Root, key: &str| {
            let path = root.path.join(key);
            let file = files::optional(File::open(&path)).at("open", &path)?;
            Ok((Arc::new(file.ok_or_else(|| Error::not_found(format!("{key} is not in the storage")))?), path))
        };
        let (file, path) = self.run(&self.readers, key, open).await?;
        Ok(Box::pin(stream::try_unfold((file, path, range), |(file, path, rest)| async move {
            if rest.is_empty() {
                return Ok(None);
            }
            let piece = read_piece(&file, &path, rest.clone()).await?;
            let rest = rest.start + piece.len() as u64..rest.end;
            Ok(Some((piece, (file, path, rest))))
        })))
    }

    async fn write(&self, key: &str, content: Bytes) -> Result<()> {
        self.run(&self.writers, key, move |root, key| root.write(key, &content)).await
    }

    async fn swap(&self, key: &str, expected: Option<&[u8]>, content: Bytes) -> Result<bool> {
        let lock = self.root.path.join(SCRATCH).join("locks").join(Digest::of(key.as_bytes()).hex());
        let (lock, expected) = (Lock::exclusive(&lock).await?, expected.map(<[u8]>::to_vec));
        self.run(&self.writers, key, move |root, key| {
            let _lock = lock;
            let unchanged = files::read_optional(&root.path.join(key))? == expected;
            if unchanged {
                root.write(key, &content)?;
            }
            Ok(unchanged)
        })
        .await
    }

    async fn write_stream(&self, key: &str, mut content: ByteStream) -> Result<()> {
        let staged = Arc::new(self.run(&self.writers, key, |root, _| Staged::file_in(&root.staging())).await?);
        let (mut next, mut written) = (content.try_next().await?, 0);
        while let Some(piece) = next {
            let (staged, start) = (Arc::clone(&staged), written);
            written += piece.len() as u64;
            // Nothing more is received until there is a thread to write, which keeps a waiting upload small.
            let turn = Arc::clone(&self.writers).acquire_owned().await;
            let write = task::blocking(move || {
                let _turn = turn;
                staged.write_all(&piece)?;
                let (from, to) = (start / WRITEBACK * WRITEBACK, written / WRITEBACK * WRITEBACK);
                if to > from {
                    files::start_writeback(staged.file(), from, to - from);
                }
                Ok(())
            });
            // The next piece is received and hashed while this one is written.
            ((), next) = futures_util::try_join!(write, content.try_next())?;
        }
        self.run(&self.writers, key, move |root, key| {
            durable::sync_file(staged.file(), staged.path())?;
            root.place(staged.path(), key)
        })
        .await
    }

    async fn promote(&self, from: &str, _size: u64, to: &str) -> Result<()> {
        let from = self.root.path.join(from);
        self.run(&self.writers, to, move |root, to| root.place(&from, to)).await
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.run(&self.writers, key, Root::remove).await
    }

    async fn children(&self, folder: &str) -> Result<Vec<String>> {
        self.run(&self.readers, folder, Root::children).await
    }

    async fn walk(&self, folder: &str) -> Result<Vec<Object>> {
        self.run(&self.readers, folder, |root, folder| {
            let mut found = Vec::new();
            root.walk(folder, &mut found).map(|()| found)
        })
        .await
    }

    async fn presign(&self, _key: &str) -> Result<Option<String>> {
        Ok(None)
    }

    fn local_folder(&self) -> Option<PathBuf> {
        Some(self.root.staging())
    }
}
