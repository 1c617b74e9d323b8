//! A repository's tags. Every change is a conditional write, so that two writers are always put in an order.
//!
//! Storage has no conditional removal. So whoever removes a tag for what it names leaves a marker, *then* reads the tag;
//! and a writer sets the tag, *then* waits for its markers to go, and sets it again if it went with them.

use std::time::{Duration, Instant};

use davit_base::{Error, Result, retry::Backoff};
use davit_oci::Digest;

use super::layout::{self, Keys};
use super::{Store, link_content, parse_link, try_map_concurrent, warn_only};
use crate::storage::Subfolder;

/// An older marker belongs to a dead process. A live one acts within a third of this, and the rest is for clocks that differ.
const MAX_MARKER_AGE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct Tags<'a> {
    pub(super) store: &'a Store,
    pub(super) keys: Keys<'a>,
}

impl Tags<'_> {
    pub async fn get(self, tag: &str) -> Result<Option<Digest>> {
        self.store.read_link(&self.keys.tag(tag)).await
    }

    /// Points `tag` at `digest` if `allows` accepts what it names at that moment, and says whether it did.
    pub async fn set(self, tag: &str, digest: &Digest, allows: impl Fn(Option<&Digest>) -> bool) -> Result<bool> {
        let key = self.keys.tag(tag);
        let storage = &self.store.storage;
        let mut was_set = false;
        loop {
            let before = storage.read(&key).await?;
            if was_set && before.is_some() {
                return Ok(true);
            }
            let current = before.as_ref().and_then(|content| parse_link(&key, content).ok());
            if !was_set && !allows(current.as_ref()) {
                return Ok(false);
            }
            self.store.link(&self.keys.tag_history(tag, digest), digest).await?;
            if storage.compare_and_swap(&key, before.as_deref(), link_content(digest)).await? {
                was_set = true;
                self.wait_for_removals(tag).await?;
            }
        }
    }

    /// How the keys of a tag's markers start.
    fn marker_prefix(self, tag: &str) -> String {
        format!("{}/{}.", layout::UNTAGGING, Digest::of(self.keys.tag(tag).as_bytes()).hex())
    }

    async fn wait_for_removals(self, tag: &str) -> Result<()> {
        let storage = &self.store.storage;
        let prefix = self.marker_prefix(tag);
        let mut backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(500));
        loop {
            let markers = storage.walk(layout::UNTAGGING).await?;
            let (live, dead): (Vec<_>, Vec<_>) = markers.into_iter().partition(|marker| marker.age() < MAX_MARKER_AGE);
            try_map_concurrent(dead, |marker| async move { storage.remove(&marker.key).await }).await?;
            if !live.iter().any(|marker| marker.key.starts_with(&prefix)) {
                return Ok(());
            }
            backoff.wait().await;
        }
    }

    /// Removes `tag` if it names `digest`. A push that moves it at the same moment stands.
    pub async fn remove_if_names(self, tag: &str, digest: &Digest) -> Result<()> {
        let marker = format!("{}{}", self.marker_prefix(tag), uuid::Uuid::new_v4().simple());
        let started = Instant::now();
        self.store.link(&marker, digest).await?;
        let untag = async {
            if self.get(tag).await?.as_ref() != Some(digest) {
                return Ok(());
            }
            if started.elapsed() > MAX_MARKER_AGE / 3 {
                return Err(Error::storage(format!(
                    "the storage is too slow to remove {}:{tag} safely",
                    self.keys.name
                )));
            }
            self.remove(tag).await.map(drop)
        };

        let result = untag.await;
        warn_only(self.store.storage.remove(&marker).await);
        result
    }

    /// Removes a tag and its history, and returns whether it was there.
    pub async fn remove(self, tag: &str) -> Result<bool> {
        let key = self.keys.tag(tag);
        let storage = &self.store.storage;
        let found = self.store.exists(&key).await?;
        storage.remove(&key).await?;
        let history = storage.walk(&format!("{}/{tag}/index", self.keys.tags())).await?;
        try_map_concurrent(history, |entry| async move { storage.remove(&entry.key).await }).await?;
        Ok(found)
    }

    /// The first `limit` tags that sort after `after`, each with the time of its last push.
    pub async fn page(self, after: &str, limit: usize) -> Result<Vec<Subfolder>> {
        self.store.storage.subfolders(&self.keys.tags(), layout::CURRENT_LINK, after, limit).await
    }

    /// All tags, sorted.
    pub async fn list(self) -> Result<Vec<String>> {
        Ok(self.page("", usize::MAX).await?.into_iter().map(|tag| tag.name).collect())
    }

    pub(super) async fn naming(self, digest: &Digest) -> Result<Vec<String>> {
        let naming = |tag: String| async move { Ok((self.get(&tag).await?.as_ref() == Some(digest)).then_some(tag)) };
        Ok(try_map_concurrent(self.list().await?, naming).await?.into_iter().flatten().collect())
    }
}
