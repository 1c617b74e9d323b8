//! Everything that hangs on a reference: platforms, signatures, sidecars and other referrers. Nothing is verified
//! but digests: a node says what a manifest claims to be.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use davit_base::{Error, ErrorKind, Result};
use davit_oci::resolve::MAX_NESTING;
use davit_oci::{Descriptor, Digest, Manifest, Platform, Reference, Source, media};
use futures_util::{FutureExt, StreamExt, TryStreamExt, future::BoxFuture, stream};
use serde::Serialize;

use crate::sidecar::{self, Sidecar};

/// Far more than anyone would read, and few enough that a hostile registry cannot keep the walk busy.
const MAX_NODES: usize = 5000;

/// cosign says here what a bundle is about. Any other statement than this one is an attestation.
const PREDICATE: &str = "dev.sigstore.bundle.predicateType";
const SIGN_PREDICATE: &str = "https://sigstore.dev/cosign/sign/v1";

/// The endings of cosign's tags, each with the kind and the format of what is there.
const COSIGN_TAGS: [(&str, &str, Option<&str>); 3] =
    [("sig", "signature", Some("simple")), ("att", "attestation", None), ("sbom", "sbom", None)];

#[derive(Debug, Serialize)]
pub struct Node {
    /// `index`, `image`, `package`, `agent-type`, `artifact`, `signature`, `attestation`, `sbom`, `lock`, `policy`
    /// or `unreadable`.
    pub kind: &'static str,
    pub digest: Digest,
    pub media_type: String,
    pub artifact_type: Option<String>,
    pub platform: Option<String>,
    /// Of a signature, as `davit sign --format` names it.
    pub format: Option<&'static str>,
    /// The tag by which it was found, if it was.
    pub tag: Option<String>,
    /// For people: how many signatures it holds, that it is superseded, why it is unreadable.
    pub note: Option<String>,
    pub children: Vec<Node>,
}

impl Node {
    fn bare(kind: &'static str, entry: &Descriptor) -> Self {
        let (format, tag, note, children) = Default::default();
        let (digest, media_type) = (entry.digest.clone(), entry.media_type.clone());
        let platform = entry.platform.as_ref().map(Platform::to_string);
        Self {
            kind,
            digest,
            media_type,
            artifact_type: entry.artifact_type.clone(),
            platform,
            format,
            tag,
            note,
            children,
        }
    }

    fn of(manifest: &Manifest) -> Self {
        let (kind, format) = classify(manifest);
        let count = Some(manifest.layers().len()).filter(|count| *count > 1 && format == Some("simple"));
        let note = count.map(|count| format!("{count} signatures"));
        Self { format, note, ..Self::bare(kind, &manifest.referrer_descriptor()) }
    }

    /// The lines of the drawing.
    pub fn draw(&self) -> Vec<String> {
        let what = self.format.or(self.artifact_type.as_deref().filter(|_| self.kind == "artifact"));
        let words =
            [self.platform.as_deref(), Some(self.kind), what].into_iter().flatten().collect::<Vec<_>>().join(" ");
        let remarks =
            self.tag.iter().map(|tag| format!("  tag={tag}")).chain(self.note.iter().map(|note| format!("  ({note})")));
        let mut lines = vec![format!("{words}  {}{}", self.digest, remarks.collect::<String>())];
        for (number, child) in self.children.iter().enumerate() {
            let (first, rest) =
                if number + 1 == self.children.len() { ("└── ", "    ") } else { ("├── ", "│   ") };
            let branches = std::iter::once(first).chain(std::iter::repeat(rest));
            lines.extend(branches.zip(child.draw()).map(|(branch, line)| format!("{branch}{line}")));
        }
        lines
    }
}

fn classify(manifest: &Manifest) -> (&'static str, Option<&'static str>) {
    let types = || manifest.artifact_type().into_iter().chain(manifest.layers().iter().map(|layer| &*layer.media_type));
    let has = |wanted: &str| types().any(|own| own == wanted);
    let is_bundle = types().any(|own| own.starts_with(media::SIGSTORE_BUNDLE_PREFIX));
    match Sidecar::of(manifest) {
        Some(sidecar) => (sidecar.name(), None),
        None if is_bundle && manifest.annotation(PREDICATE).is_some_and(|own| own != SIGN_PREDICATE) => {
            ("attestation", None)
        }
        None if is_bundle => ("signature", Some("bundle")),
        None if has(media::SIMPLE_SIGNING) => ("signature", Some("simple")),
        None if has(media::NOTATION_SIGNATURE) => ("signature", Some("notation")),
        None if has(media::NV2_SIGNATURE) => ("signature", Some("nv2")),
        None if has("application/vnd.in-toto+json") => ("attestation", None),
        None if has(media::PACKAGE_TAR_GZIP) || has(media::PACKAGE_ZIP) => ("package", None),
        None if has(media::AGENT_TYPE_TAR_GZIP) => ("agent-type", None),
        None if manifest.is_index() && manifest.config().is_none() => ("index", None),
        None if has(media::CONFIG) || has(media::DOCKER_CONFIG) => ("image", None),
        None => ("artifact", None),
    }
}

pub async fn tree(source: &dyn Source, reference: &Reference) -> Result<Node> {
    let top = source.manifest(&reference.selector()).await?;
    let walk = Walk { source, reference, seen: Mutex::default() };
    let platform = crate::resolve::own_platform(source, &top).await?.as_ref().map(Platform::to_string);
    Ok(Node { platform, ..walk.expand(top, 0).await? })
}

struct Walk<'a> {
    source: &'a dyn Source,
    reference: &'a Reference,
    /// The manifests that were expanded, and how many nodes there are.
    seen: Mutex<(HashSet<Digest>, usize)>,
}

/// A registry may refuse to say what is at a tag that does not exist. That must not hide the rest.
fn unless_denied<T: Default>(result: Result<T>) -> Result<T> {
    result.or_else(|error| match error.kind() {
        ErrorKind::Denied => {
            tracing::warn!("the tree may be incomplete: {error}");
            Ok(T::default())
        }
        _ => Err(error),
    })
}

impl Walk<'_> {
    fn too_large(&self) -> Error {
        Error::invalid(format!("{} has more than the limit of {MAX_NODES} nodes", self.reference))
    }

    /// Counts a node, and says whether its manifest is new.
    fn count(&self, digest: &Digest) -> Result<bool> {
        let (seen, count) = &mut *self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        *count += 1;
        if *count > MAX_NODES {
            return Err(self.too_large());
        }
        Ok(seen.insert(digest.clone()))
    }

    fn expand(&self, manifest: Manifest, depth: usize) -> BoxFuture<'_, Result<Node>> {
        async move {
            let mut node = Node::of(&manifest);
            if !self.count(manifest.digest())? || depth > MAX_NESTING {
                node.note = Some(if depth > MAX_NESTING { "too deep to go on" } else { "shown elsewhere" }.to_owned());
            } else if node.kind != "signature" {
                // An index with a config lists what it is about, not its parts.
                let parts = if manifest.config().is_some() { &[] } else { manifest.manifests() };
                let parts = self.open_all(parts.to_vec(), depth, |_| true).await?;
                node.children = self.attached(&manifest, depth).await?;
                node.children.extend(parts);
            }
            Ok(node)
        }
        .boxed()
    }

    async fn open_all(
        &self,
        entries: Vec<Descriptor>,
        depth: usize,
        belongs: impl Fn(&Manifest) -> bool + Sync,
    ) -> Result<Vec<Node>> {
        // Each entry counts as a node, so none needs opening to tell.
        if entries.len() > MAX_NODES {
            return Err(self.too_large());
        }
        let belongs = &belongs;
        let open = |entry: Descriptor| async move {
            let platform = entry.platform.as_ref().map(Platform::to_string);
            match self.source.child(&entry).await {
                Ok(manifest) if belongs(&manifest) => {
                    Ok(Some(Node { platform, ..self.expand(manifest, depth + 1).await? }))
                }
                Ok(_) => self.count(&entry.digest).map(|_| None),
                Err(error) if matches!(error.kind(), ErrorKind::Network | ErrorKind::Storage) => Err(error),
                Err(error) => {
                    self.count(&entry.digest)?;
                    Ok(Some(Node { note: Some(error.to_string()), ..Node::bare("unreadable", &entry) }))
                }
            }
        };
        // Side by side at the top only, or the requests would multiply with each level.
        let nodes = stream::iter(entries).map(open).buffered(if depth == 0 { crate::AT_ONCE } else { 1 }).boxed();
        Ok(nodes.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    /// Signatures first, then the rest, each in a fixed order.
    async fn attached(&self, subject: &Manifest, depth: usize) -> Result<Vec<Node>> {
        let (source, digest) = (self.source, subject.digest());
        let (referrers, by_config) = futures_util::join!(source.referrers(digest), source.config_referrers(digest));
        let mut entries = [unless_denied(referrers)?, unless_denied(by_config)?].concat();
        entries.sort_by(|a, b| a.digest.cmp(&b.digest));
        entries.dedup_by(|a, b| a.digest == b.digest);
        let refers =
            |found: &Manifest| found.subject().into_iter().chain(found.manifests()).any(|to| to.digest == *digest);
        let mut nodes = self.open_all(entries, depth, refers).await?;
        for (ending, kind, format) in COSIGN_TAGS {
            let tag = format!("{}.{ending}", digest.fallback_tag());
            if let Some(found) = unless_denied(crate::tagged(source, &tag).await)? {
                nodes.push(Node { kind, format, tag: Some(tag), ..self.expand(found, depth + 1).await? });
            }
        }
        if Sidecar::of(subject).is_none() {
            let image = if depth == 0 { self.reference.clone() } else { self.reference.at_digest(digest) };
            for sidecar in Sidecar::ALL {
                self.add_sidecars(
                    &mut nodes,
                    &sidecar::Image { reference: image.clone(), manifest: subject.clone() },
                    sidecar,
                    depth,
                )
                .await?;
            }
        }
        nodes.sort_by_key(|node| (node.kind != "signature", node.kind, node.format, node.note.is_some()));
        Ok(nodes)
    }

    /// Adds those that only a tag leads to, and marks all but the one that a pull would get.
    async fn add_sidecars(
        &self,
        nodes: &mut Vec<Node>,
        image: &sidecar::Image,
        sidecar: Sidecar,
        depth: usize,
    ) -> Result<()> {
        let listed = nodes.iter().any(|node| node.kind == sidecar.name());
        let found = match listed {
            true => image.candidates(self.source, sidecar).await,
            false => image.at_tags(self.source, sidecar).await,
        };
        let found = unless_denied(found)?;
        let current = image.newest(found.clone()).map(|current| current.manifest.digest().clone());
        for attached in found {
            let (digest, tag) = (attached.manifest.digest().clone(), attached.tag.clone());
            let note = match attached.subject() {
                Some(other) if other != *image.manifest.digest() => Some(format!("attached to {other}")),
                _ => (current.as_ref() != Some(&digest)).then(|| "superseded".to_owned()),
            };
            match nodes.iter_mut().find(|node| node.digest == digest) {
                Some(node) => (node.note, node.tag) = (note, node.tag.take().or(tag)),
                None => nodes.push(Node { note, tag, ..self.expand(attached.manifest, depth + 1).await? }),
            }
        }
        Ok(())
    }
}
