//! The files of an image. A node that the root does not reach is left out, with its data.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};

use crate::error::{Error, Result};
use crate::format::extent::Extent;
use crate::{Attributes, Time};

/// Where a [`crate::FileWriter`] put a file's bytes.
#[derive(Clone, Debug, Default)]
pub struct FileData {
    pub(crate) size: u64,
    pub(crate) extents: Box<[Extent]>,
}

#[derive(Clone, Debug)]
pub enum Content {
    File(FileData),
    /// A node that is not a directory may be listed under several names: those are hard links.
    Directory(BTreeMap<Box<[u8]>, NodeId>),
    Symlink(Box<[u8]>),
    CharDevice {
        major: u32,
        minor: u32,
    },
    BlockDevice {
        major: u32,
        minor: u32,
    },
    Fifo,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub attributes: Attributes,
    pub content: Content,
}

impl Node {
    pub fn directory(attributes: Attributes) -> Self {
        Self { attributes, content: Content::Directory(BTreeMap::new()) }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.content, Content::Directory(_))
    }

    /// Fails if ext4 cannot represent this node.
    pub fn check(&self) -> Result<()> {
        let xattrs = crate::format::xattr::Layout::of(&self.attributes.xattrs)?;
        let problem = match &self.content {
            // Older kernels would take the blocks charged for the value as a sign that the target lies in one.
            Content::Symlink(_) if xattrs.external_values().next().is_some() => "a link with attributes beyond 4 KiB",
            Content::Symlink(target) if target.is_empty() || target.len() >= crate::BLOCK => {
                "a link target that is empty or longer than 4095 bytes"
            }
            Content::CharDevice { major, minor } | Content::BlockDevice { major, minor }
                if *major >= 1 << 12 || *minor >= 1 << 20 =>
            {
                "a device number above 4095:1048575"
            }
            _ => return Ok(()),
        };
        Err(Error::Unrepresentable(problem))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(pub(crate) usize);

#[derive(Debug)]
pub struct Tree {
    pub(crate) nodes: Vec<Node>,
}

/// A tree with an empty root directory.
impl Default for Tree {
    fn default() -> Self {
        Self { nodes: vec![Node::directory(Attributes::plain(0o755, Time::default()))] }
    }
}

impl Tree {
    pub const ROOT: NodeId = NodeId(0);

    /// Adds a node with no name yet.
    pub fn add(&mut self, node: Node) -> NodeId {
        self.nodes.push(node);
        NodeId(self.nodes.len() - 1)
    }

    pub fn child(&self, directory: NodeId, name: &[u8]) -> Option<NodeId> {
        match &self[directory].content {
            Content::Directory(children) => children.get(name).copied(),
            _ => None,
        }
    }

    /// The nodes that will be in the image.
    pub fn reachable(&self) -> BTreeSet<NodeId> {
        let mut found = BTreeSet::new();
        let mut pending = vec![Self::ROOT];
        while let Some(id) = pending.pop() {
            if found.insert(id)
                && let Content::Directory(children) = &self[id].content
            {
                pending.extend(children.values());
            }
        }
        found
    }

    /// Lists `node` in `directory`, in place of what had the name. A directory must have one name only.
    pub fn link(&mut self, directory: NodeId, name: &[u8], node: NodeId) -> Result<()> {
        if matches!(name, b"" | b"." | b"..") || name.len() > 255 || name.contains(&0) || name.contains(&b'/') {
            return Err(Error::Unrepresentable("a name that is longer than 255 bytes, or is no name"));
        }
        match &mut self[directory].content {
            Content::Directory(children) => children.insert(name.into(), node),
            _ => return Err(Error::Unrepresentable("a file inside a file")),
        };
        Ok(())
    }

    /// Removes one name from a directory.
    pub fn unlink(&mut self, directory: NodeId, name: &[u8]) {
        if let Content::Directory(children) = &mut self[directory].content {
            children.remove(name);
        }
    }

    /// Removes every name from a directory.
    pub fn clear(&mut self, directory: NodeId) {
        if let Content::Directory(children) = &mut self[directory].content {
            children.clear();
        }
    }
}

impl Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }
}

impl IndexMut<NodeId> for Tree {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.0]
    }
}
