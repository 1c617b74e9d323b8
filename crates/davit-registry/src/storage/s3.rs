//! Storage in an S3 bucket, set up by the usual `AWS_*` variables. The store must have conditional writes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::ByteStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::{
    GetOptions, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload, PutPayloadMut,
    RetryConfig, UpdateVersion, path::Path, signer::Signer,
};

use super::s3_copy::{self, PartCopier};
use super::{Object, PREFIX, SCRATCH, Storage, Subfolder, s3_settings};
use crate::error::StoreError;

/// An upload holds two parts in memory: one on its way, one filling. With S3's 10,000 parts, a blob can have 78 GiB.
const PART_SIZE: usize = 8 << 20;

/// The most that S3 copies in one request.
const MAX_COPY_BYTES: u64 = 5 << 30;

/// The most that S3 lists in one response.
const MAX_LISTED_KEYS: usize = 1000;

/// Long enough for a client to start its download and to retry it.
const PRESIGNED_FOR: Duration = Duration::from_secs(20 * 60);

/// A client waits behind each request, and has retries of its own.
const RETRY_FOR: Duration = Duration::from_secs(15);

pub struct S3 {
    store: AmazonS3,
    copier: PartCopier,
    name: String,
    root: String,
}

/// An object's content, and the ETag that a conditional write must match.
struct Versioned {
    content: Bytes,
    e_tag: Option<String>,
}

impl S3 {
    pub async fn open(bucket: &str, prefix: &str, read_only: bool) -> Result<Self> {
        let name = format!("s3://{bucket}/{prefix}");
        let unusable = |cause| Error::usage(format!("cannot use {name}: {cause}")).hint("check the AWS_* variables");
        let options = s3_settings::client_options();
        let store = s3_settings::builder()?
            .with_bucket_name(bucket)
            .with_client_options(options.clone())
            .with_retry(RetryConfig { max_retries: 4, retry_timeout: RETRY_FOR, ..RetryConfig::default() })
            .build()
            .map_err(unusable)?;
        let copier = PartCopier::new(store.clone(), bucket, &options).map_err(unusable)?;
        let s3 = Self { store, copier, name, root: format!("{prefix}/{PREFIX}").trim_start_matches('/').to_owned() };
        let tried = if read_only { s3.children("blobs").await.map(drop) } else { s3.try_conditional_writes().await };
        tried.map_err(|error| match error.hint_text() {
            Some(_) => error,
            None => error.hint(
                "check that the bucket exists, and AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION, \
                 AWS_ENDPOINT_URL and AWS_ALLOW_HTTP",
            ),
        })?;
        if read_only && s3.children("repositories").await?.is_empty() {
            tracing::warn!("{} holds no repository; check its prefix", s3.name);
        }
        Ok(s3)
    }

    /// Some stores accept the conditions and ignore them. On one of those, replicas would lose each other's writes.
    async fn try_conditional_writes(&self) -> Result<()> {
        let key = format!("{SCRATCH}/probes/{}", uuid::Uuid::new_v4());
        let stale = PutMode::Update(UpdateVersion { e_tag: Some(format!("\"{:032}\"", 0)), version: None });
        let mut written = Vec::new();
        for mode in [PutMode::Create, PutMode::Create, stale] {
            written.push(self.put_if(&key, mode, Bytes::from_static(b"probe")).await?);
        }

        let is_stored = self.stat(&key).await?.is_some();
        self.remove(&key).await?;
        // The first write is refused too if the store carried it out, reported a fault, and got it again.
        if written[1..] == [false, false] && is_stored {
            return Ok(());
        }

        Err(Error::usage(format!("{} ignores conditional writes", self.name))
            .hint("use a store that honours If-Match and If-None-Match on PUT, or serve it with --read-only"))
    }

    fn path(&self, key: &str) -> Result<Path> {
        Path::parse(format!("{}/{key}", self.root)).map_err(|cause| Error::usage(format!("{}: {cause}", self.name)))
    }

    fn object(&self, meta: &ObjectMeta) -> Object {
        let key = meta.location.as_ref().get(self.root.len() + 1..).unwrap_or_default().to_owned();
        Object { key, size: meta.size, modified: meta.last_modified.into() }
    }

    /// Names the object in an error. No such error is of the kind `NotFound` or `Denied`, which would blame the client.
    fn failed(&self, action: &str, key: &str) -> impl Fn(object_store::Error) -> Error + use<> {
        let what = format!("cannot {action} {key} in {}", self.name);
        move |cause| Error::network(format!("{what}: {cause}")).with_source(cause)
    }

    async fn get(&self, key: &str) -> Result<Option<Versioned>> {
        let path = self.path(key)?;
        let get = async {
            let found = self.store.get(&path).await?;
            let e_tag = found.meta.e_tag.clone();
            Ok(Versioned { content: found.bytes().await?, e_tag })
        };
        optional(get.await).map_err(self.failed("read", key))
    }

    async fn put_if(&self, key: &str, mode: PutMode, content: Bytes) -> Result<bool> {
        match self.store.put_opts(&self.path(key)?, content.into(), mode.into()).await {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Ok(false),
            Err(cause) => Err(self.failed("write", key)(cause)),
        }
    }

    async fn put_parts(
        &self,
        key: &str,
        upload: &mut dyn MultipartUpload,
        first: PutPayload,
        mut rest: Parts,
    ) -> Result<()> {
        let mut part = first;
        while part.content_length() > 0 {
            let sent = upload.put_part(part);
            ((), part) = futures_util::try_join!(async { sent.await.map_err(self.failed("write", key)) }, rest.next())?;
        }
        upload.complete().await.map(drop).map_err(self.failed("write", key))
    }
}

fn optional<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some),
    }
}

/// Cuts a stream into parts of exactly [`PART_SIZE`] bytes, as some stores require, and a last one of fewer.
struct Parts {
    buffers: stream::Fuse<ByteStream>,
    left_over: Bytes,
}

impl Parts {
    /// The next part, which is empty at the end of the stream.
    async fn next(&mut self) -> Result<PutPayload> {
        // Copied, because a buffer of a few bytes can keep a whole network buffer alive.
        let mut part = PutPayloadMut::new().with_block_size(256 << 10);
        while part.content_length() < PART_SIZE {
            if self.left_over.is_empty() {
                let Some(buffer) = self.buffers.try_next().await? else { break };
                self.left_over = buffer;
            }
            part.extend_from_slice(
                &self.left_over.split_to(self.left_over.len().min(PART_SIZE - part.content_length())),
            );
        }
        Ok(part.freeze())
    }
}

#[async_trait]
impl Storage for S3 {
    async fn read(&self, key: &str) -> Result<Option<Bytes>> {
        // Copied, because callers cache these, and the answer's bytes share a network buffer.
        Ok(self.get(key).await?.map(|found| Bytes::copy_from_slice(&found.content)))
    }

    async fn stat(&self, key: &str) -> Result<Option<Object>> {
        let meta = optional(self.store.head(&self.path(key)?).await).map_err(self.failed("inspect", key))?;
        Ok(meta.map(|meta| self.object(&meta)))
    }

    async fn make_durable(&self, key: &str) -> Result<bool> {
        Ok(self.stat(key).await?.is_some())
    }

    async fn open(&self, key: &str, range: Range<u64>) -> Result<ByteStream> {
        if range.is_empty() {
            return Ok(stream::empty().boxed());
        }
        let found = self.store.get_opts(&self.path(key)?, GetOptions::new().with_range(Some(range))).await;
        let found = optional(found).map_err(self.failed("read", key))?;
        let found = found.ok_or_else(|| StoreError::Missing(key.to_owned()))?;
        Ok(found.into_stream().map_err(self.failed("read", key)).boxed())
    }

    async fn write(&self, key: &str, content: Bytes) -> Result<()> {
        self.store.put(&self.path(key)?, content.into()).await.map(drop).map_err(self.failed("write", key))
    }

    async fn compare_and_swap(&self, key: &str, expected: Option<&[u8]>, content: Bytes) -> Result<bool> {
        let mode = match expected {
            None => PutMode::Create,
            Some(expected) => match self.get(key).await? {
                Some(Versioned { content, e_tag }) if content == expected => {
                    PutMode::Update(UpdateVersion { e_tag, version: None })
                }
                _ => return Ok(false),
            },
        };
        if self.put_if(key, mode, content.clone()).await? {
            return Ok(true);
        }
        // A store can carry a write out and still report a fault. The library's retry then fails against that very write.
        Ok(self.get(key).await?.is_some_and(|now| now.content == content))
    }

    async fn check_reachable(&self) -> Result<()> {
        // Reading an object cannot tell a missing object from a missing bucket.
        self.children(SCRATCH).await.map(drop)
    }

    async fn write_stream(&self, key: &str, content: ByteStream) -> Result<()> {
        let path = self.path(key)?;
        let mut parts = Parts { buffers: content.fuse(), left_over: Bytes::new() };
        let first = parts.next().await?;
        if first.content_length() < PART_SIZE {
            return self.store.put(&path, first).await.map(drop).map_err(self.failed("write", key));
        }

        let mut upload = self.store.put_multipart(&path).await.map_err(self.failed("write", key))?;
        let written = self.put_parts(key, &mut *upload, first, parts).await;
        if written.is_err()
            && let Err(cause) = upload.abort().await
        {
            tracing::warn!("{}", self.failed("abort the upload of", key)(cause));
        }
        written
    }

    async fn promote(&self, from: &str, size: u64, to: &str) -> Result<()> {
        let source = self.path(from)?;
        let target = self.path(to)?;
        if size > s3_copy::MIN_PART_SIZE {
            match self.copier.copy(&source, size, &target).await.map_err(self.failed("copy to", to)) {
                Ok(()) => return Ok(()),
                // Not every store can copy a part.
                Err(error) => tracing::warn!("{error}; copying it another way"),
            }
        }
        if size > MAX_COPY_BYTES {
            return self.write_stream(to, self.open(from, 0..size).await?).await;
        }
        self.store.copy(&source, &target).await.map_err(self.failed("copy to", to))
    }

    async fn remove(&self, key: &str) -> Result<()> {
        optional(self.store.delete(&self.path(key)?).await).map(drop).map_err(self.failed("remove", key))
    }

    async fn children(&self, folder: &str) -> Result<Vec<String>> {
        let listed = self.store.list_with_delimiter(Some(&self.path(folder)?)).await;
        let listed = listed.map_err(self.failed("list", folder))?;
        let paths = listed.common_prefixes.iter().chain(listed.objects.iter().map(|meta| &meta.location));
        let mut names: Vec<String> = paths.filter_map(|path| path.filename().map(str::to_owned)).collect();
        names.sort();
        Ok(names)
    }

    async fn subfolders(&self, folder: &str, holding: &str, after: &str, limit: usize) -> Result<Vec<Subfolder>> {
        let prefix = format!("{}/", self.path(folder)?);
        let mut options = PaginatedListOptions {
            offset: (!after.is_empty()).then(|| format!("{prefix}{after}")),
            // A tag's folder usually has two objects.
            max_keys: Some(limit.saturating_add(2).saturating_mul(2).min(MAX_LISTED_KEYS)),
            ..PaginatedListOptions::default()
        };
        let mut found = BTreeMap::new();
        let mut last_listed = String::new();
        loop {
            let page = self.store.list_paginated(Some(&prefix), options.clone()).await;
            let page = page.map_err(self.failed("list", folder))?;
            for object in &page.result.objects {
                let key = object.location.as_ref().strip_prefix(&prefix);
                let Some((name, rest)) = key.and_then(|key| key.split_once('/')) else { continue };
                name.clone_into(&mut last_listed);
                if rest == holding && name > after {
                    found.insert(name.to_owned(), object.last_modified.into());
                }
            }
            options.page_token = page.page_token;
            options.max_keys = Some(MAX_LISTED_KEYS);
            if options.page_token.is_none() || found.len() >= limit {
                break;
            }
        }

        // S3 sorts whole keys, and `-` and `.` sort before `/`. So a listing that ends at `v1.2/` has yet to reach `v1/`.
        if options.page_token.is_some() {
            for (end, _) in last_listed.match_indices(['-', '.']) {
                let name = &last_listed[..end];
                if name > after
                    && let Some(object) = self.stat(&format!("{folder}/{name}/{holding}")).await?
                {
                    found.insert(name.to_owned(), object.modified);
                }
            }
        }
        Ok(found.into_iter().take(limit).map(|(name, modified)| Subfolder { name, modified }).collect())
    }

    async fn walk(&self, folder: &str) -> Result<Vec<Object>> {
        let objects = self.store.list(Some(&self.path(folder)?)).map_ok(|meta| self.object(&meta));
        objects.try_collect().await.map_err(self.failed("list", folder))
    }

    async fn presign(&self, key: &str) -> Result<Option<String>> {
        let url = self.store.signed_url(http::Method::GET, &self.path(key)?, PRESIGNED_FOR).await;
        Ok(Some(url.map_err(self.failed("presign", key))?.into()))
    }

    fn local_folder(&self) -> Option<std::path::PathBuf> {
        None
    }
}
