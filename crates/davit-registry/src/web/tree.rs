//! The tree on an image's page: what `davit tree` finds, with what the trust check said about each signature.

use askama::Template;
use davit_base::{ErrorKind, Result};
use davit_oci::{Digest, Manifest, media::annotation};
use davit_publish::sidecar::Sidecar;
use davit_publish::tree::{Node, NodeKind};
use futures_util::{FutureExt, future::BoxFuture};

use super::format::{self, When};
use super::verdict::{Badge, Verdict, signer_name};
use super::view::RepositoryView;

/// The children of one node that are drawn.
const MAX_CHILDREN: usize = 100;

#[derive(Template)]
#[template(path = "branch.html")]
pub struct Branch {
    kind: NodeKind,
    appearance: Appearance,
    /// The class that gives the icon its colour.
    tone: &'static str,
    digest: Digest,
    link: String,
    /// The platform, the format, the artifact type.
    chips: Vec<String>,
    badge: Option<Badge>,
    signers: Vec<SignedBy>,
    remarks: Vec<String>,
    children: Vec<Branch>,
    /// Children that are not drawn.
    omitted: usize,
}

/// A signature that counted.
struct SignedBy {
    name: String,
    /// The issuer of a certificate, or else the key's fingerprint.
    proof: String,
    time: Option<When>,
}

pub struct TreeBuilder<'a> {
    pub view: &'a RepositoryView<'a>,
    pub verdict: &'a Verdict,
    /// The tag through which the visitor came.
    pub tag: Option<&'a str>,
}

/// How a kind of manifest is shown.
pub struct Appearance {
    pub title: &'static str,
    icon: &'static str,
}

impl Appearance {
    pub fn of(kind: NodeKind) -> Self {
        let (title, icon) = match kind {
            NodeKind::Index => ("Index", "layers"),
            NodeKind::Image => ("Image", "box"),
            NodeKind::Package => ("Package", "box"),
            NodeKind::AgentType => ("Agent type", "file"),
            NodeKind::Artifact => ("Artifact", "file"),
            NodeKind::Signature => ("Signature", "pen"),
            NodeKind::Attestation => ("Attestation", "seal"),
            NodeKind::Sbom => ("SBOM", "list"),
            NodeKind::Sidecar(Sidecar::Lock) => ("Lock file", "lock"),
            NodeKind::Sidecar(Sidecar::Policy) => ("Policy bundle", "list"),
            NodeKind::Unreadable => ("Not available", "alert"),
        };
        Self { title, icon }
    }
}

impl Branch {
    pub fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    pub fn lists_an_image(&self) -> bool {
        self.kind == NodeKind::Index && self.children.iter().any(|child| child.kind == NodeKind::Image)
    }
}

fn format_name(format: &str) -> &str {
    match format {
        "bundle" => "Sigstore bundle",
        "simple" => "cosign",
        "nv2" => "Notary v2",
        other => other,
    }
}

impl TreeBuilder<'_> {
    /// `None` if there is more than can be walked.
    pub async fn build(&self, digest: &Digest) -> Result<Option<Branch>> {
        let reference = self.view.reference(self.tag, Some(digest));
        match davit_publish::tree::tree(&self.view.source, &reference).await {
            Ok(root) => self.branch(&root, digest).await.map(Some),
            Err(error) if error.kind() == ErrorKind::InvalidContent => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// `parent` is the manifest under which the node was found.
    fn branch<'a>(&'a self, node: &'a Node, parent: &'a Digest) -> BoxFuture<'a, Result<Branch>> {
        async move {
            let is_content = matches!(node.kind, NodeKind::Index | NodeKind::Image | NodeKind::Package);
            let mut branch = Branch {
                kind: node.kind,
                appearance: Appearance::of(node.kind),
                tone: if is_content { "info" } else { "plain" },
                digest: node.digest.clone(),
                link: self.view.link(self.tag.filter(|_| is_content), &node.digest),
                chips: Vec::new(),
                badge: None,
                signers: Vec::new(),
                remarks: Vec::new(),
                children: Vec::new(),
                omitted: node.children.len().saturating_sub(MAX_CHILDREN),
            };

            let artifact_type = node.artifact_type.as_deref().filter(|_| node.kind == NodeKind::Artifact);
            let platform = node.platform.as_deref().filter(|platform| !platform.starts_with("unknown/"));
            branch.chips = [platform, node.format.map(format_name), artifact_type]
                .into_iter()
                .flatten()
                .map(format::text)
                .collect();
            if let Some(manifest) = self.view.repository.readable_manifest(&node.digest).await? {
                branch.remarks.extend(node.note.as_deref().map(format::text));
                self.add_details(&mut branch, node.kind, &manifest, parent);
            }

            for child in node.children.iter().take(MAX_CHILDREN) {
                branch.children.push(self.branch(child, &node.digest).await?);
            }
            Ok(branch)
        }
        .boxed()
    }

    fn add_details(&self, branch: &mut Branch, kind: NodeKind, manifest: &Manifest, subject: &Digest) {
        match kind {
            NodeKind::Signature | NodeKind::Attestation => {
                if kind == NodeKind::Attestation {
                    branch.chips.extend(
                        davit_trust::predicate_types(manifest).iter().take(MAX_CHILDREN).map(|kind| format::text(kind)),
                    );
                }
                self.add_verdict(branch, kind, manifest, subject);
            }
            NodeKind::Index | NodeKind::Image => {}
            _ => {
                let file = manifest.layers().first().and_then(|layer| layer.annotation(annotation::TITLE));
                branch.remarks.extend(file.map(format::text));
            }
        }
    }

    /// The check knows a signature by its envelope, which is one of the manifest's blobs.
    fn add_verdict(&self, branch: &mut Branch, kind: NodeKind, manifest: &Manifest, subject: &Digest) {
        let is_here = |signed: &Digest, envelope: &Digest| {
            signed == subject
                && (envelope == manifest.digest() || manifest.blobs().any(|blob| blob.digest == *envelope))
        };
        for signer in self.verdict.signers.iter().filter(|signer| is_here(&signer.subject, &signer.signature)) {
            let proof = match &signer.issuer {
                Some(issuer) => format!("issued by {}", format::text(issuer)),
                None => format!("key {}", format::short(&signer.key)),
            };
            branch.signers.push(SignedBy { name: signer_name(signer), proof, time: signer.signed_at.map(When::new) });
        }

        // An attestation is rejected as a signature, which says nothing about it.
        let mut rejections: Vec<String> = (self.verdict.rejected.iter())
            .filter(|rejected| kind == NodeKind::Signature && is_here(&rejected.subject, &rejected.signature))
            .map(|rejected| format::sentence(&rejected.why))
            .collect();
        rejections.dedup();

        let badge = if !branch.signers.is_empty() {
            Badge { label: "Verified", tone: "good", icon: "check" }
        } else if !rejections.is_empty() {
            Badge { label: "Does not count", tone: "bad", icon: "cross" }
        } else {
            Badge { label: "Not verified", tone: "warn", icon: "alert" }
        };
        branch.tone = badge.tone;
        branch.badge = Some(badge);
        branch.remarks.extend(rejections);
    }
}
