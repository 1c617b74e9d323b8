//! Repositories, blobs, manifests and tags on a [`Storage`], with no HTTP in it.
//!
//! Content is written before the links that name it, and removed after them. So a process that dies at any step leaves
//! only something that nothing names, which the collector takes.

mod blobs;
pub mod claims;
pub mod immutable;
pub mod layout;
mod manifests;
mod referrers;
pub mod source;
mod tags;
pub mod uploads;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use davit_base::Result;
use davit_oci::{Digest, Manifest};
use futures_util::{StreamExt, TryStreamExt, stream};
use quick_cache::{Weighter, sync::Cache};
use tokio::sync::OnceCell;

use crate::error::StoreError;
use crate::storage::{MAX_CONCURRENT_REQUESTS, Storage};
use blobs::Blobs;
use layout::Keys;
use manifests::Manifests;
use referrers::Referrers;
use tags::Tags;

/// Thousands of usual manifests, and a small share of the server's memory.
const MAX_CACHED_MANIFEST_BYTES: u64 = 4 << 20;
const EXPECTED_CACHED_MANIFESTS: usize = 256;

/// Repositories that this process remembers having searched for earlier referrers.
const MAX_BACKFILLED_REPOSITORIES: usize = 20_000;

pub struct Store {
    pub storage: Arc<dyn Storage>,
    pub read_only: bool,
    /// Content never changes under its digest, so no replica's copy is ever stale. Links are never cached.
    manifests: Cache<Digest, Manifest, BySize>,
    backfilled: Cache<String, Arc<OnceCell<UnwrittenReferrers>>>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Digest, Manifest> for BySize {
    fn weight(&self, _digest: &Digest, manifest: &Manifest) -> u64 {
        manifest.size()
    }
}

/// Referrers whose entries could not be written to the storage, by the digest that they refer to.
type UnwrittenReferrers = HashMap<Digest, Vec<Digest>>;

#[derive(Clone, Copy)]
pub struct Repository<'a> {
    pub store: &'a Store,
    pub keys: Keys<'a>,
}

impl Store {
    pub fn new(storage: Arc<dyn Storage>, read_only: bool) -> Self {
        let manifests = Cache::with_weighter(EXPECTED_CACHED_MANIFESTS, MAX_CACHED_MANIFEST_BYTES, BySize);
        Self { storage, read_only, manifests, backfilled: Cache::new(MAX_BACKFILLED_REPOSITORIES) }
    }

    pub fn repository<'a>(&'a self, name: &'a str) -> Repository<'a> {
        Repository { store: self, keys: Keys { name } }
    }

    /// The sorted names of the repositories that have one of these parts, such as [`layout::MANIFESTS`].
    pub async fn repositories(&self, parts: &[&str]) -> Result<Vec<String>> {
        let mut found = Vec::new();
        let mut level = vec![layout::REPOSITORIES.to_owned()];
        while !level.is_empty() {
            let list = |folder: String| async move { Ok((self.storage.children(&folder).await?, folder)) };
            for (children, folder) in try_map_concurrent(std::mem::take(&mut level), list).await? {
                if children.iter().any(|child| parts.contains(&child.as_str())) {
                    found.extend(folder.split_once('/').map(|(_, name)| name.to_owned()));
                }
                // No part of a repository's name starts with an underscore.
                level.extend(children.iter().filter(|c| !c.starts_with('_')).map(|child| format!("{folder}/{child}")));
            }
        }

        found.sort();
        Ok(found)
    }

    pub async fn exists(&self, key: &str) -> Result<bool> {
        Ok(self.storage.stat(key).await?.is_some())
    }

    pub async fn read_link(&self, key: &str) -> Result<Option<Digest>> {
        self.storage.read(key).await?.map(|content| parse_link(key, &content)).transpose()
    }

    pub async fn link(&self, key: &str, digest: &Digest) -> Result<()> {
        self.storage.write(key, link_content(digest)).await
    }

    /// The content of a manifest, whichever repository has it.
    pub async fn manifest(&self, digest: &Digest) -> Result<Option<Manifest>> {
        if let Some(manifest) = self.manifests.get(digest) {
            return Ok(Some(manifest));
        }
        let Some(content) = self.storage.read(&layout::data(digest)).await? else { return Ok(None) };
        let manifest = Manifest::parse_expecting(content, digest).map_err(|cause| {
            StoreError::Corrupt(format!("a stored manifest is damaged or of an old format: {cause}"))
        })?;
        self.manifests.insert(digest.clone(), manifest.clone());
        Ok(Some(manifest))
    }
}

impl<'a> Repository<'a> {
    pub fn name(self) -> &'a str {
        self.keys.name
    }

    pub fn blobs(self) -> Blobs<'a> {
        Blobs { store: self.store, keys: self.keys }
    }

    pub fn tags(self) -> Tags<'a> {
        Tags { store: self.store, keys: self.keys }
    }

    pub fn manifests(self) -> Manifests<'a> {
        Manifests { repository: self }
    }

    pub fn referrers(self) -> Referrers<'a> {
        Referrers { repository: self }
    }

    pub async fn exists(self) -> Result<bool> {
        Ok(!self.store.storage.children(&self.keys.folder(layout::MANIFESTS)).await?.is_empty())
    }

    pub async fn has_manifest(self, digest: &Digest) -> Result<bool> {
        self.store.exists(&self.keys.revision(digest)).await
    }

    pub async fn manifest(self, digest: &Digest) -> Result<Option<Manifest>> {
        if self.has_manifest(digest).await? { self.store.manifest(digest).await } else { Ok(None) }
    }

    /// Like [`Self::manifest`], but a corrupt manifest is logged and counts as absent.
    pub async fn readable_manifest(self, digest: &Digest) -> Result<Option<Manifest>> {
        match self.manifest(digest).await {
            Err(error) if StoreError::is_corrupt(&error) => {
                tracing::warn!("{}: {error}", self.name());
                Ok(None)
            }
            other => other,
        }
    }
}

fn link_content(digest: &Digest) -> Bytes {
    digest.to_string().into()
}

fn parse_link(key: &str, content: &[u8]) -> Result<Digest> {
    let digest = String::from_utf8_lossy(content).trim().parse();
    digest.map_err(|_| StoreError::Corrupt(format!("the link {key} is damaged")).into())
}

/// Runs `work` on every item, several at once, and gives the results in order.
pub async fn try_map_concurrent<T, R, F>(items: Vec<T>, work: impl FnMut(T) -> F) -> Result<Vec<R>>
where
    F: Future<Output = Result<R>>,
{
    stream::iter(items).map(work).buffered(MAX_CONCURRENT_REQUESTS).try_collect().await
}

/// Logs the failure of a step that must not fail the request. Returns whether the step succeeded.
pub fn warn_only(result: Result<()>) -> bool {
    result.inspect_err(|error| tracing::warn!("{error}")).is_ok()
}
