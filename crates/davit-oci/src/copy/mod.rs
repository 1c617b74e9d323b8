//! The one graph copy, from any [`Source`] to any [`Target`], with every digest kept.
//!
//! `plan` reads all the manifests first, so a copy that cannot be whole fails before it writes. Then come the blobs,
//! largest first; the manifests, each after what it names; the tags of signatures and sidecars; and last of all the
//! tag that was asked for. Whoever sees that tag therefore sees complete content with its signatures, and a copy that
//! was cut short is finished by running it again.

mod cosign;
mod plan;
mod watched;

use std::collections::{BTreeMap, HashSet};

use davit_base::progress::{Event, Progress};
use davit_base::{ErrorKind, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use self::plan::{Plan, Tagged};
use self::watched::Watched;
use crate::{Descriptor, Digest, Location, Manifest, Reference, Selector, Source, Target, is_tag};

/// Enough transfers to fill a link with a long round trip, and few enough for a registry's rate limit.
pub const DEFAULT_JOBS: usize = 6;

#[derive(Clone, Debug)]
pub struct Options {
    /// The manifest's tag at the source, after which its sidecars may be named. By default none.
    pub source_tag: Option<String>,
    /// Its tag at the target. By default none.
    pub tag: Option<String>,
    /// Whether signatures, sidecars and other referrers come along. By default they do.
    pub referrers: bool,
    /// Transfers at a time. By default [`DEFAULT_JOBS`].
    pub jobs: usize,
    pub progress: Progress,
}

impl Default for Options {
    fn default() -> Self {
        Self { source_tag: None, tag: None, referrers: true, jobs: DEFAULT_JOBS, progress: Progress::default() }
    }
}

/// What a copy did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Summary {
    /// All that the copy covers, whether or not the target had them.
    pub manifests: usize,
    /// Of those, the signatures, sidecars and other referrers.
    pub referrers: usize,
    pub blobs_copied: usize,
    pub blobs_mounted: usize,
    pub blobs_present: usize,
    /// Layers that the source does not hold, and names by a URL.
    pub blobs_foreign: usize,
    pub bytes_copied: u64,
}

enum Outcome {
    Copied,
    Mounted,
    Present,
    Foreign,
}

/// Copies `top`, a manifest of `source`, and all that belongs to it. The caller then calls [`Target::finish`].
pub async fn copy(source: &dyn Source, target: &dyn Target, top: &Manifest, options: &Options) -> Result<Summary> {
    let plan = Plan::new(source, top, options).await?;
    options.progress.send(Event::Stage(davit_base::progress::Stage::Copying));
    let mut summary = Summary { manifests: plan.manifests.len(), referrers: plan.referrers, ..Summary::default() };
    let mut writer = Writer { source, target, options, new: HashSet::new() };
    for (blob, outcome) in in_parallel(options.jobs, plan.blobs().into_iter().map(|blob| writer.blob(blob))).await? {
        *match outcome {
            Outcome::Copied => &mut summary.blobs_copied,
            Outcome::Mounted => &mut summary.blobs_mounted,
            Outcome::Present => &mut summary.blobs_present,
            Outcome::Foreign => &mut summary.blobs_foreign,
        } += 1;
        summary.bytes_copied += if matches!(outcome, Outcome::Copied) { blob.size } else { 0 };
        writer.new.extend(matches!(outcome, Outcome::Copied | Outcome::Mounted).then_some(&blob.digest));
    }
    writer.manifests(&plan, top).await?;
    in_parallel(options.jobs, plan.tags.iter().map(|(tag, tagged)| writer.attachment(tag, tagged))).await?;
    if let Some(tag) = &options.tag {
        writer.tag(top, tag).await?;
    }
    Ok(summary)
}

/// The tag by which `reference` came to `top`, if any. In a layout or an archive that is named with no tag, it is the
/// first tag that `top` has there.
pub async fn tag_of(source: &dyn Source, reference: &Reference, top: &Manifest) -> Result<Option<String>> {
    if reference.selector() != Selector::Default {
        return Ok(reference.tag.clone());
    }
    if !matches!(reference.location, Location::Registry { .. }) {
        for tag in source.tags().await? {
            if source.manifest(&Selector::Tag(tag.clone())).await.is_ok_and(|found| found.digest() == top.digest()) {
                return Ok(Some(tag));
            }
        }
    }
    Ok(Some(Selector::Default.to_string()))
}

/// The tag in a name from `docker save`, such as `repo/app:v1`. A bare tag stays as it is.
pub fn bare_tag(name: &str) -> Option<&str> {
    name.rsplit(':').next().filter(|tag| is_tag(tag))
}

/// Runs at most `jobs` at a time, and stops at the first failure. The results are in the order of `work`.
async fn in_parallel<T, F: Future<Output = Result<T>>>(jobs: usize, work: impl Iterator<Item = F>) -> Result<Vec<T>> {
    let numbered: Vec<_> = work.enumerate().map(numbered).collect();
    let done: BTreeMap<usize, T> = stream::iter(numbered).buffer_unordered(jobs.max(1)).try_collect().await?;
    Ok(done.into_values().collect())
}

async fn numbered<T>((number, work): (usize, impl Future<Output = Result<T>>)) -> Result<(usize, T)> {
    Ok((number, work.await?))
}

struct Writer<'a> {
    source: &'a dyn Source,
    target: &'a dyn Target,
    options: &'a Options,
    /// Blobs that the target lacked. It cannot have a manifest that names one, so it is not asked.
    new: HashSet<&'a Digest>,
}

impl Writer<'_> {
    async fn blob<'b>(&self, blob: &'b Descriptor) -> Result<(&'b Descriptor, Outcome)> {
        if self.target.has_blob(blob).await? {
            return Ok((blob, Outcome::Present));
        }
        let from = Watched::new(self.source, &self.options.progress);
        let outcome = match self.target.put_blob(blob, &from).await {
            Ok(()) if from.was_read() || blob.size == 0 => Outcome::Copied,
            Ok(()) => Outcome::Mounted,
            Err(error) if error.is_not_found() && !blob.urls.is_empty() => {
                tracing::warn!("layer {} is not copied: the source only names a URL for it", blob.digest);
                Outcome::Foreign
            }
            Err(error) => return Err(error),
        };
        Ok((blob, outcome))
    }

    /// Stores by digest, in waves, each manifest after those that it names. One that gets a tag and that nothing else
    /// names waits for its tag, which saves a write.
    async fn manifests(&self, plan: &Plan, top: &Manifest) -> Result<()> {
        let named: HashSet<&Digest> = plan.manifests.iter().flat_map(names).collect();
        let tagged = plan.tags.values().map(|tagged| &tagged.manifest).chain(self.options.tag.as_ref().map(|_| top));
        let later: HashSet<&Digest> = tagged.map(Manifest::digest).filter(|digest| !named.contains(digest)).collect();
        let mut pending: Vec<&Manifest> = plan.manifests.iter().filter(|m| !later.contains(m.digest())).collect();
        // Digests cannot form a cycle, so each wave has something to do.
        while !pending.is_empty() {
            let missing: HashSet<&Digest> = pending.iter().map(|manifest| manifest.digest()).collect();
            // One subject's referrers go in turn, so that the target lists them in the source's order.
            let mut queues: BTreeMap<&Digest, Vec<&Manifest>> = BTreeMap::new();
            for ready in pending.extract_if(.., |manifest| !names(manifest).any(|name| missing.contains(name))) {
                queues
                    .entry(ready.subject().map_or(ready.digest(), |subject| &subject.digest))
                    .or_default()
                    .push(ready);
            }
            in_parallel(self.options.jobs, queues.into_values().map(|queue| self.in_turn(queue, top))).await?;
        }
        Ok(())
    }

    async fn in_turn(&self, queue: Vec<&Manifest>, top: &Manifest) -> Result<()> {
        for manifest in queue {
            // A target may hold the bytes of these and still not list them, as a referrer or as an image of its own.
            let listed = manifest.subject().is_some()
                || (manifest.is_index() && manifest.config().is_some())
                || (manifest.digest() == top.digest() && self.options.tag.is_none());
            if listed || !self.has(manifest, Selector::Digest(manifest.digest().clone())).await? {
                self.target.put_manifest(manifest, None).await?;
            }
        }
        Ok(())
    }

    async fn attachment(&self, tag: &str, tagged: &Tagged) -> Result<()> {
        match tagged.merge {
            true => cosign::merge(self.target, tag, &tagged.manifest).await,
            false => self.tag(&tagged.manifest, tag).await,
        }
    }

    async fn tag(&self, manifest: &Manifest, tag: &str) -> Result<()> {
        if self.has(manifest, Selector::Tag(tag.to_owned())).await? {
            return Ok(());
        }
        self.target.put_manifest(manifest, Some(tag)).await
    }

    /// False also where the target will not say, or holds something unreadable: the write will tell.
    async fn has(&self, manifest: &Manifest, selector: Selector) -> Result<bool> {
        if manifest.blobs().any(|blob| self.new.contains(&blob.digest)) {
            return Ok(false);
        }
        match self.target.manifest(&selector).await {
            Ok(found) => Ok(found.bytes() == manifest.bytes()),
            Err(error) if error.kind() == ErrorKind::Network => Err(error),
            Err(_) => Ok(false),
        }
    }
}

/// The manifests that this one names.
fn names(manifest: &Manifest) -> impl Iterator<Item = &Digest> {
    manifest.manifests().iter().chain(manifest.subject()).map(|named| &named.digest)
}

#[cfg(test)]
mod tests;
