//! One manifest of the tree: what kind it is, and how it is drawn.

use davit_oci::{Descriptor, Digest, Manifest, Platform, media};
use serde::{Serialize, Serializer};

use crate::sidecar::Sidecar;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeKind {
    Index,
    Image,
    Package,
    AgentType,
    Artifact,
    Signature,
    Attestation,
    Sbom,
    Sidecar(Sidecar),
    Unreadable,
}

impl NodeKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Index => "index",
            Self::Image => "image",
            Self::Package => "package",
            Self::AgentType => "agent-type",
            Self::Artifact => "artifact",
            Self::Signature => "signature",
            Self::Attestation => "attestation",
            Self::Sbom => "sbom",
            Self::Sidecar(sidecar) => sidecar.name(),
            Self::Unreadable => "unreadable",
        }
    }

    pub fn of(manifest: &Manifest) -> Self {
        let has = |wanted: &str| media_types(manifest).any(|media_type| media_type == wanted);
        if let Some(sidecar) = Sidecar::of(manifest) {
            Self::Sidecar(sidecar)
        } else if !davit_trust::predicate_types(manifest).is_empty() {
            Self::Attestation
        } else if signature_format(manifest).is_some() {
            Self::Signature
        } else if has("application/vnd.in-toto+json") {
            Self::Attestation
        } else if has(media::PACKAGE_TAR_GZIP) || has(media::PACKAGE_ZIP) {
            Self::Package
        } else if has(media::AGENT_TYPE_TAR_GZIP) {
            Self::AgentType
        } else if manifest.is_index() && manifest.config().is_none() {
            Self::Index
        } else if has(media::CONFIG) || manifest.is_container_image() {
            Self::Image
        } else {
            Self::Artifact
        }
    }
}

impl Serialize for NodeKind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// The manifest's artifact type, then the types of its layers.
fn media_types(manifest: &Manifest) -> impl Iterator<Item = &str> {
    manifest.artifact_type().into_iter().chain(manifest.layers().iter().map(|layer| layer.media_type.as_str()))
}

fn is_bundle(manifest: &Manifest) -> bool {
    media_types(manifest).any(|media_type| media_type.starts_with(media::SIGSTORE_BUNDLE_PREFIX))
}

fn signature_format(manifest: &Manifest) -> Option<&'static str> {
    let has = |wanted: &str| media_types(manifest).any(|media_type| media_type == wanted);
    if is_bundle(manifest) {
        Some("bundle")
    } else if has(media::SIMPLE_SIGNING) {
        Some("simple")
    } else if has(media::NOTATION_SIGNATURE) {
        Some("notation")
    } else if has(media::NV2_SIGNATURE) {
        Some("nv2")
    } else {
        None
    }
}

#[derive(Debug, Serialize)]
pub struct Node {
    pub kind: NodeKind,
    pub digest: Digest,
    pub media_type: String,
    pub artifact_type: Option<String>,
    pub platform: Option<String>,
    /// A signature's format, as `davit sign --format` names it.
    pub format: Option<&'static str>,
    /// The types that an attestation states for its predicates.
    pub predicate_types: Vec<String>,
    /// The tag at which the manifest was found, if any.
    pub tag: Option<String>,
    /// A remark for people: how many signatures the node holds, that it is superseded, why it is unreadable.
    pub note: Option<String>,
    pub children: Vec<Node>,
}

impl Node {
    pub(super) fn new(kind: NodeKind, entry: &Descriptor) -> Self {
        Self {
            kind,
            digest: entry.digest.clone(),
            media_type: entry.media_type.clone(),
            artifact_type: entry.artifact_type.clone(),
            platform: entry.platform.as_ref().map(Platform::to_string),
            format: None,
            predicate_types: Vec::new(),
            tag: None,
            note: None,
            children: Vec::new(),
        }
    }

    pub(super) fn of(manifest: &Manifest) -> Self {
        let mut node = Self::new(NodeKind::of(manifest), &manifest.referrer_descriptor());
        if node.kind == NodeKind::Signature {
            node.format = signature_format(manifest);
        }
        node.predicate_types = davit_trust::predicate_types(manifest);
        let layers = manifest.layers().len();
        if node.format == Some("simple") && layers > 1 {
            node.note = Some(format!("{layers} signatures"));
        }
        node
    }

    /// The lines that draw this node and all beneath it.
    pub fn draw(&self) -> Vec<String> {
        let mut lines = vec![self.label()];
        for (position, child) in self.children.iter().enumerate() {
            let is_last = position + 1 == self.children.len();
            for (row, line) in child.draw().into_iter().enumerate() {
                let branch = match (row, is_last) {
                    (0, true) => "└── ",
                    (0, false) => "├── ",
                    (_, true) => "    ",
                    (_, false) => "│   ",
                };
                lines.push(format!("{branch}{line}"));
            }
        }
        lines
    }

    fn label(&self) -> String {
        let detail = if self.kind == NodeKind::Artifact { self.artifact_type.as_deref() } else { self.format };
        let mut words: Vec<&str> =
            [self.platform.as_deref(), Some(self.kind.name()), detail].into_iter().flatten().collect();
        words.extend(self.predicate_types.iter().map(String::as_str));
        let mut label = format!("{}  {}", words.join(" "), self.digest);
        if let Some(tag) = &self.tag {
            label += &format!("  tag={tag}");
        }
        if let Some(note) = &self.note {
            label += &format!("  ({note})");
        }
        label
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const PREDICATE: &str = "dev.sigstore.bundle.predicateType";
    const SIGN_PREDICATE: &str = "https://sigstore.dev/cosign/sign/v1";

    fn manifest(config: &str, layer: &str, predicate: &str) -> Manifest {
        Manifest::from_json(&json!({
            "schemaVersion": 2,
            "config": Descriptor::of(config, b"{}"),
            "layers": [Descriptor::of(layer, b"")],
            "annotations": {PREDICATE: predicate},
        }))
        .unwrap()
    }

    #[test]
    fn the_kind_comes_from_the_media_types() {
        let bundle = "application/vnd.dev.sigstore.bundle.v0.3+json";
        for (config, layer, predicate, kind) in [
            (media::CONFIG, media::LAYER_GZIP, "", NodeKind::Image),
            (media::CONFIG, media::PACKAGE_ZIP, "", NodeKind::Package),
            (media::CONFIG, media::LOCK, "", NodeKind::Sidecar(Sidecar::Lock)),
            (media::CONFIG, media::SIMPLE_SIGNING, "", NodeKind::Signature),
            (media::EMPTY, bundle, SIGN_PREDICATE, NodeKind::Signature),
            (media::EMPTY, bundle, "https://spdx.dev/Document", NodeKind::Attestation),
            (media::EMPTY, "text/plain", "", NodeKind::Artifact),
        ] {
            assert_eq!(NodeKind::of(&manifest(config, layer, predicate)), kind, "{layer}");
        }
    }

    #[test]
    fn branches_continue_past_nested_children() {
        let node = |children| Node { children, ..Node::new(NodeKind::Image, &Descriptor::of("", b"")) };
        let lines = node(vec![node(vec![node(vec![])]), node(vec![node(vec![])])]).draw();
        let branches: Vec<&str> = lines.iter().map(|line| line.split_once("image").unwrap().0).collect();
        assert_eq!(branches, ["", "├── ", "│   └── ", "└── ", "    └── "]);
    }
}
