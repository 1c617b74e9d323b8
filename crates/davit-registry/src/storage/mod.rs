//! All that the registry asks of its storage: named objects that appear whole, and one conditional write.
//!
//! A key is a `/`-separated path below [`PREFIX`]. Nothing else in this crate knows which storage it runs on, and no
//! process keeps state that another would need, so any number of them can share one.

mod cached;
mod folder;
mod name_sync;
pub mod read;
mod s3;
mod s3_copy;
mod s3_settings;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fmt, str::FromStr, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::ByteStream;
use serde::{Deserialize, Deserializer};

/// Where registry:2 keeps everything, below the folder or the prefix that it is given.
const PREFIX: &str = "docker/registry/v2";

/// Small objects below this are bookkeeping of work under way. A power cut may lose or empty them.
pub const SCRATCH: &str = "_davit";

/// How many requests one operation has under way at once. It hides an object store's latency.
pub const MAX_CONCURRENT_REQUESTS: usize = 16;

#[derive(Clone, Debug)]
pub struct Object {
    pub key: String,
    pub size: u64,
    pub modified: SystemTime,
}

impl Object {
    /// The time since the last write; zero if the storage's clock is ahead of ours.
    pub fn age(&self) -> Duration {
        self.modified.elapsed().unwrap_or_default()
    }
}

/// A folder that [`Storage::subfolders`] found.
#[derive(Clone, Debug)]
pub struct Subfolder {
    pub name: String,
    /// When the object in it was written.
    pub modified: SystemTime,
}

/// A write is atomic, and once it returns it is durable and every process sees it.
#[async_trait]
pub trait Storage: Send + Sync {
    /// Reads a small object whole.
    async fn read(&self, key: &str) -> Result<Option<Bytes>>;

    async fn stat(&self, key: &str) -> Result<Option<Object>>;

    /// Says whether the object is there, and if so makes it durable: a write can be seen before it has returned.
    async fn make_durable(&self, key: &str) -> Result<bool>;

    /// Streams a range of an object. An absent object is [`StoreError::Missing`](crate::error::StoreError).
    async fn open(&self, key: &str, range: Range<u64>) -> Result<ByteStream>;

    async fn write(&self, key: &str, content: Bytes) -> Result<()>;

    /// Writes only if the object still holds `expected`, or for `None` is still absent, and says whether it did. A
    /// rival's write of the same content may count as this one.
    async fn compare_and_swap(&self, key: &str, expected: Option<&[u8]>, content: Bytes) -> Result<bool>;

    /// Fails if the folder or the bucket is gone, or cannot be read.
    async fn check_reachable(&self) -> Result<()>;

    /// Nothing appears if the stream fails, and the stream's error comes back unchanged.
    async fn write_stream(&self, key: &str, content: ByteStream) -> Result<()>;

    /// Gives `to` the `size` bytes of `from`, which may be gone afterwards.
    async fn promote(&self, from: &str, size: u64, to: &str) -> Result<()>;

    /// An absent object is no error.
    async fn remove(&self, key: &str) -> Result<()>;

    /// The names directly below `folder`, sorted.
    async fn children(&self, folder: &str) -> Result<Vec<String>>;

    /// The first `limit` folders directly below `folder` that hold the object `holding` and sort after `after`. The cost
    /// follows `limit`, and not the size of the folder.
    async fn subfolders(&self, folder: &str, holding: &str, after: &str, limit: usize) -> Result<Vec<Subfolder>>;

    /// Every object below `folder`, in no order.
    async fn walk(&self, folder: &str) -> Result<Vec<Object>>;

    /// A URL at which anyone can read the object for a while, if the storage has such.
    async fn presign(&self, key: &str) -> Result<Option<String>>;

    /// Makes room for the small files that a delete or a collection writes first, if the storage is full.
    async fn release_reserve(&self) {}

    /// Sets that room aside again.
    async fn stock_reserve(&self) {}

    /// A folder for large temporary files, if the storage is on this machine.
    fn local_folder(&self) -> Option<PathBuf>;
}

/// `DIR` or `s3://BUCKET/PREFIX`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StorageLocation {
    Folder(PathBuf),
    S3 { bucket: String, prefix: String },
}

impl StorageLocation {
    pub(crate) fn anchor(&mut self, base: &Path) {
        if let Self::Folder(path) = self {
            *path = base.join(&path);
        }
    }

    /// Opens and probes the storage, so that a wrong location fails at the start and not at the first request.
    pub(crate) async fn open(&self, read_only: bool) -> Result<Arc<dyn Storage>> {
        Ok(match self {
            Self::Folder(path) => Arc::new(folder::Folder::open(path, read_only)?),
            Self::S3 { bucket, prefix } => Arc::new(s3::S3::open(bucket, prefix, read_only).await?),
        })
    }
}

impl FromStr for StorageLocation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let wrong = || Error::usage("the storage is neither a folder nor s3://BUCKET/PREFIX");
        match text.split_once("://") {
            None if !text.is_empty() && !text.starts_with("s3:/") => Ok(Self::Folder(text.into())),
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                if bucket.is_empty() || !bucket.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b)) {
                    return Err(wrong());
                }
                Ok(Self::S3 { bucket: bucket.to_owned(), prefix: prefix.trim_matches('/').to_owned() })
            }
            _ => Err(wrong()),
        }
    }
}

impl<'de> Deserialize<'de> for StorageLocation {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

impl fmt::Display for StorageLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::S3 { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
        }
    }
}
