//! What refers to what: a manifest refers to its `subject`, and an index to each manifest that it lists.
//!
//! Each reference is an object of its own, so concurrent writers share nothing that one could lose. An entry counts
//! only while the referrer's revision link exists. Manifests that registry:2 stored have no entries: a process makes
//! them the first time that it is asked about their repository.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use davit_base::{Error, Result};
use davit_oci::{Digest, Manifest};

use super::layout::{self, Entry};
use super::{Repository, UnwrittenReferrers, try_map_concurrent, warn_only};

/// The digests that a manifest refers to.
fn targets(manifest: &Manifest) -> BTreeSet<&Digest> {
    manifest.manifests().iter().chain(manifest.subject()).map(|target| &target.digest).collect()
}

#[derive(Clone, Copy)]
pub struct Referrers<'a> {
    pub(super) repository: Repository<'a>,
}

impl Referrers<'_> {
    /// The sorted digests of what may refer to `digest`. Those that [`Repository::manifest`] finds do.
    pub async fn of(self, digest: &Digest) -> Result<Vec<Digest>> {
        let backfilled = self
            .repository
            .store
            .backfilled
            .get_or_insert_with(self.repository.name(), || Ok::<_, Error>(Arc::default()))?;
        let unwritten = backfilled.get_or_try_init(|| self.backfill()).await?;
        let names = self.repository.store.storage.children(&self.repository.keys.referrers(digest)).await?;
        let written = names.iter().filter_map(|name| layout::from_file_name(name));
        let all: BTreeSet<Digest> = written.chain(unwritten.get(digest).into_iter().flatten().cloned()).collect();
        Ok(all.into_iter().collect())
    }

    /// Writes the entries and config links that `manifest` lacks.
    pub(super) async fn link(self, manifest: &Manifest) -> Result<()> {
        let entry = |target| (self.repository.keys.referrer(target, manifest.digest()), manifest.digest().clone());
        let mut links: Vec<_> = targets(manifest).into_iter().map(entry).collect();
        if let Some(config) = manifest.config() {
            let keys = manifest
                .manifests()
                .iter()
                .filter_map(|listed| self.repository.keys.config_link(&listed.digest, config));
            links.extend(keys.map(|key| (key, config.digest.clone())));
        }

        try_map_concurrent(links, |(key, digest)| async move {
            if self.repository.store.exists(&key).await? {
                Ok(())
            } else {
                self.repository.store.link(&key, &digest).await
            }
        })
        .await?;
        Ok(())
    }

    /// Removes the entries and config links of a manifest whose revision link is gone.
    pub(super) async fn unlink(self, manifest: &Manifest) -> Result<()> {
        for target in targets(manifest) {
            self.repository.store.storage.remove(&self.repository.keys.referrer(target, manifest.digest())).await?;
            let config = manifest.config().filter(|_| manifest.is_index());
            let Some(link) = config.and_then(|config| self.repository.keys.config_link(target, config)) else {
                continue;
            };
            self.repository.store.storage.remove(&link).await?;
            // Another index may have the same config, and so the same link.
            for other in self.of(target).await? {
                if let Some(other) = self.repository.readable_manifest(&other).await? {
                    self.link(&other).await?;
                }
            }
        }

        // It may have been pushed again in the meantime.
        if self.repository.has_manifest(manifest.digest()).await? { self.link(manifest).await } else { Ok(()) }
    }

    /// Indexes each manifest that no process has indexed yet. The list of indexed ones has a line for each, with its
    /// link's time, so that one which registry:2 stored again after a delete is opened again.
    async fn backfill(self) -> Result<UnwrittenReferrers> {
        let storage = &self.repository.store.storage;
        let key = self.repository.keys.indexed();
        let indexed = storage.read(&key).await?.unwrap_or_default();
        let indexed: HashSet<&[u8]> = indexed.split(|byte| *byte == b'\n').collect();
        let mut lines = Vec::new();
        let mut unindexed = Vec::new();
        for object in storage.walk(&self.repository.keys.revisions()).await? {
            let Some(Entry::Revision(digest)) = self.repository.keys.entry(&object.key) else { continue };
            let line =
                format!("{digest} {}", object.modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis());
            if !indexed.contains(line.as_bytes()) {
                unindexed.push(digest);
            }
            lines.push(line);
        }

        let changed = !unindexed.is_empty();
        let mut unwritten = UnwrittenReferrers::new();
        for (target, referrer) in
            try_map_concurrent(unindexed, |digest| self.backfill_one(digest)).await?.into_iter().flatten()
        {
            unwritten.entry(target).or_default().push(referrer);
        }

        if changed && unwritten.is_empty() && !self.repository.store.read_only {
            warn_only(storage.write(&key, lines.join("\n").into()).await);
        }
        Ok(unwritten)
    }

    /// Indexes one manifest, and returns the (target, referrer) pairs that it could not write. Neither a read-only nor a full disk may hide a signature.
    async fn backfill_one(self, digest: Digest) -> Result<Vec<(Digest, Digest)>> {
        let Some(manifest) = self.repository.readable_manifest(&digest).await? else { return Ok(Vec::new()) };
        if !self.repository.store.read_only && warn_only(self.link(&manifest).await) {
            return Ok(Vec::new());
        }
        Ok(targets(&manifest).into_iter().map(|target| (target.clone(), digest.clone())).collect())
    }
}
