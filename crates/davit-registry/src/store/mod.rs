//! Repositories, blobs, manifests and tags on a [`Storage`], with no HTTP in it.
//!
//! Content is written before the links that name it, and removed after them. So a process that dies at any step leaves
//! only something that nothing names, which the collector takes.

mod blobs;
pub mod claims;
pub mod layout;
mod manifests;
mod referrers;
mod tags;
pub mod uploads;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::{Digest, Manifest};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use crate::recent::Recent;
use crate::storage::{FAN_OUT, Storage};
use layout::Keys;

/// Thousands of usual manifests, and a small share of the server's memory.
const MANIFEST_CACHE: u64 = 4 << 20;

/// Repositories that this process remembers having searched for earlier referrers.
const ADOPTED: u64 = 20_000;

pub struct Store {
    pub storage: Arc<dyn Storage>,
    read_only: bool,
    /// Content never changes under its digest, so no replica's copy is ever stale. Links are never cached.
    manifests: Recent<Digest, Manifest>,
    adopted: Recent<String, Arc<OnceCell<UnwrittenReferrers>>>,
}

/// Referrers by the digest that they name, where the storage could not be told.
type UnwrittenReferrers = HashMap<Digest, Vec<Digest>>;

#[derive(Clone, Copy)]
pub struct Repository<'a> {
    pub store: &'a Store,
    pub keys: Keys<'a>,
}

impl Store {
    pub fn new(storage: Arc<dyn Storage>, read_only: bool) -> Self {
        Self { storage, read_only, manifests: Recent::new(MANIFEST_CACHE), adopted: Recent::new(ADOPTED) }
    }

    pub fn repository<'a>(&'a self, name: &'a str) -> Repository<'a> {
        Repository { store: self, keys: Keys(name) }
    }

    /// The sorted names of the repositories that have one of these parts, such as [`layout::MANIFESTS`].
    pub async fn repositories(&self, parts: &[&str]) -> Result<Vec<String>> {
        let (mut found, mut level) = (Vec::new(), vec![layout::REPOSITORIES.to_owned()]);
        while !level.is_empty() {
            let list = |folder: String| async move { Ok((self.storage.children(&folder).await?, folder)) };
            for (children, folder) in each(std::mem::take(&mut level), list).await? {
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
}

fn link_content(digest: &Digest) -> Bytes {
    digest.to_string().into()
}

fn parse_link(key: &str, content: &[u8]) -> Result<Digest> {
    String::from_utf8_lossy(content).trim().parse().map_err(|_| Error::invalid(format!("the link {key} is damaged")))
}

/// Runs `work` on every item, several at once, and gives the results in order.
pub async fn each<T, R, F>(items: Vec<T>, work: impl FnMut(T) -> F) -> Result<Vec<R>>
where
    F: Future<Output = Result<R>>,
{
    stream::iter(items).map(work).buffered(FAN_OUT).try_collect().await
}

/// For a step whose failure must not fail the request. Says whether it went well.
pub fn warn_only(result: Result<()>) -> bool {
    result.inspect_err(|error| tracing::warn!("{error}")).is_ok()
}
