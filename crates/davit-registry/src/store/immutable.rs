//! Which tags are immutable.
//!
//! The patterns are kept in the storage, and read for each change. So they also bind a replica or a `serve gc` that was
//! started without them, and only an explicit removal lifts one.

use std::collections::HashSet;

use davit_base::{Error, Result};
use davit_oci::Digest;
use serde::{Deserialize, Serialize};

use super::{Repository, Store, claims::encode, layout, try_map_concurrent};
use crate::error::StoreError;
use crate::patterns::TagPattern;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImmutableTags {
    pub patterns: Vec<TagPattern>,
}

impl ImmutableTags {
    pub async fn load(store: &Store) -> Result<Self> {
        Self::parse(store.storage.read(layout::IMMUTABLE_TAGS).await?.as_deref())
    }

    /// A damaged list is an error, so that no tag changes until it is mended.
    fn parse(stored: Option<&[u8]>) -> Result<Self> {
        let Some(stored) = stored else { return Ok(Self::default()) };
        serde_json::from_slice(stored).map_err(|cause| {
            Error::storage(format!("{} in the registry's storage is damaged: {cause}", layout::IMMUTABLE_TAGS))
                .hint("remove it, and start the registry with its immutable tags again")
        })
    }

    /// Applies `change` to the stored patterns without losing another replica's change, and returns the result.
    pub async fn update(store: &Store, change: impl Fn(&mut Self)) -> Result<Self> {
        loop {
            let stored = store.storage.read(layout::IMMUTABLE_TAGS).await?;
            let before = Self::parse(stored.as_deref())?;
            let mut after = before.clone();
            change(&mut after);
            if after == before
                || store.storage.compare_and_swap(layout::IMMUTABLE_TAGS, stored.as_deref(), encode(&after)?).await?
            {
                return Ok(after);
            }
        }
    }

    pub fn add(&mut self, patterns: &[TagPattern]) {
        for pattern in patterns {
            if !self.patterns.contains(pattern) {
                self.patterns.push(pattern.clone());
            }
        }
    }

    pub fn covers_repository(&self, repository: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern.covers_repository(repository))
    }

    /// A tag that holds signatures or referrers is never immutable: adding one moves it.
    pub fn contains(&self, repository: &str, tag: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(repository, tag)) && !davit_oci::is_attachment_tag(tag)
    }

    /// An immutable tag that cannot be pulled without `needed`, which is a manifest or a blob.
    pub async fn tag_needing(&self, repository: Repository<'_>, needed: &Digest) -> Result<Option<String>> {
        let mut tags = repository.tags().list().await?;
        tags.retain(|tag| self.contains(repository.name(), tag));
        let check = |tag: String| async move {
            let Some(top) = repository.tags().get(&tag).await? else { return Ok(None) };
            Ok(reaches(repository.store, top, needed).await?.then_some(tag))
        };
        Ok(try_map_concurrent(tags, check).await?.into_iter().flatten().next())
    }
}

/// Whether `needed` is the manifest `top` or something below it.
async fn reaches(store: &Store, top: Digest, needed: &Digest) -> Result<bool> {
    let mut seen = HashSet::new();
    let mut pending = vec![top];
    while let Some(digest) = pending.pop() {
        if digest == *needed {
            return Ok(true);
        }
        if !seen.insert(digest.clone()) {
            continue;
        }
        let manifest = match store.manifest(&digest).await {
            Ok(Some(manifest)) => manifest,
            // The registry cannot serve this one, so it must not block every delete in its repository.
            Err(error) if StoreError::is_corrupt(&error) => continue,
            Ok(None) => continue,
            Err(error) => return Err(error),
        };
        if manifest.all_blobs().any(|blob| blob.digest == *needed) {
            return Ok(true);
        }
        pending
            .extend(manifest.manifests().iter().filter(|entry| entry.is_manifest()).map(|child| child.digest.clone()));
    }
    Ok(false)
}
