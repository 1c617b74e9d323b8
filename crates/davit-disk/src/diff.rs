//! The difference between two states of the flattened tree, as one layer of overlayfs (the kernel's
//! "Overlay Filesystem", under "whiteouts and opaque directories").
//!
//! overlayfs cannot change a lower file's link count or attributes without hiding the file. So a file that gains or
//! loses a name is stored again, whole and under all its names.

use std::collections::BTreeMap;

use davit_base::Result;
use davit_ext4::{Attributes, Content, FileData, Node, NodeId, Time, Tree, Xattr};

use crate::device::ext4_error;

const LOST_AND_FOUND: &[u8] = b"lost+found";

/// What a walk from the root finds.
#[derive(Default)]
pub struct Census {
    /// Every directory, each before those inside it.
    directories: Vec<NodeId>,
    /// The number of names of each node, by its index.
    links: Vec<u32>,
}

impl Census {
    pub fn of(tree: &Tree) -> Self {
        let mut census = Self { directories: vec![Tree::ROOT], links: vec![0; tree.node_count()] };
        let mut next = 0;
        while let Some(&directory) = census.directories.get(next) {
            for (_, child) in children(&tree[directory]) {
                census.links[child.index()] += 1;
                if tree[child].is_directory() {
                    census.directories.push(child);
                }
            }
            next += 1;
        }
        census
    }
}

fn children(node: &Node) -> impl Iterator<Item = (&[u8], NodeId)> {
    node.children().into_iter().flatten().map(|(name, id)| (&**name, *id))
}

fn child(node: &Node, name: &[u8]) -> Option<NodeId> {
    node.children()?.get(name).copied()
}

/// Returns what lies between the tree's checkpoint, whose census is `before`, and the tree now. `file_data` gives a
/// file's data on the new disk; it is called once for each file, in an order that depends on the tree alone.
pub fn since_checkpoint(
    tree: &Tree,
    before: &Census,
    now: &Census,
    file_data: impl FnMut(NodeId, &FileData) -> Result<FileData>,
) -> Result<Tree> {
    let mut writer = DiffWriter {
        tree,
        changed: changed_nodes(tree, before, now),
        output: Tree::default(),
        copies: vec![None; tree.node_count()],
        file_data,
    };
    writer.output[Tree::ROOT].attributes = tree[Tree::ROOT].attributes.clone();
    writer.copies[Tree::ROOT.index()] = Some(Tree::ROOT);
    for directory in &now.directories {
        writer.fill_directory(*directory)?;
    }

    // Without a /lost+found, a flat disk gets an empty one. So must a stack whose image deleted its own.
    let had_one = tree.at_checkpoint(Tree::ROOT).is_some_and(|root| child(root, LOST_AND_FOUND).is_some());
    if had_one && tree.child(Tree::ROOT, LOST_AND_FOUND).is_none() {
        let mut folder = Node::directory(Attributes::plain(0o700, Time::default()));
        make_opaque(&mut folder)?;
        let id = writer.output.add(folder);
        writer.output.link(Tree::ROOT, LOST_AND_FOUND, id).map_err(ext4_error)?;
    }
    Ok(writer.output)
}

/// For each node, by its index, whether the difference must hold it.
fn changed_nodes(tree: &Tree, before: &Census, now: &Census) -> Vec<bool> {
    let mut changed = vec![false; tree.node_count()];
    for &directory in &now.directories {
        let may_have_changed = tree.may_have_changed(directory);
        let old = tree.at_checkpoint(directory);
        for (name, id) in children(&tree[directory]) {
            let has_new_name = may_have_changed && old.and_then(|old| child(old, name)) != Some(id);
            let has_other_links = before.links.get(id.index()) != now.links.get(id.index());
            changed[id.index()] |= has_new_name || has_other_links || differs(tree, id);
        }
    }

    // Each disk has a /lost+found. The image's own must be that one, or a default one would cover it.
    if let Some(id) = tree.child(Tree::ROOT, LOST_AND_FOUND) {
        changed[id.index()] = true;
    }
    for &directory in now.directories.iter().rev() {
        changed[directory.index()] |= children(&tree[directory]).any(|(_, id)| changed[id.index()]);
    }
    changed[Tree::ROOT.index()] = true;
    changed
}

/// Whether a node is new, or has other attributes or children than at the checkpoint.
fn differs(tree: &Tree, id: NodeId) -> bool {
    let is_same = |old: &Node| old.attributes == tree[id].attributes && old.children() == tree[id].children();
    tree.may_have_changed(id) && !tree.at_checkpoint(id).is_some_and(is_same)
}

fn make_opaque(directory: &mut Node) -> Result<()> {
    directory.attributes.xattrs.extend(Xattr::new(b"trusted.overlay.opaque", b"y").map_err(ext4_error)?);
    Ok(())
}

struct DiffWriter<'a, F> {
    tree: &'a Tree,
    changed: Vec<bool>,
    output: Tree,
    /// For each node of `tree`, by its index, its copy in `output`.
    copies: Vec<Option<NodeId>>,
    file_data: F,
}

impl<F: FnMut(NodeId, &FileData) -> Result<FileData>> DiffWriter<'_, F> {
    /// Lists the changed children and the whiteouts in a directory's copy, if it has one.
    fn fill_directory(&mut self, directory: NodeId) -> Result<()> {
        let Some(parent) = self.copies[directory.index()] else { return Ok(()) };
        let tree = self.tree;
        let old = tree.at_checkpoint(directory);

        for (name, id) in children(&tree[directory]) {
            if !self.changed[id.index()] {
                continue;
            }
            let copy = self.copy(id)?;
            let replaces_another = old.and_then(|old| child(old, name)).is_some_and(|old| old != id);
            if replaces_another && tree[id].is_directory() {
                make_opaque(&mut self.output[copy])?;
            }
            self.output.link(parent, name, copy).map_err(ext4_error)?;
        }

        let Some(old) = old else { return Ok(()) };
        for (name, _) in children(old).filter(|(name, _)| tree.child(directory, name).is_none()) {
            let content = Content::CharDevice { major: 0, minor: 0 };
            let whiteout = self.output.add(Node { attributes: Attributes::default(), content });
            self.output.link(parent, name, whiteout).map_err(ext4_error)?;
        }
        Ok(())
    }

    /// The node's copy, which is made at the first call. A directory's copy starts empty.
    fn copy(&mut self, id: NodeId) -> Result<NodeId> {
        if let Some(copy) = self.copies[id.index()] {
            return Ok(copy);
        }
        let node = &self.tree[id];
        let content = match &node.content {
            Content::Directory(_) => Content::Directory(BTreeMap::new()),
            Content::File(data) => Content::File((self.file_data)(id, data)?),
            other => other.clone(),
        };
        let copy = self.output.add(Node { attributes: node.attributes.clone(), content });
        self.copies[id.index()] = Some(copy);
        Ok(copy)
    }
}
