//! Uploads in progress. They live in the storage, so one that began on a replica can end on another.
//!
//! Each request's body becomes a chunk, and a record that changes by conditional write lists the chunks. Most clients
//! send one chunk: the record has its digest, so it becomes the blob without being read again. Several are joined and
//! hashed at the end.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use davit_base::Result;
use davit_oci::{ByteStream, Digest, Hasher};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Repository, Store, claims::encode, layout, try_map_concurrent, warn_only};
use crate::error::StoreError;

/// Keeps the record, which every request writes again, under 2 MB.
pub const MAX_CHUNKS: usize = 10_000;

#[derive(Serialize, Deserialize)]
struct Record {
    repository: String,
    chunks: Vec<Chunk>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Chunk {
    name: String,
    size: u64,
    digest: Digest,
}

impl Chunk {
    fn key(&self) -> String {
        format!("{}/{}", layout::CHUNKS, self.name)
    }
}

pub struct Upload<'a> {
    repository: Repository<'a>,
    pub id: Uuid,
    record: Record,
    /// The record as it was read.
    stored: Bytes,
}

fn record_key(id: Uuid) -> String {
    format!("{}/{id}", layout::UPLOADS)
}

/// The hash and the size of the bytes that have passed so far.
#[derive(Clone, Default)]
struct Received {
    hasher: Hasher,
    size: u64,
}

impl<'a> Upload<'a> {
    pub async fn start(repository: Repository<'a>) -> Result<Self> {
        let id = Uuid::new_v4();
        let record = Record { repository: repository.name().to_owned(), chunks: Vec::new() };
        let stored = encode(&record)?;
        repository.store.storage.write(&record_key(id), stored.clone()).await?;
        Ok(Self { repository, id, record, stored })
    }

    /// `None` if the repository has no such upload.
    pub async fn open(repository: Repository<'a>, id: Uuid) -> Result<Option<Self>> {
        let Some(stored) = repository.store.storage.read(&record_key(id)).await? else { return Ok(None) };
        let record =
            serde_json::from_slice(&stored).ok().filter(|record: &Record| record.repository == repository.name());
        Ok(record.map(|record| Self { repository, id, record, stored }))
    }

    pub fn size(&self) -> u64 {
        self.record.chunks.iter().map(|chunk| chunk.size).sum()
    }

    pub fn is_full(&self) -> bool {
        self.record.chunks.len() >= MAX_CHUNKS
    }

    /// Adds a chunk. False if another request has changed the upload in the meantime.
    pub async fn append(&mut self, content: ByteStream) -> Result<bool> {
        let storage = &self.repository.store.storage;
        let seen = Arc::new(Mutex::new(Received::default()));
        let watcher = Arc::clone(&seen);
        let content = content.inspect_ok(move |buffer| {
            let Received { hasher, size } = &mut *watcher.lock().unwrap_or_else(PoisonError::into_inner);
            hasher.update(buffer);
            *size += buffer.len() as u64;
        });

        let name = format!("{}.{}", self.id, Uuid::new_v4().simple());
        storage.write_stream(&format!("{}/{name}", layout::CHUNKS), content.boxed()).await?;
        let Received { hasher, size } = seen.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let chunk = Chunk { name, size, digest: hasher.finish() };
        if size == 0 {
            return storage.remove(&chunk.key()).await.map(|()| true);
        }

        self.record.chunks.push(chunk);
        let stored = encode(&self.record)?;
        let added = storage.compare_and_swap(&record_key(self.id), Some(&self.stored), stored.clone()).await?;
        if added {
            self.stored = stored;
        } else {
            // The chunk expires with the upload. It may yet be listed, if the storage retried a write that had worked.
            self.record.chunks.pop();
        }
        Ok(added)
    }

    /// Makes a blob of the chunks and `last`. Content with another digest is an error of the kind `Verification`.
    pub async fn finish(self, digest: &Digest, last: Option<ByteStream>) -> Result<()> {
        let repository = self.repository;
        let storage = &self.repository.store.storage;
        match (&self.record.chunks[..], last) {
            ([only], None) if only.digest == *digest => {
                let data = layout::data(digest);
                let promote = async {
                    // An earlier try that failed at a later step has moved it already.
                    if repository.store.exists(&only.key()).await? {
                        storage.promote(&only.key(), only.size, &data).await
                    } else if storage.make_durable(&data).await? {
                        Ok(())
                    } else {
                        Err(StoreError::UploadExpired.into())
                    }
                };
                repository.blobs().add(digest, promote).await?;
            }
            (chunks, last) => {
                let storage = Arc::clone(storage);
                let chunks = stream::iter(chunks.to_vec()).then(move |chunk| {
                    let storage = Arc::clone(&storage);
                    async move { storage.open(&chunk.key(), 0..chunk.size).await }
                });
                repository
                    .blobs()
                    .put(digest, chunks.try_flatten().chain(stream::iter(last).flatten()).boxed())
                    .await?;
            }
        }

        warn_only(self.cancel().await);
        Ok(())
    }

    pub async fn cancel(self) -> Result<()> {
        let storage = &self.repository.store.storage;
        storage.remove(&record_key(self.id)).await?;
        try_map_concurrent(self.record.chunks, |chunk| async move { storage.remove(&chunk.key()).await })
            .await
            .map(drop)
    }
}

/// The number of open uploads, of all replicas together.
pub async fn count_open(store: &Store) -> Result<usize> {
    Ok(store.storage.children(layout::UPLOADS).await?.len())
}

/// Removes the uploads that have had no chunk for `idle`, and the chunks of no upload.
pub async fn expire(store: &Store, idle: Duration) -> Result<()> {
    // Chunks are listed first: a record is older than its chunks, so none is missed that one of them needs.
    let chunks = store.storage.walk(layout::CHUNKS).await?;
    let records = store.storage.walk(layout::UPLOADS).await?;
    let (mut expired, open): (Vec<_>, Vec<_>) = records.into_iter().partition(|record| record.age() > idle);
    let upload_of = |key: &str| key.rsplit('/').next().and_then(|name| name.split('.').next()).map(str::to_owned);
    let open: HashSet<_> = open.iter().map(|record| upload_of(&record.key)).collect();
    expired.extend(chunks.into_iter().filter(|chunk| !open.contains(&upload_of(&chunk.key))));
    try_map_concurrent(expired, |object| async move { store.storage.remove(&object.key).await }).await.map(drop)
}
