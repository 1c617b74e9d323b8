//! The files of an image. A node that the root does not reach is left out, with its data.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut, Range};

use crate::error::{Error, Result};
use crate::format::extent::Extent;
use crate::ranges::length;
use crate::{Attributes, Time};

/// Where a [`crate::FileWriter`] put a file's bytes.
#[derive(Clone, Debug, Default)]
pub struct FileData {
    pub(crate) size: u64,
    /// The lane's number for the file's first stored block. The others follow it.
    pub(crate) lane_start: u64,
    pub(crate) extents: Box<[Extent]>,
}

impl FileData {
    /// A file that is known only by its place in a lane. `runs` are its blocks that are not holes, in rising order.
    /// Before it goes into an image, it needs [`crate::LaneBlocks::place`].
    pub fn unplaced(size: u64, lane_start: u64, runs: &[Range<u64>]) -> Self {
        let extents = runs.iter().map(|run| Extent { logical: run.start, start: 0, count: length(run) });
        Self { size, lane_start, extents: extents.collect() }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// The file's runs of stored blocks, as extents that start at blocks of its lane. These are the same in any image.
    pub fn in_lane(&self) -> impl Iterator<Item = Extent> + '_ {
        let mut start = self.lane_start;
        let runs = self.extents.chunk_by(|before, after| before.logical_blocks().end == after.logical);
        runs.map(move |parts| {
            let run = Extent { logical: parts[0].logical, start, count: parts.iter().map(|part| part.count).sum() };
            start += run.count;
            run
        })
    }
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

    /// `None` for anything but a directory.
    pub fn children(&self) -> Option<&BTreeMap<Box<[u8]>, NodeId>> {
        match &self.content {
            Content::Directory(children) => Some(children),
            _ => None,
        }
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

impl NodeId {
    /// Nodes are numbered from 0, in the order in which they were added.
    pub fn index(self) -> usize {
        self.0
    }
}

#[derive(Debug)]
pub struct Tree {
    pub(crate) nodes: Vec<Node>,
    /// How many nodes there were at the last checkpoint.
    checkpoint_len: usize,
    /// The nodes that were changed since, as they were then.
    originals: BTreeMap<NodeId, Node>,
}

/// A tree with an empty root directory.
impl Default for Tree {
    fn default() -> Self {
        Self {
            nodes: vec![Node::directory(Attributes::plain(0o755, Time::default()))],
            checkpoint_len: 0,
            originals: BTreeMap::new(),
        }
    }
}

impl Tree {
    pub const ROOT: NodeId = NodeId(0);

    /// Adds a node with no name yet.
    pub fn add(&mut self, node: Node) -> NodeId {
        self.nodes.push(node);
        NodeId(self.nodes.len() - 1)
    }

    /// The number of nodes that were ever added.
    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// Remembers the tree as it is now. This copies nothing until a node changes.
    pub fn checkpoint(&mut self) {
        self.checkpoint_len = self.nodes.len();
        self.originals.clear();
    }

    /// The node as it was at the last checkpoint, or `None` if it is newer.
    pub fn at_checkpoint(&self, id: NodeId) -> Option<&Node> {
        (id.0 < self.checkpoint_len).then(|| self.originals.get(&id).unwrap_or(&self[id]))
    }

    /// False only if the node is exactly as it was at the last checkpoint.
    pub fn may_have_changed(&self, id: NodeId) -> bool {
        id.0 >= self.checkpoint_len || self.originals.contains_key(&id)
    }

    pub fn child(&self, directory: NodeId, name: &[u8]) -> Option<NodeId> {
        self[directory].children()?.get(name).copied()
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
        if id.0 < self.checkpoint_len {
            self.originals.entry(id).or_insert_with(|| self.nodes[id.0].clone());
        }
        &mut self.nodes[id.0]
    }
}
