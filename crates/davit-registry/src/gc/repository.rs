//! Collects in one repository: its expired tags, then its manifests, then the links that only those needed.

use std::collections::{HashMap, HashSet};

use davit_base::Result;
use davit_oci::{Algorithm, Digest};

use super::collector::{BATCH_SIZE, Collector};
use super::expiry::{Expiry, ScannedTag};
use super::graph::{Graph, Node};
use super::policy::Policy;
use crate::config::GcConfig;
use crate::error::StoreError;
use crate::storage::Object;
use crate::store::immutable::ImmutableTags;
use crate::store::layout::{self, Entry};
use crate::store::{Repository, try_map_concurrent};

/// Every link of a repository.
pub async fn entries(repository: Repository<'_>) -> Result<Vec<(Entry, Object)>> {
    let storage = &repository.store.storage;
    let keys = repository.keys;
    let mut objects = storage.walk(&keys.folder(layout::MANIFESTS)).await?;
    objects.extend(storage.walk(&keys.folder(layout::LAYERS)).await?);
    Ok(objects.into_iter().filter_map(|object| Some((keys.entry(&object.key)?, object))).collect())
}

/// The content that these links keep.
pub fn linked(entries: &[(Entry, Object)]) -> impl Iterator<Item = Digest> {
    entries.iter().filter_map(|(entry, _)| match entry {
        Entry::Layer(digest) | Entry::Revision(digest) => Some(digest.clone()),
        _ => None,
    })
}

/// What a collection removed from one repository.
#[derive(Default)]
pub struct Removed {
    pub expired_tags: Vec<String>,
    pub manifests: Vec<Digest>,
}

/// A repository's manifests and tags. The current tags are not in the graph yet.
struct Scan {
    graph: Graph,
    tags: Vec<ScannedTag>,
}

async fn scan(repository: Repository<'_>, entries: &[(Entry, Object)], config: &GcConfig) -> Result<Scan> {
    let mut graph = Graph { delete_untagged: config.delete_untagged, ..Graph::default() };
    let mut revisions = Vec::new();
    let mut tags = Vec::new();
    for (entry, object) in entries {
        match entry {
            Entry::Revision(digest) => revisions.push((digest.clone(), object.clone())),
            Entry::Tag(tag) => tags.push((tag.clone(), object.modified)),
            Entry::Deleted(digest) => {
                graph.deleted.insert(digest.clone());
            }
            _ => {}
        }
    }

    let read_node = |(digest, link): (Digest, Object)| async move {
        let node = repository.store.manifest(&digest).await?.as_ref().map(Node::of).unwrap_or_default();
        Ok((digest, Node { pinned: link.age() < config.grace.0, stored: Some(link.modified), ..node }))
    };
    graph.nodes = HashMap::from_iter(try_map_concurrent(revisions, read_node).await?);

    let read_tag = |(name, pushed): (String, _)| async move {
        Ok(repository.tags().get(&name).await?.map(|digest| ScannedTag { name, digest, pushed }))
    };
    let tags = try_map_concurrent(tags, read_tag).await?.into_iter().flatten().collect();
    Ok(Scan { graph, tags })
}

/// `None` if no rule covers the repository, or it is a mirror's copy, which has eviction instead.
async fn expiry<'a>(
    collector: &'a Collector<'a>,
    repository: Repository<'a>,
    policy: Policy<'a>,
) -> Result<Option<Expiry<'a>>> {
    let rules: Vec<_> = policy.retention.iter().filter(|rule| rule.covers_repository(repository.name())).collect();
    if rules.is_empty() || repository.store.exists(&repository.keys.mirrored()).await? {
        return Ok(None);
    }
    let mut immutable = ImmutableTags::load(repository.store).await?;
    immutable.add(policy.immutable_tags);
    Ok(Some(Expiry { collector, repository, rules, immutable, grace: policy.gc.grace.0 }))
}

/// registry:2 stores a blob that was pushed by SHA-512 under its SHA-256, which only the link's content names.
async fn aliased(repository: Repository<'_>, entries: &[(Entry, Object)]) -> Result<Vec<Digest>> {
    let mut targets = Vec::new();
    for (entry, object) in entries {
        if let Entry::Layer(digest) = entry
            && digest.algorithm() != Algorithm::Sha256
        {
            targets.extend(repository.store.read_link(&object.key).await?.filter(|target| target != digest));
        }
    }
    Ok(targets)
}

async fn remove_manifest(repository: Repository<'_>, digest: &Digest, tags: &[String]) -> Result<()> {
    for tag in tags {
        repository.tags().remove_if_names(tag, digest).await?;
    }
    repository.manifests().remove_revision(digest).await
}

/// Adds the content that is still linked to `kept`.
pub async fn collect(
    collector: &Collector<'_>,
    name: &str,
    policy: Policy<'_>,
    kept: &mut HashSet<Digest>,
) -> Result<Removed> {
    let repository = collector.store.repository(name);
    let entries = entries(repository).await?;
    let Scan { mut graph, tags } = match scan(repository, &entries, policy.gc).await {
        Err(error) if StoreError::is_corrupt(&error) => {
            tracing::warn!("all of {name} is kept, as what it needs cannot be told: {error}");
            kept.extend(linked(&entries));
            return Ok(Removed::default());
        }
        scan => scan?,
    };

    let expiry = expiry(collector, repository, policy).await?;
    let mut expired_tags = Vec::new();
    if let Some(expiry) = &expiry {
        expired_tags = expiry.remove_expired(&mut graph, tags).await?;
    } else {
        for tag in &tags {
            graph.add_tag(&tag.name, &tag.digest);
        }
    }
    for (entry, _) in &entries {
        if let Entry::TagHistory { tag, digest } = entry {
            graph.add_former_tag(tag, digest);
        }
    }

    let manifests = remove_manifests(collector, repository, &mut graph).await?;
    if let Some(expiry) = &expiry {
        expiry.write_journal(&graph).await?;
    }
    remove_links(collector, repository, &graph, entries, policy.gc, kept).await?;
    Ok(Removed { expired_tags, manifests })
}

/// Removes the garbage from the storage and from the graph, and returns it sorted.
async fn remove_manifests(
    collector: &Collector<'_>,
    repository: Repository<'_>,
    graph: &mut Graph,
) -> Result<Vec<Digest>> {
    let mut removed = Vec::new();
    let mut claimed = HashSet::new();
    loop {
        let batch: HashSet<Digest> = graph.next_garbage(&claimed).into_iter().take(BATCH_SIZE).collect();
        if batch.is_empty() {
            break;
        }
        claimed = collector.announce(batch.clone()).await?;
        let garbage: Vec<Digest> = graph.next_garbage(&claimed).intersection(&batch).cloned().collect();
        graph.deleted.extend(garbage.iter().cloned());
        let garbage = garbage.iter().filter_map(|digest| graph.nodes.remove_entry(digest)).collect();
        let remove = |(digest, node): (Digest, Node)| async move {
            collector.delete(remove_manifest(repository, &digest, &node.tags)).await.map(|()| digest)
        };
        removed.extend(try_map_concurrent(garbage, remove).await?);
    }

    collector.withdraw().await?;
    removed.sort();
    Ok(removed)
}

/// Removes the links that no manifest of the graph needs, and adds the content of the others to `kept`.
async fn remove_links(
    collector: &Collector<'_>,
    repository: Repository<'_>,
    graph: &Graph,
    entries: Vec<(Entry, Object)>,
    config: &GcConfig,
    kept: &mut HashSet<Digest>,
) -> Result<()> {
    let aliased = aliased(repository, &entries).await?;
    let blobs: HashSet<&Digest> = graph.nodes.values().flat_map(|node| &node.blobs).chain(&aliased).collect();
    let subjects: HashSet<&Digest> = graph.nodes.values().flat_map(|node| &node.subjects).collect();
    let notes = graph.deleted.iter().filter(|digest| !subjects.contains(digest));
    let mut unneeded: Vec<_> = notes.map(|digest| (digest.clone(), repository.keys.deleted(digest))).collect();
    for (entry, object) in entries {
        match entry {
            Entry::Layer(digest) if blobs.contains(&digest) || object.age() < config.grace.0 => {
                kept.insert(digest);
            }
            Entry::Layer(digest) => unneeded.push((digest, object.key)),
            Entry::ConfigLink { config } if !blobs.contains(&config) => unneeded.push((config, object.key)),
            Entry::TagHistory { digest, .. } | Entry::Referrer { referrer: digest }
                if !graph.nodes.contains_key(&digest) =>
            {
                unneeded.push((digest, object.key));
            }
            _ => {}
        }
    }

    kept.extend(graph.nodes.keys().chain(&aliased).cloned());
    // A link that stays because it is claimed needs no entry in `kept`: the claim keeps its content too.
    collector.remove_unclaimed(unneeded).await.map(drop)
}
