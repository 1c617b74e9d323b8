//! Fetches the manifests of the tree.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use davit_base::{Error, ErrorKind, Result};
use davit_oci::resolve::MAX_NESTING;
use davit_oci::{Descriptor, Digest, Manifest, Platform, Reference, Source};
use futures_util::{FutureExt, StreamExt, TryStreamExt, future::BoxFuture, stream};

use super::node::{Node, NodeKind};
use crate::sidecar::{Image, Sidecar, find};

/// Far more than anyone would read, and few enough that a hostile registry cannot keep the walk busy.
const MAX_NODES: usize = 5000;

/// What cosign keeps at the tag `sha256-<hex>.<suffix>`.
struct CosignTag {
    suffix: &'static str,
    kind: NodeKind,
    format: Option<&'static str>,
}

const COSIGN_TAGS: [CosignTag; 3] = [
    CosignTag { suffix: "sig", kind: NodeKind::Signature, format: Some("simple") },
    CosignTag { suffix: "att", kind: NodeKind::Attestation, format: None },
    CosignTag { suffix: "sbom", kind: NodeKind::Sbom, format: None },
];

pub async fn tree(source: &dyn Source, reference: &Reference) -> Result<Node> {
    let top = source.manifest(&reference.selector()).await?;
    let platform = crate::resolve::config_platform(source, &top).await?.as_ref().map(Platform::to_string);
    let walk = Walk { source, reference, visited: Mutex::default() };
    Ok(Node { platform, ..walk.expand(top, 0).await? })
}

struct Walk<'a> {
    source: &'a dyn Source,
    reference: &'a Reference,
    visited: Mutex<Visited>,
}

#[derive(Default)]
struct Visited {
    digests: HashSet<Digest>,
    /// A manifest that appears in several places counts each time.
    nodes: usize,
}

/// Some registries answer "denied" for a tag that does not exist. That must not hide the rest of the tree.
fn empty_if_denied<T: Default>(result: Result<T>) -> Result<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::Denied => {
            tracing::warn!("the tree may be incomplete: {error}");
            Ok(T::default())
        }
        other => other,
    }
}

impl Walk<'_> {
    fn too_large(&self) -> Error {
        Error::invalid(format!("{} has more than the limit of {MAX_NODES} nodes", self.reference))
    }

    /// Counts a node. Returns whether this is the first visit to its manifest.
    fn visit(&self, digest: &Digest) -> Result<bool> {
        let mut visited = self.visited.lock().unwrap_or_else(PoisonError::into_inner);
        visited.nodes += 1;
        if visited.nodes > MAX_NODES {
            return Err(self.too_large());
        }
        Ok(visited.digests.insert(digest.clone()))
    }

    fn expand(&self, manifest: Manifest, depth: usize) -> BoxFuture<'_, Result<Node>> {
        async move {
            let mut node = Node::of(&manifest);
            let is_first_visit = self.visit(manifest.digest())?;
            if depth > MAX_NESTING {
                node.note = Some("too deep to go on".to_owned());
            } else if !is_first_visit {
                node.note = Some("shown elsewhere".to_owned());
            } else if node.kind != NodeKind::Signature {
                // An index with a config lists its subjects, not its parts.
                let parts = if manifest.config().is_some() { &[] } else { manifest.manifests() };
                let parts = self.expand_all(parts.to_vec(), depth, |_| true).await?;
                node.children = self.attachments(&manifest, depth).await?;
                node.children.extend(parts);
            }
            Ok(node)
        }
        .boxed()
    }

    /// The nodes of those `entries` whose manifests `belongs` accepts.
    async fn expand_all(
        &self,
        entries: Vec<Descriptor>,
        depth: usize,
        belongs: impl Fn(&Manifest) -> bool + Sync,
    ) -> Result<Vec<Node>> {
        // Each entry counts as a node, so the limit can be checked before any is fetched.
        if entries.len() > MAX_NODES {
            return Err(self.too_large());
        }

        let belongs = &belongs;
        let expand = |entry: Descriptor| async move {
            let platform = entry.platform.as_ref().map(Platform::to_string);
            match self.source.child(&entry).await {
                Ok(manifest) if belongs(&manifest) => {
                    Ok(Some(Node { platform, ..self.expand(manifest, depth + 1).await? }))
                }
                Ok(_) => self.visit(&entry.digest).map(|_| None),
                Err(error) if error.kind() == ErrorKind::Network || error.is_local() => Err(error),
                Err(error) => {
                    self.visit(&entry.digest)?;
                    Ok(Some(Node { note: Some(error.to_string()), ..Node::new(NodeKind::Unreadable, &entry) }))
                }
            }
        };

        // Only the top level is concurrent, or the requests would multiply with each level.
        let concurrency = if depth == 0 { crate::MAX_CONCURRENT_REQUESTS } else { 1 };
        let nodes: Vec<Option<Node>> =
            stream::iter(entries).map(expand).buffered(concurrency).boxed().try_collect().await?;
        Ok(nodes.into_iter().flatten().collect())
    }

    /// Everything that is attached to `subject`: signatures first, then the rest, each in a fixed order.
    async fn attachments(&self, subject: &Manifest, depth: usize) -> Result<Vec<Node>> {
        let digest = subject.digest();
        let mut nodes = self.referrers(digest, depth).await?;

        for CosignTag { suffix, kind, format } in COSIGN_TAGS {
            let tag = format!("{}.{suffix}", digest.fallback_tag());
            if let Some(manifest) = empty_if_denied(find::manifest_at_tag(self.source, &tag).await)? {
                nodes.push(Node { kind, format, tag: Some(tag), ..self.expand(manifest, depth + 1).await? });
            }
        }

        if Sidecar::of(subject).is_none() {
            let reference = if depth == 0 { self.reference.clone() } else { self.reference.at_digest(digest) };
            let image = Image { reference, manifest: subject.clone() };
            for sidecar in Sidecar::ALL {
                self.add_sidecars(&mut nodes, &image, sidecar, depth).await?;
            }
        }

        nodes
            .sort_by_key(|node| (node.kind != NodeKind::Signature, node.kind.name(), node.format, node.note.is_some()));
        Ok(nodes)
    }

    async fn referrers(&self, subject: &Digest, depth: usize) -> Result<Vec<Node>> {
        let (by_subject, by_config) =
            futures_util::join!(self.source.referrers(subject), self.source.config_referrers(subject));
        let mut entries = [empty_if_denied(by_subject)?, empty_if_denied(by_config)?].concat();
        entries.sort_by(|a, b| a.digest.cmp(&b.digest));
        entries.dedup_by(|a, b| a.digest == b.digest);

        let refers = |manifest: &Manifest| {
            manifest.subject().into_iter().chain(manifest.manifests()).any(|named| named.digest == *subject)
        };
        self.expand_all(entries, depth, refers).await
    }

    /// Adds the sidecars that only a tag leads to, and marks every sidecar that a pull would not get.
    async fn add_sidecars(&self, nodes: &mut Vec<Node>, image: &Image, sidecar: Sidecar, depth: usize) -> Result<()> {
        let has_referrer = nodes.iter().any(|node| node.kind == NodeKind::Sidecar(sidecar));
        let candidates = if has_referrer {
            image.candidates(self.source, sidecar).await
        } else {
            image.at_tags(self.source, sidecar).await
        };
        let candidates = empty_if_denied(candidates)?;
        let current = image.newest(candidates.clone()).map(|current| current.manifest.digest().clone());

        for attached in candidates {
            let digest = attached.manifest.digest();
            let note = match attached.subject() {
                Some(other) if other != *image.manifest.digest() => Some(format!("attached to {other}")),
                _ if current.as_ref() != Some(digest) => Some("superseded".to_owned()),
                _ => None,
            };
            match nodes.iter_mut().find(|node| node.digest == *digest) {
                Some(node) => {
                    node.note = note;
                    node.tag = node.tag.take().or(attached.tag);
                }
                None => {
                    nodes.push(Node { note, tag: attached.tag, ..self.expand(attached.manifest, depth + 1).await? })
                }
            }
        }
        Ok(())
    }
}
