//! Uploads in progress. They live in the storage, so one that began on a replica can end on another.
//!
//! Each request's body becomes a chunk, and a record that changes by conditional write lists the chunks. Most clients
//! send one chunk: the record has its digest, so it becomes the blob without being read again. Several are joined and
//! hashed at the end.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::{ByteStream, Digest, Hasher};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Repository, Store, claims::encode, each, layout, warn_only};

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

impl<'a> Repository<'a> {
    pub async fn start_upload(self) -> Result<Upload<'a>> {
        let (id, record) = (Uuid::new_v4(), Record { repository: self.keys.0.to_owned(), chunks: Vec::new() });
        let stored = encode(&record)?;
        self.store.storage.write(&record_key(id), stored.clone()).await?;
        Ok(Upload { repository: self, id, record, stored })
    }

    pub async fn upload(self, id: Uuid) -> Result<Option<Upload<'a>>> {
        let Some(stored) = self.store.storage.read(&record_key(id)).await? else { return Ok(None) };
        let record = serde_json::from_slice(&stored).ok().filter(|record: &Record| record.repository == self.keys.0);
        Ok(record.map(|record| Upload { repository: self, id, record, stored }))
    }
}

impl Upload<'_> {
    pub fn size(&self) -> u64 {
        self.record.chunks.iter().map(|chunk| chunk.size).sum()
    }

    pub fn is_full(&self) -> bool {
        self.record.chunks.len() >= MAX_CHUNKS
    }

    /// Adds a chunk. False if another request has changed the upload in the meantime.
    pub async fn append(&mut self, content: ByteStream) -> Result<bool> {
        let storage = &self.repository.store.storage;
        let seen = Arc::new(Mutex::new((Hasher::default(), 0)));
        let watcher = Arc::clone(&seen);
        let content = content.inspect_ok(move |piece| {
            let (hasher, size) = &mut *watcher.lock().unwrap_or_else(PoisonError::into_inner);
            hasher.update(piece);
            *size += piece.len() as u64;
        });
        let name = format!("{}.{}", self.id, Uuid::new_v4().simple());
        storage.write_stream(&format!("{}/{name}", layout::CHUNKS), content.boxed()).await?;
        let (hasher, size) = seen.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let chunk = Chunk { name, size, digest: hasher.finish() };
        if size == 0 {
            return storage.remove(&chunk.key()).await.map(|()| true);
        }
        self.record.chunks.push(chunk);
        let stored = encode(&self.record)?;
        let added = storage.swap(&record_key(self.id), Some(&self.stored), stored.clone()).await?;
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
        let (repository, storage) = (self.repository, &self.repository.store.storage);
        match (&self.record.chunks[..], last) {
            ([only], None) if only.digest == *digest => {
                let data = layout::data(digest);
                let promote = async {
                    // An earlier try that failed at a later step has moved it already.
                    if repository.store.exists(&only.key()).await? {
                        storage.promote(&only.key(), only.size, &data).await
                    } else if storage.secure(&data).await? {
                        Ok(())
                    } else {
                        Err(Error::not_found("the upload's content has expired"))
                    }
                };
                repository.add_blob(digest, promote).await?;
            }
            (chunks, last) => {
                let storage = Arc::clone(storage);
                let chunks = stream::iter(chunks.to_vec()).then(move |chunk| {
                    let storage = Arc::clone(&storage);
                    async move { storage.open(&chunk.key(), 0..chunk.size).await }
                });
                repository.put_blob(digest, chunks.try_flatten().chain(stream::iter(last).flatten()).boxed()).await?;
            }
        }
        warn_only(self.cancel().await);
        Ok(())
    }

    pub async fn cancel(self) -> Result<()> {
        let storage = &self.repository.store.storage;
        storage.remove(&record_key(self.id)).await?;
        each(self.record.chunks, |chunk| async move { storage.remove(&chunk.key()).await }).await.map(drop)
    }
}

impl Store {
    /// Of all replicas together.
    pub async fn open_uploads(&self) -> Result<usize> {
        Ok(self.storage.children(layout::UPLOADS).await?.len())
    }

    /// Removes the uploads that have had no chunk for `idle`, and the chunks of no upload.
    pub async fn expire_uploads(&self, idle: Duration) -> Result<()> {
        // Chunks are listed first: a record is older than its chunks, so none is missed that one of them needs.
        let chunks = self.storage.walk(layout::CHUNKS).await?;
        let records = self.storage.walk(layout::UPLOADS).await?;
        let (mut expired, open): (Vec<_>, Vec<_>) = records.into_iter().partition(|record| record.age() > idle);
        let upload_of = |key: &str| key.rsplit('/').next().and_then(|name| name.split('.').next()).map(str::to_owned);
        let open: HashSet<_> = open.iter().map(|record| upload_of(&record.key)).collect();
        expired.extend(chunks.into_iter().filter(|chunk| !open.contains(&upload_of(&chunk.key))));
        each(expired, |object| async move { self.storage.remove(&object.key).await }).await.map(drop)
    }
}
