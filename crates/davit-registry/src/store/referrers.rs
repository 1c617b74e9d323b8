//! What refers to what: a manifest refers to its `subject`, and an index to each manifest that it lists.
//!
//! Each reference is an object of its own, so concurrent writers share nothing that one could lose. An entry counts
//! only while the referrer's revision link exists. Manifests that registry:2 stored have no entries: a process makes
//! them the first time that it is asked about their repository.

use std::collections::{BTreeSet, HashSet};
use std::time::UNIX_EPOCH;

use davit_base::Result;
use davit_oci::{Digest, Manifest};

use super::layout::{self, Entry};
use super::{Repository, UnwrittenReferrers, each, warn_only};

/// The digests that a manifest refers to.
fn named(manifest: &Manifest) -> BTreeSet<&Digest> {
    manifest.manifests().iter().chain(manifest.subject()).map(|named| &named.digest).collect()
}

impl Repository<'_> {
    /// The sorted digests of what may refer to `digest`. Those that [`Repository::manifest`] finds do.
    pub async fn referrers(self, digest: &Digest) -> Result<Vec<Digest>> {
        let adopted = self.store.adopted.get_or_insert(self.keys.0.to_owned(), 1, Default::default);
        let unwritten = adopted.get_or_try_init(|| self.adopt()).await?;
        let names = self.store.storage.children(&self.keys.referrers(digest)).await?;
        let written = names.iter().filter_map(|name| layout::from_file_name(name));
        let all: BTreeSet<Digest> = written.chain(unwritten.get(digest).into_iter().flatten().cloned()).collect();
        Ok(all.into_iter().collect())
    }

    /// Writes the entries and config links that `manifest` lacks.
    pub(super) async fn link_referrer(self, manifest: &Manifest) -> Result<()> {
        let entry = |named| (self.keys.referrer(named, manifest.digest()), manifest.digest().clone());
        let mut links: Vec<_> = named(manifest).into_iter().map(entry).collect();
        if let Some(config) = manifest.config() {
            let keys = manifest.manifests().iter().filter_map(|listed| self.keys.config_link(&listed.digest, config));
            links.extend(keys.map(|key| (key, config.digest.clone())));
        }
        each(links, |(key, digest)| async move {
            if self.store.exists(&key).await? { Ok(()) } else { self.store.link(&key, &digest).await }
        })
        .await?;
        Ok(())
    }

    /// Removes the entries and config links of a manifest whose revision link is gone.
    pub(super) async fn unlink_referrer(self, manifest: &Manifest) -> Result<()> {
        for named in named(manifest) {
            self.store.storage.remove(&self.keys.referrer(named, manifest.digest())).await?;
            let config = manifest.config().filter(|_| manifest.is_index());
            let Some(link) = config.and_then(|config| self.keys.config_link(named, config)) else { continue };
            self.store.storage.remove(&link).await?;
            // Another index may have the same config, and so the same link.
            for other in self.referrers(named).await? {
                if let Some(other) = self.readable_manifest(&other).await? {
                    self.link_referrer(&other).await?;
                }
            }
        }
        // It may have been pushed again in the meantime.
        if self.has_manifest(manifest.digest()).await? { self.link_referrer(manifest).await } else { Ok(()) }
    }

    /// Opens each manifest that no process has indexed yet. The list of those that are has a line for each, with its
    /// link's time, so that one which registry:2 stored again after a delete is opened again.
    async fn adopt(self) -> Result<UnwrittenReferrers> {
        let (storage, key) = (&self.store.storage, self.keys.indexed());
        let indexed = storage.read(&key).await?.unwrap_or_default();
        let indexed: HashSet<&[u8]> = indexed.split(|byte| *byte == b'\n').collect();
        let (mut lines, mut fresh) = (Vec::new(), Vec::new());
        for object in storage.walk(&self.keys.revisions()).await? {
            let Some(Entry::Revision(digest)) = self.keys.entry(&object.key) else { continue };
            let line =
                format!("{digest} {}", object.modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis());
            if !indexed.contains(line.as_bytes()) {
                fresh.push(digest);
            }
            lines.push(line);
        }
        let changed = !fresh.is_empty();
        let mut unwritten = UnwrittenReferrers::new();
        for (named, referrer) in each(fresh, |digest| self.adopt_one(digest)).await?.into_iter().flatten() {
            unwritten.entry(named).or_default().push(referrer);
        }
        if changed && unwritten.is_empty() && !self.store.read_only {
            warn_only(storage.write(&key, lines.join("\n").into()).await);
        }
        Ok(unwritten)
    }

    /// Gives the references that it could not write down. Neither a read-only nor a full disk may hide a signature.
    async fn adopt_one(self, digest: Digest) -> Result<Vec<(Digest, Digest)>> {
        let Some(manifest) = self.readable_manifest(&digest).await? else { return Ok(Vec::new()) };
        if !self.store.read_only && warn_only(self.link_referrer(&manifest).await) {
            return Ok(Vec::new());
        }
        Ok(named(&manifest).into_iter().map(|named| (named.clone(), digest.clone())).collect())
    }
}
