//! Turns the tree into a numbered list of inodes, and counts the blocks that each needs.
//!
//! The order is breadth first with names sorted, so the files of one directory share blocks of the inode table.

use crate::error::{Error, Result};
use crate::format::directory::{Directory, Entry};
use crate::format::extent::{self, Extent};
use crate::format::inode::{FIRST, MAX_LINKS, ROOT, kind};
use crate::format::xattr::Layout;
use crate::{BLOCK, Content, Node, NodeId, Tree};

/// A link's target lies in the inode if it is shorter than this.
pub const SHORT_LINK: usize = 60;

#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Node(&'a Node),
    /// The value of an extended attribute that has an inode of its own.
    Value(&'a [u8]),
}

pub struct Listed<'a> {
    pub subject: Subject<'a>,
    pub number: u32,
    pub parent: u32,
    pub links: u32,
    /// The blocks of a directory, a long link or a value, which are written with the metadata.
    pub body_blocks: u64,
    pub has_xattr_block: bool,
}

impl<'a> Listed<'a> {
    /// Where a lane put its data.
    pub fn data(&self) -> &'a [Extent] {
        match self.subject {
            Subject::Node(Node { content: Content::File(data), .. }) => &data.extents,
            _ => &[],
        }
    }
}

pub struct Inodes<'a> {
    tree: &'a Tree,
    hash_seed: [u32; 4],
    /// The root, then those from [`FIRST`] on. An inode's values follow it directly.
    pub list: Vec<Listed<'a>>,
    /// For each node, its place in the list.
    places: Vec<Option<usize>>,
}

pub fn kind_of(content: &Content) -> (u16, u8) {
    match content {
        Content::File(_) => kind::FILE,
        Content::Directory(_) => kind::DIRECTORY,
        Content::Symlink(_) => kind::SYMLINK,
        Content::CharDevice { .. } => kind::CHAR_DEVICE,
        Content::BlockDevice { .. } => kind::BLOCK_DEVICE,
        Content::Fifo => kind::FIFO,
    }
}

/// The number of the inode at this place in the list.
pub fn number_at(place: usize) -> Result<u32> {
    let number = if place == 0 { Some(ROOT) } else { u32::try_from(place - 1).ok().and_then(|n| n.checked_add(FIRST)) };
    number.ok_or(Error::Unrepresentable("so many files"))
}

impl<'a> Inodes<'a> {
    pub fn of(tree: &'a Tree, hash_seed: [u32; 4]) -> Result<Self> {
        let mut inodes = Self { tree, hash_seed, list: Vec::new(), places: vec![None; tree.nodes.len()] };
        inodes.name(Tree::ROOT, ROOT)?;
        let mut next = 0;
        while let Some(&Listed { subject, number, .. }) = inodes.list.get(next) {
            if let Subject::Node(Node { content: Content::Directory(children), .. }) = subject {
                for child in children.values() {
                    inodes.name(*child, number)?;
                    inodes.list[next].links += u32::from(tree[*child].is_directory());
                }
                let blocks = inodes.directory(&inodes.list[next])?.map_or(0, |directory| directory.blocks());
                inodes.list[next].body_blocks = blocks as u64;
            }
            next += 1;
        }
        Ok(inodes)
    }

    /// Counts one more name of a node, and lists the node at its first.
    fn name(&mut self, id: NodeId, parent: u32) -> Result<()> {
        let node = &self.tree[id];
        if let Some(place) = self.places[id.0] {
            self.list[place].links += 1;
            return match self.list[place].links {
                _ if node.is_directory() => Err(Error::Unrepresentable("a hard link to a directory")),
                0..=MAX_LINKS => Ok(()),
                _ => Err(Error::Unrepresentable("more than 65000 hard links to one file")),
            };
        }
        node.check()?;
        self.places[id.0] = Some(self.list.len());
        let xattrs = Layout::of(&node.attributes.xattrs)?;
        let long_link = matches!(&node.content, Content::Symlink(target) if target.len() >= SHORT_LINK);
        let own = (Subject::Node(node), 1 + u32::from(node.is_directory()), long_link.into(), xattrs.needs_block());
        let values =
            xattrs.values_apart().map(|value| (Subject::Value(value), 1, value.len().div_ceil(BLOCK) as u64, false));
        for (subject, links, body_blocks, has_xattr_block) in std::iter::once(own).chain(values) {
            let number = number_at(self.list.len())?;
            self.list.push(Listed { subject, number, parent, links, body_blocks, has_xattr_block });
        }
        Ok(())
    }

    /// Made afresh at each call: kept, the directories of a large image would take hundreds of megabytes.
    pub fn directory(&self, listed: &Listed<'a>) -> Result<Option<Directory<'a>>> {
        let Subject::Node(Node { content: Content::Directory(children), .. }) = listed.subject else { return Ok(None) };
        let entries = children.iter().filter_map(|(name, id)| {
            Some(Entry {
                name,
                inode: self.list[self.places[id.0]?].number,
                file_type: kind_of(&self.tree[*id].content).1,
            })
        });
        Directory::new(listed.number, listed.parent, entries, self.hash_seed).map(Some)
    }

    /// With the reserved ones.
    pub fn count(&self) -> u64 {
        self.list.len() as u64 + u64::from(FIRST) - 2
    }

    /// All their blocks. Data that has to move may need a few more for its extent trees.
    pub fn blocks(&self) -> u64 {
        let blocks = |listed: &Listed<'_>| {
            let data: u64 = listed.data().iter().map(|extent| extent.count).sum();
            data + listed.body_blocks + u64::from(listed.has_xattr_block)
        };
        self.list.iter().map(blocks).sum::<u64>() + self.tree_blocks()
    }

    /// Counted as if each file lay in one piece but for its holes: the seams in the spool depend on timing.
    fn tree_blocks(&self) -> u64 {
        let pieces =
            |data: &[Extent]| data.chunk_by(|before, after| before.logical + before.count == after.logical).count();
        self.list.iter().map(|listed| extent::tree_blocks(pieces(listed.data()))).sum()
    }
}
