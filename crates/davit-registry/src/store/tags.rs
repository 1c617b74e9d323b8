//! A repository's tags. Every change is a conditional write, so that two writers are always put in an order.
//!
//! Storage has no conditional removal. So whoever removes a tag for what it names leaves a mark, *then* reads the tag;
//! and a writer sets the tag, *then* waits for its marks to go, and sets it again if it went with them.

use std::time::{Duration, Instant};

use davit_base::{Error, Result, retry::Backoff};
use davit_oci::Digest;

use super::layout::{self, Entry};
use super::{Repository, each, link_content, parse_link, warn_only};

/// An older mark is a dead process's. A live one acts within a third of this, and the rest is for clocks that differ.
const MARK_LIFE: Duration = Duration::from_secs(30);

impl Repository<'_> {
    pub async fn tag(self, tag: &str) -> Result<Option<Digest>> {
        self.store.read_link(&self.keys.tag(tag)).await
    }

    /// Points `tag` at `digest` if `allows` accepts what it names at that moment, and says whether it did.
    pub async fn set_tag(self, tag: &str, digest: &Digest, allows: impl Fn(Option<&Digest>) -> bool) -> Result<bool> {
        let (key, storage) = (self.keys.tag(tag), &self.store.storage);
        let mut was_set = false;
        loop {
            let before = storage.read(&key).await?;
            if was_set && before.is_some() {
                return Ok(true);
            }
            if !was_set && !allows(before.as_ref().and_then(|content| parse_link(&key, content).ok()).as_ref()) {
                return Ok(false);
            }
            self.store.link(&self.keys.tag_history(tag, digest), digest).await?;
            if storage.swap(&key, before.as_deref(), link_content(digest)).await? {
                was_set = true;
                self.outlast_marks(tag).await?;
            }
        }
    }

    /// How the keys of a tag's marks start.
    fn marks(self, tag: &str) -> String {
        format!("{}/{}.", layout::UNTAGGING, Digest::of(self.keys.tag(tag).as_bytes()).hex())
    }

    async fn outlast_marks(self, tag: &str) -> Result<()> {
        let (storage, ours) = (&self.store.storage, self.marks(tag));
        let mut backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(500));
        loop {
            let marks = storage.walk(layout::UNTAGGING).await?;
            let (live, dead): (Vec<_>, Vec<_>) = marks.into_iter().partition(|mark| mark.age() < MARK_LIFE);
            each(dead, |mark| async move { storage.remove(&mark.key).await }).await?;
            if !live.iter().any(|mark| mark.key.starts_with(&ours)) {
                return Ok(());
            }
            backoff.wait().await;
        }
    }

    /// Removes `tag` if it names `digest`. A push that moves it at the same moment stands.
    pub async fn untag(self, tag: &str, digest: &Digest) -> Result<()> {
        let (mark, started) = (format!("{}{}", self.marks(tag), uuid::Uuid::new_v4().simple()), Instant::now());
        self.store.link(&mark, digest).await?;
        let untag = async {
            if self.tag(tag).await?.as_ref() != Some(digest) {
                return Ok(());
            }
            if started.elapsed() > MARK_LIFE / 3 {
                return Err(Error::storage(format!("the storage is too slow to remove {}:{tag} safely", self.keys.0)));
            }
            self.remove_tag(tag).await.map(drop)
        };
        let result = untag.await;
        warn_only(self.store.storage.remove(&mark).await);
        result
    }

    /// Says whether it was there.
    pub async fn remove_tag(self, tag: &str) -> Result<bool> {
        let (key, storage) = (self.keys.tag(tag), &self.store.storage);
        let found = self.store.exists(&key).await?;
        storage.remove(&key).await?;
        let history = storage.walk(&format!("{}/{tag}/index", self.keys.tags())).await?;
        each(history, |entry| async move { storage.remove(&entry.key).await }).await?;
        Ok(found)
    }

    /// Sorted. `None` for a repository that has no manifests.
    pub async fn tags(self) -> Result<Option<Vec<String>>> {
        let objects = self.store.storage.walk(&self.keys.tags()).await?;
        let mut tags: Vec<String> = (objects.iter())
            .filter_map(|object| match self.keys.entry(&object.key)? {
                Entry::Tag(tag) => Some(tag),
                _ => None,
            })
            .collect();
        tags.sort();
        let known = !tags.is_empty() || self.is_known().await?;
        Ok(known.then_some(tags))
    }

    pub(super) async fn is_known(self) -> Result<bool> {
        Ok(!self.store.storage.children(&self.keys.folder(layout::MANIFESTS)).await?.is_empty())
    }

    pub(super) async fn tags_naming(self, digest: &Digest) -> Result<Vec<String>> {
        let naming = |tag: String| async move { Ok((self.tag(&tag).await?.as_ref() == Some(digest)).then_some(tag)) };
        Ok(each(self.tags().await?.unwrap_or_default(), naming).await?.into_iter().flatten().collect())
    }
}
