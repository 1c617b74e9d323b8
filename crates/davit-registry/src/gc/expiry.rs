//! Applies retention rules to one repository: removes the tags that have expired, and tells the graph which manifests
//! those have released.
//!
//! The released manifests are written to a journal before any tag goes. Otherwise a collection that is killed in between
//! would leave them behind as untagged manifests, which only `delete_untagged` removes.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use davit_base::Result;
use davit_oci::Digest;

use super::collector::{BATCH_SIZE, Collector};
use super::graph::Graph;
use crate::retention::{self, PushedTag, RetentionRule};
use crate::store::immutable::ImmutableTags;
use crate::store::{Repository, try_map_concurrent};

/// A tag as the collector's scan found it.
#[derive(Clone)]
pub struct ScannedTag {
    pub name: String,
    pub digest: Digest,
    pub pushed: SystemTime,
}

pub struct Expiry<'a> {
    pub collector: &'a Collector<'a>,
    pub repository: Repository<'a>,
    /// The rules that cover the repository.
    pub rules: Vec<&'a RetentionRule>,
    pub immutable: ImmutableTags,
    pub grace: Duration,
}

impl Expiry<'_> {
    /// Removes the expired tags and returns them. The other tags are added to the graph.
    pub async fn remove_expired(&self, graph: &mut Graph, tags: Vec<ScannedTag>) -> Result<Vec<String>> {
        let ordinary = self.attach_tags(graph, tags);
        let pushed: Vec<_> = ordinary.iter().map(|tag| PushedTag { name: &tag.name, pushed: tag.pushed }).collect();
        let mut names = retention::expired(&self.rules, &pushed, self.grace, SystemTime::now());
        names.retain(|name| !self.immutable.contains(self.repository.name(), name));
        let names: HashSet<&str> = names.into_iter().collect();
        let (expired, kept): (Vec<_>, Vec<_>) =
            ordinary.iter().cloned().partition(|tag| names.contains(tag.name.as_str()));
        // These come first, so that the journal lists no manifest that one of them keeps.
        for tag in &kept {
            graph.add_tag(&tag.name, &tag.digest);
        }

        self.read_journal(graph).await?;
        for tag in &expired {
            graph.release(&tag.digest);
        }
        if !expired.is_empty() {
            self.write_journal(graph).await?;
        }

        let removed = self.remove_unclaimed(&expired).await?;
        for tag in expired.iter().filter(|tag| !removed.contains(&tag.name)) {
            graph.add_tag(&tag.name, &tag.digest);
        }
        let mut removed: Vec<String> = removed.into_iter().collect();
        removed.sort();
        Ok(removed)
    }

    /// Ties the tags of signatures, sidecars and referrers to their subjects, so that they go with those and never by
    /// their own age. Returns the other tags.
    fn attach_tags(&self, graph: &mut Graph, tags: Vec<ScannedTag>) -> Vec<ScannedTag> {
        let digests: HashMap<String, Digest> = tags.iter().map(|tag| (tag.name.clone(), tag.digest.clone())).collect();
        for node in graph.nodes.values_mut() {
            node.subjects.extend(node.sidecar_of.clone());
        }

        let mut ordinary = Vec::new();
        for tag in tags {
            if graph.subject_of_tag(&tag.name, &tag.digest).is_some() {
                graph.add_tag(&tag.name, &tag.digest);
                continue;
            }
            let Some(node) = graph.nodes.get_mut(&tag.digest) else {
                ordinary.push(tag);
                continue;
            };

            let stem = sidecar_stem(&tag.name).filter(|_| node.is_sidecar);
            if stem.is_none() && node.subjects.is_empty() {
                ordinary.push(tag);
                continue;
            }
            // Another tool's sidecar names its image by its tag alone, and has a tag for each image that it serves.
            if let Some(stem) = stem
                && node.sidecar_of.is_none()
            {
                node.subjects.extend(crate::signatures::subject_of_tag(stem).or_else(|| digests.get(stem).cloned()));
            }
            // Somebody chose the tag of a referrer, so it stays unless a rule covers it.
            let may_go = stem.is_some() || self.rules.iter().any(|rule| rule.covers_tag(&tag.name));
            node.pinned |= !may_go || self.immutable.contains(self.repository.name(), &tag.name);
            node.tags.push(tag.name);
        }
        ordinary
    }

    /// Removes the tags whose manifests no writer has claimed: whoever pushes a tag again has. Returns those removed.
    async fn remove_unclaimed(&self, expired: &[ScannedTag]) -> Result<HashSet<String>> {
        let mut removed = HashSet::new();
        for batch in expired.chunks(BATCH_SIZE) {
            let claimed = self.collector.announce(batch.iter().map(|tag| tag.digest.clone()).collect()).await?;
            let unclaimed = batch.iter().filter(|tag| !claimed.contains(&tag.digest)).cloned().collect();
            let remove = |tag: ScannedTag| async move {
                self.collector.delete(self.repository.tags().remove_if_names(&tag.name, &tag.digest)).await?;
                Ok(tag.name)
            };
            removed.extend(try_map_concurrent(unclaimed, remove).await?);
        }
        Ok(removed)
    }

    async fn read_journal(&self, graph: &mut Graph) -> Result<()> {
        let journal = self.repository.store.storage.read(&self.repository.keys.expired()).await?.unwrap_or_default();
        let lines: HashSet<&[u8]> = journal.split(|byte| *byte == b'\n').collect();
        for (digest, node) in &mut graph.nodes {
            node.released = lines.contains(journal_line(digest, node.stored).as_bytes());
        }
        Ok(())
    }

    /// Lists the released manifests that are still there and have no tag, or removes the journal if there are none.
    pub async fn write_journal(&self, graph: &Graph) -> Result<()> {
        let pending = graph.nodes.iter().filter(|(_, node)| node.released && node.tags.is_empty());
        let mut lines: Vec<String> = pending.map(|(digest, node)| journal_line(digest, node.stored)).collect();
        lines.sort();
        let journal = lines.join("\n");

        let storage = &self.repository.store.storage;
        let key = self.repository.keys.expired();
        if storage.read(&key).await?.unwrap_or_default() == journal {
            return Ok(());
        }
        let write = async {
            if journal.is_empty() { storage.remove(&key).await } else { storage.write(&key, journal.into()).await }
        };
        self.collector.delete(write).await
    }
}

/// With the time of the manifest's link, so that the line no longer counts once somebody pushes the manifest again.
fn journal_line(digest: &Digest, stored: Option<SystemTime>) -> String {
    let since_epoch = stored.and_then(|stored| stored.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    format!("{digest} {}", since_epoch.as_millis())
}

/// What comes before `-lock` or `-policy`: the image's tag, or its digest as a tag.
fn sidecar_stem(tag: &str) -> Option<&str> {
    tag.strip_suffix("-lock").or_else(|| tag.strip_suffix("-policy"))
}
