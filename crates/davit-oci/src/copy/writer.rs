//! Writes a [`Plan`] to the target, and skips what the target has.

use std::collections::{BTreeMap, HashSet};

use davit_base::{ErrorKind, Result};

use super::cosign;
use super::options::{Options, Summary};
use super::parallel::in_parallel;
use super::plan::{Plan, TaggedManifest};
use crate::{Descriptor, Digest, Manifest, ProgressSource, Selector, Source, Target};

enum BlobOutcome {
    Copied,
    Mounted,
    Present,
    Foreign,
}

pub(super) struct Writer<'a> {
    source: &'a dyn Source,
    target: &'a dyn Target,
    options: &'a Options,
    /// Blobs that the target lacked. It cannot have a manifest that names one, so it is not asked.
    new_blobs: HashSet<Digest>,
}

impl<'a> Writer<'a> {
    pub fn new(source: &'a dyn Source, target: &'a dyn Target, options: &'a Options) -> Self {
        Self { source, target, options, new_blobs: HashSet::new() }
    }

    pub async fn write(mut self, plan: &Plan, top: &Manifest) -> Result<Summary> {
        let mut summary = Summary { manifests: plan.manifests.len(), referrers: plan.referrers, ..Summary::default() };
        self.put_blobs(plan, &mut summary).await?;
        self.put_manifests(plan, top).await?;
        in_parallel(self.options.jobs, plan.tags.iter().map(|(tag, tagged)| self.put_attachment(tag, tagged))).await?;
        if let Some(tag) = &self.options.tag {
            self.put_tag(top, tag).await?;
        }
        Ok(summary)
    }

    async fn put_blobs(&mut self, plan: &Plan, summary: &mut Summary) -> Result<()> {
        let blobs = plan.blobs();
        let outcomes = in_parallel(self.options.jobs, blobs.iter().map(|blob| self.put_blob(blob))).await?;
        for (blob, outcome) in blobs.into_iter().zip(outcomes) {
            match outcome {
                BlobOutcome::Copied => {
                    summary.blobs_copied += 1;
                    summary.bytes_copied += blob.size;
                    self.new_blobs.insert(blob.digest.clone());
                }
                BlobOutcome::Mounted => {
                    summary.blobs_mounted += 1;
                    self.new_blobs.insert(blob.digest.clone());
                }
                BlobOutcome::Present => summary.blobs_present += 1,
                BlobOutcome::Foreign => summary.blobs_foreign += 1,
            }
        }
        Ok(())
    }

    async fn put_blob(&self, blob: &Descriptor) -> Result<BlobOutcome> {
        if self.target.has_blob(blob).await? {
            return Ok(BlobOutcome::Present);
        }
        let from = ProgressSource::new(self.source, &self.options.progress);
        match self.target.put_blob(blob, &from).await {
            Ok(()) if from.was_read() || blob.size == 0 => Ok(BlobOutcome::Copied),
            Ok(()) => Ok(BlobOutcome::Mounted),
            Err(error) if error.is_not_found() && !blob.urls.is_empty() => {
                tracing::warn!("layer {} is not copied: the source only names a URL for it", blob.digest);
                Ok(BlobOutcome::Foreign)
            }
            Err(error) => Err(error),
        }
    }

    /// Stores the manifests by digest, in waves, each after those that it links to.
    async fn put_manifests(&self, plan: &Plan, top: &Manifest) -> Result<()> {
        // A manifest that gets a tag, and that nothing links to, is stored with its tag later. That saves a write.
        let linked: HashSet<&Digest> = plan.manifests.iter().flat_map(Manifest::linked_digests).collect();
        let mut tagged: HashSet<&Digest> = plan.tags.values().map(|tagged| tagged.manifest.digest()).collect();
        if self.options.tag.is_some() {
            tagged.insert(top.digest());
        }
        let mut pending: Vec<&Manifest> = plan.manifests.iter().collect();
        pending.retain(|manifest| linked.contains(manifest.digest()) || !tagged.contains(manifest.digest()));

        // Digests cannot form a cycle, so each wave has something to do.
        while !pending.is_empty() {
            let missing: HashSet<&Digest> = pending.iter().map(|manifest| manifest.digest()).collect();
            let is_ready = |manifest: &mut &Manifest| !manifest.linked_digests().any(|link| missing.contains(link));

            // One subject's referrers go one after another, so that the target lists them in the source's order.
            let mut queues: BTreeMap<&Digest, Vec<&Manifest>> = BTreeMap::new();
            for manifest in pending.extract_if(.., is_ready) {
                let key = manifest.subject().map_or(manifest.digest(), |subject| &subject.digest);
                queues.entry(key).or_default().push(manifest);
            }
            in_parallel(self.options.jobs, queues.into_values().map(|queue| self.put_in_order(queue, top))).await?;
        }
        Ok(())
    }

    async fn put_in_order(&self, queue: Vec<&Manifest>, top: &Manifest) -> Result<()> {
        for manifest in queue {
            // A target may hold the bytes of these and still not list them, as a referrer or as an image of its own.
            let must_be_listed = manifest.subject().is_some()
                || (manifest.is_index() && manifest.config().is_some())
                || (manifest.digest() == top.digest() && self.options.tag.is_none());
            if must_be_listed || !self.target_has(manifest, Selector::Digest(manifest.digest().clone())).await? {
                self.target.put_manifest(manifest, None).await?;
            }
        }
        Ok(())
    }

    async fn put_attachment(&self, tag: &str, tagged: &TaggedManifest) -> Result<()> {
        if tagged.merge {
            cosign::merge(self.target, tag, &tagged.manifest).await
        } else {
            self.put_tag(&tagged.manifest, tag).await
        }
    }

    async fn put_tag(&self, manifest: &Manifest, tag: &str) -> Result<()> {
        if self.target_has(manifest, Selector::Tag(tag.to_owned())).await? {
            return Ok(());
        }
        self.target.put_manifest(manifest, Some(tag)).await
    }

    /// False also where the target will not say, or holds something unreadable: the write will tell.
    async fn target_has(&self, manifest: &Manifest, selector: Selector) -> Result<bool> {
        if manifest.blobs().any(|blob| self.new_blobs.contains(&blob.digest)) {
            return Ok(false);
        }
        match self.target.manifest(&selector).await {
            Ok(found) => Ok(found.bytes() == manifest.bytes()),
            Err(error) if error.kind() == ErrorKind::Network => Err(error),
            Err(_) => Ok(false),
        }
    }
}
