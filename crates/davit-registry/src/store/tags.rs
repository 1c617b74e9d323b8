//! A repository's tags. Every change is a conditional write, so that two writers are always put in an order.

use davit_base::Result;
use davit_oci::Digest;

use super::layout::{self, Entry};
use super::{Repository, each, link_content, parse_link};

impl Repository<'_> {
    pub async fn tag(self, tag: &str) -> Result<Option<Digest>> {
        self.store.read_link(&self.keys.tag(tag)).await
    }

    /// Points `tag` at `digest` if `allows` accepts what it names at that moment, and says whether it did.
    pub async fn set_tag(self, tag: &str, digest: &Digest, allows: impl Fn(Option<&Digest>) -> bool) -> Result<bool> {
        let (key, storage) = (self.keys.tag(tag), &self.store.storage);
        loop {
            let before = storage.read(&key).await?;
            if !allows(before.as_ref().and_then(|content| parse_link(&key, content).ok()).as_ref()) {
                return Ok(false);
            }
            self.store.link(&self.keys.tag_history(tag, digest), digest).await?;
            if storage.swap(&key, before.as_deref(), link_content(digest)).await? {
                return Ok(true);
            }
        }
    }

    /// Says whether it was there.
    pub async fn remove_tag(self, tag: &str) -> Result<bool> {
        let (key, storage) = (self.keys.tag(tag), &self.store.storage);
        let found = self.store.exists(&key).await?;
        let history = storage.walk(&format!("{}/{tag}/index", self.keys.tags())).await?;
        storage.remove(&key).await?;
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
