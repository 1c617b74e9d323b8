//! Turns the tree into a numbered list of inodes, and counts the blocks that each needs.
//!
//! The order is breadth first with names sorted, so the files of one directory share blocks of the inode table.

use crate::error::{Error, Result};
use crate::format::directory::{Directory, Entry};
use crate::format::extent::{self, Extent};
use crate::format::inode::{FIRST, FileType, MAX_LINKS, ROOT};
use crate::format::xattr::Layout;
use crate::{BLOCK, Content, Node, NodeId, Tree};

/// A link's target lies in the inode if it is shorter than this.
pub const INLINE_LINK_LIMIT: usize = 60;

#[derive(Clone, Copy)]
pub enum InodeSource<'a> {
    Node(&'a Node),
    /// The value of an extended attribute that has an inode of its own.
    XattrValue(&'a [u8]),
}

pub struct InodeInfo<'a> {
    pub source: InodeSource<'a>,
    pub number: u32,
    pub parent: u32,
    pub links: u32,
    /// The blocks of a directory, a long link or a value, which are written with the metadata.
    pub body_blocks: u64,
    pub has_xattr_block: bool,
}

impl<'a> InodeInfo<'a> {
    /// The extents in which a lane wrote the file's data.
    pub fn data(&self) -> &'a [Extent] {
        match self.source {
            InodeSource::Node(Node { content: Content::File(data), .. }) => &data.extents,
            _ => &[],
        }
    }
}

pub struct Inodes<'a> {
    tree: &'a Tree,
    hash_seed: [u32; 4],
    /// The root, then those from [`FIRST`] on. An inode's values follow it directly.
    pub list: Vec<InodeInfo<'a>>,
    /// For each node, its position in the list.
    positions: Vec<Option<usize>>,
}

pub fn file_type(content: &Content) -> FileType {
    match content {
        Content::File(_) => FileType::FILE,
        Content::Directory(_) => FileType::DIRECTORY,
        Content::Symlink(_) => FileType::SYMLINK,
        Content::CharDevice { .. } => FileType::CHAR_DEVICE,
        Content::BlockDevice { .. } => FileType::BLOCK_DEVICE,
        Content::Fifo => FileType::FIFO,
    }
}

/// The number of the inode at this position in the list.
pub fn number_at(position: usize) -> Result<u32> {
    if position == 0 {
        return Ok(ROOT);
    }
    let number = u32::try_from(position - 1).ok().and_then(|offset| offset.checked_add(FIRST));
    number.ok_or(Error::Unrepresentable("so many files"))
}

impl<'a> Inodes<'a> {
    pub fn of(tree: &'a Tree, hash_seed: [u32; 4]) -> Result<Self> {
        let mut inodes = Self { tree, hash_seed, list: Vec::new(), positions: vec![None; tree.nodes.len()] };
        inodes.add_link(Tree::ROOT, ROOT)?;
        let mut next = 0;
        while let Some(&InodeInfo { source, number, .. }) = inodes.list.get(next) {
            if let InodeSource::Node(Node { content: Content::Directory(children), .. }) = source {
                for child in children.values() {
                    inodes.add_link(*child, number)?;
                    inodes.list[next].links += u32::from(tree[*child].is_directory());
                }
                let blocks = inodes.directory(&inodes.list[next])?.map_or(0, |directory| directory.blocks());
                inodes.list[next].body_blocks = blocks as u64;
            }
            next += 1;
        }
        Ok(inodes)
    }

    /// Counts one more name of a node. The first name adds the node to the list.
    fn add_link(&mut self, id: NodeId, parent: u32) -> Result<()> {
        let node = &self.tree[id];
        if let Some(position) = self.positions[id.0] {
            if node.is_directory() {
                return Err(Error::Unrepresentable("a hard link to a directory"));
            }
            self.list[position].links += 1;
            if self.list[position].links > MAX_LINKS {
                return Err(Error::Unrepresentable("more than 65000 hard links to one file"));
            }
            return Ok(());
        }

        node.check()?;
        self.positions[id.0] = Some(self.list.len());
        let xattrs = Layout::of(&node.attributes.xattrs)?;
        let is_long_link = matches!(&node.content, Content::Symlink(target) if target.len() >= INLINE_LINK_LIMIT);
        self.list.push(InodeInfo {
            source: InodeSource::Node(node),
            number: number_at(self.list.len())?,
            parent,
            links: if node.is_directory() { 2 } else { 1 },
            body_blocks: u64::from(is_long_link),
            has_xattr_block: xattrs.needs_block(),
        });
        for value in xattrs.external_values() {
            self.list.push(InodeInfo {
                source: InodeSource::XattrValue(value),
                number: number_at(self.list.len())?,
                parent,
                links: 1,
                body_blocks: value.len().div_ceil(BLOCK) as u64,
                has_xattr_block: false,
            });
        }
        Ok(())
    }

    /// Lays out a directory, or returns `None` for any other inode. Nothing is cached, because the directories
    /// of a large image would take hundreds of megabytes.
    pub fn directory(&self, info: &InodeInfo<'a>) -> Result<Option<Directory<'a>>> {
        let InodeSource::Node(Node { content: Content::Directory(children), .. }) = info.source else {
            return Ok(None);
        };
        let entries = children.iter().filter_map(|(name, id)| {
            Some(Entry {
                name,
                inode: self.list[self.positions[id.0]?].number,
                file_type: file_type(&self.tree[*id].content).in_directory,
            })
        });
        Directory::new(info.number, info.parent, entries, self.hash_seed).map(Some)
    }

    /// The number of inodes, including the reserved ones.
    pub fn count(&self) -> u64 {
        self.list.len() as u64 + u64::from(FIRST) - 2
    }

    /// The blocks that all the inodes need. Data that has to move may need a few more for its extent trees.
    pub fn blocks(&self) -> u64 {
        let blocks = |info: &InodeInfo<'_>| {
            let data: u64 = info.data().iter().map(|extent| extent.count).sum();
            data + info.body_blocks + u64::from(info.has_xattr_block)
        };
        self.list.iter().map(blocks).sum::<u64>() + self.tree_blocks()
    }

    /// The blocks of the extent trees, as if only holes split a file. The real splits in the spool depend on timing.
    fn tree_blocks(&self) -> u64 {
        let runs =
            |data: &[Extent]| data.chunk_by(|before, after| before.logical + before.count == after.logical).count();
        self.list.iter().map(|info| extent::tree_blocks(runs(info.data()))).sum()
    }
}
