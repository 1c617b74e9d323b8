//! Which manifests of a repository are garbage. No I/O.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use davit_oci::media::annotation::SIDECAR_SUBJECT;
use davit_oci::{Descriptor, Digest, Manifest};
use davit_publish::sidecar::Sidecar;

use crate::signatures;

#[derive(Default)]
pub struct Node {
    pub children: Vec<Digest>,
    pub blobs: Vec<Digest>,
    /// What the manifest is attached to, and lives as long as: a signature's image.
    pub subjects: Vec<Digest>,
    pub tags: Vec<String>,
    /// The manifest is within the grace period, or has an ordinary tag.
    pub pinned: bool,
    /// Retention has removed a tag that led to the manifest, so it goes once nothing else needs it.
    pub released: bool,
    /// When the manifest's link was written.
    pub stored: Option<SystemTime>,
    pub is_sidecar: bool,
    /// The image that a sidecar's annotation names.
    pub sidecar_of: Option<Digest>,
}

#[derive(Default)]
pub struct Graph {
    pub nodes: HashMap<Digest, Node>,
    /// Manifests that were here once. A subject that is merely absent may live in another registry.
    pub deleted: HashSet<Digest>,
    pub delete_untagged: bool,
}

impl Node {
    pub fn of(manifest: &Manifest) -> Self {
        let digests = |listed: &mut dyn Iterator<Item = &Descriptor>| listed.map(|one| one.digest.clone()).collect();
        // An index with a config is attached to what it lists, as a Notary v2 signature is.
        let signed = if manifest.config().is_some() { manifest.manifests() } else { &[] };
        let is_sidecar = Sidecar::of(manifest).is_some();
        Self {
            is_sidecar,
            sidecar_of: manifest
                .annotation(SIDECAR_SUBJECT)
                .filter(|_| is_sidecar)
                .and_then(|digest| digest.parse().ok()),
            children: digests(&mut manifest.manifests().iter()),
            blobs: digests(&mut manifest.all_blobs()),
            subjects: digests(&mut signed.iter().chain(manifest.subject())),
            ..Self::default()
        }
    }
}

impl Graph {
    /// Notes that `tag` names `digest`.
    pub fn add_tag(&mut self, tag: &str, digest: &Digest) {
        let subject = self.subject_of_tag(tag, digest);
        let Some(node) = self.nodes.get_mut(digest) else { return };
        node.tags.push(tag.to_owned());
        match subject {
            Some(subject) => node.subjects.push(subject),
            None => node.pinned = true,
        }
    }

    /// Notes that `tag` once named `digest`. An earlier version of a signature tag lives as long as its subject.
    pub fn add_former_tag(&mut self, tag: &str, digest: &Digest) {
        if let Some(subject) = self.subject_of_tag(tag, digest)
            && let Some(node) = self.nodes.get_mut(digest)
        {
            node.subjects.push(subject);
        }
    }

    /// The manifest to which `tag` attaches `digest`. `None` for an ordinary tag.
    pub fn subject_of_tag(&self, tag: &str, digest: &Digest) -> Option<Digest> {
        let node = self.nodes.get(digest)?;
        let is_attached = |child| self.nodes.get(child).is_none_or(|child| !child.subjects.is_empty());
        // People also tag images `sha256-<hex>`. Such a tag is a list of referrers only if it names a list of those.
        let lists_referrers = node.blobs.is_empty() && node.children.iter().all(is_attached);
        signatures::subject_of_tag(tag).filter(|_| tag.contains('.') || lists_referrers)
    }

    /// Marks a manifest, and all that it contains, as released by retention.
    pub fn release(&mut self, digest: &Digest) {
        let mut seen = HashSet::new();
        let mut pending = vec![digest.clone()];
        while let Some(digest) = pending.pop() {
            if let Some(node) = self.nodes.get_mut(&digest)
                && seen.insert(digest)
            {
                node.released = true;
                pending.extend(node.children.iter().filter(|child| !node.subjects.contains(child)).cloned());
            }
        }
    }

    fn is_root(&self, node: &Node) -> bool {
        let elsewhere = |subject| !self.nodes.contains_key(subject) && !self.deleted.contains(subject);
        let stands_alone = node.subjects.is_empty() || node.subjects.iter().any(elsewhere);
        let may_go_untagged = self.delete_untagged || node.released;
        node.pinned || (stands_alone && !(may_go_untagged && node.tags.is_empty()))
    }

    fn garbage(&self, claimed: &HashSet<Digest>) -> HashMap<&Digest, &Node> {
        let mut attached: HashMap<&Digest, Vec<&Digest>> = HashMap::new();
        for (digest, node) in &self.nodes {
            for subject in &node.subjects {
                attached.entry(subject).or_default().push(digest);
            }
        }

        let mut garbage: HashMap<_, _> = self.nodes.iter().collect();
        let roots = self.nodes.iter().filter(|(digest, node)| claimed.contains(digest) || self.is_root(node));
        let mut reached: Vec<&Digest> = roots.map(|(digest, _)| digest).collect();
        // A deleted image that is being pushed again is no node yet, and its pusher may rely on its signatures.
        reached.extend(claimed.iter().filter_map(|digest| attached.get(digest)).flatten().copied());
        while let Some(digest) = reached.pop() {
            if let Some(node) = garbage.remove(digest) {
                reached.extend(node.children.iter().chain(attached.get(digest).into_iter().flatten().copied()));
            }
        }
        garbage
    }

    /// The garbage that can go first. An index goes before what it lists, and an image before its signatures, so that
    /// whatever a writer claims in the middle of a collection is still whole.
    pub fn next_garbage(&self, claimed: &HashSet<Digest>) -> HashSet<Digest> {
        let garbage = self.garbage(claimed);
        let listed: HashSet<&Digest> =
            garbage.values().flat_map(|node| node.children.iter().filter(|c| !node.subjects.contains(c))).collect();
        let is_first = |digest: &Digest, node: &Node| {
            !listed.contains(digest) && !node.subjects.iter().any(|subject| garbage.contains_key(subject))
        };
        let first = garbage.iter().filter(|(digest, node)| is_first(digest, node));
        let first: HashSet<Digest> = first.map(|(digest, _)| (*digest).clone()).collect();
        // Tags can tie manifests into a circle, which has no first.
        if first.is_empty() { garbage.into_keys().cloned().collect() } else { first }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(name: &str) -> Digest {
        Digest::of(name.as_bytes())
    }

    /// Each node is a name, its children and its subjects.
    fn graph(nodes: &[(&str, &[&str], &[&str])]) -> Graph {
        let all = |names: &[&str]| names.iter().map(|name| named(name)).collect();
        let node = |children, subjects| Node { children: all(children), subjects: all(subjects), ..Node::default() };
        let nodes = nodes.iter().map(|(name, children, subjects)| (named(name), node(children, subjects))).collect();
        Graph { nodes, delete_untagged: true, ..Graph::default() }
    }

    #[test]
    fn parents_and_subjects_go_first_and_a_claim_saves_what_hangs_on_it() {
        let mut graph = graph(&[("index", &["image"], &[]), ("image", &[], &[]), ("nv2", &["image"], &["image"])]);
        assert!(graph.next_garbage(&[named("index")].into()).is_empty());
        for expected in ["index", "image", "nv2"] {
            assert_eq!(graph.next_garbage(&HashSet::new()), [named(expected)].into());
            graph.nodes.remove(&named(expected));
            graph.deleted.insert(named(expected));
        }
    }

    #[test]
    fn a_signature_tag_is_an_orphan_only_if_its_subject_was_deleted_here() {
        let mut graph = graph(&[("signature", &[], &[]), ("index", &["image"], &[]), ("image", &[], &[])]);
        graph.add_tag(&format!("{}.sig", named("far").fallback_tag()), &named("signature"));
        graph.add_tag(&named("far").fallback_tag(), &named("index"));
        assert!(graph.next_garbage(&HashSet::new()).is_empty());
        graph.deleted.insert(named("far"));
        assert_eq!(graph.next_garbage(&HashSet::new()), [named("signature")].into());
        assert!(graph.next_garbage(&[named("far")].into()).is_empty(), "it is being pushed again");
    }
}
