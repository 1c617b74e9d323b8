//! The files of an image. A node that the root does not reach is left out, with its data.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};

use crate::error::{Error, Result};
use crate::format::extent::Extent;
pub use crate::format::xattr::Xattr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// Since 1970. ext4 holds the years 1901 to 2446; a time beyond them becomes the nearest one.
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Attributes {
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// Of two with one name, the later one counts.
    pub xattrs: Vec<Xattr>,
}

impl Attributes {
    /// Owned by root, with every time at `time`.
    pub fn plain(mode: u16, time: Time) -> Self {
        Self { mode, atime: time, mtime: time, ctime: time, ..Self::default() }
    }
}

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

    /// Whether ext4 can hold it.
    pub fn check(&self) -> Result<()> {
        let xattrs = crate::format::xattr::Layout::of(&self.attributes.xattrs)?;
        let fault = match &self.content {
            // Older kernels would take the blocks charged for the value as a sign that the target lies in one.
            Content::Symlink(_) if xattrs.values_apart().next().is_some() => "a link with attributes beyond 4 KiB",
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
        Err(Error::Unrepresentable(fault))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(pub(crate) usize);

#[derive(Debug)]
pub struct Tree {
    pub(crate) nodes: Vec<Node>,
}

/// An empty root.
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
        let (mut found, mut pending) = (BTreeSet::new(), vec![Self::ROOT]);
        while let Some(id) = pending.pop() {
            if let (true, Content::Directory(children)) = (found.insert(id), &self[id].content) {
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

    /// Removes one name from a directory, or all of them.
    pub fn unlink(&mut self, directory: NodeId, name: Option<&[u8]>) {
        if let Content::Directory(children) = &mut self[directory].content {
            match name {
                Some(name) => drop(children.remove(name)),
                None => children.clear(),
            }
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
