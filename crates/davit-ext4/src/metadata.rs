//! Writes what the plan placed around the data: inodes with their directories and extent trees, groups, superblocks.

use std::borrow::Cow;

use crate::device::Batch;
use crate::error::Result;
use crate::format::extent::{self, Extent};
use crate::format::group::{Group, bitmap};
use crate::format::inode::{self, INODE, Inode, flag, kind};
use crate::format::superblock::{self, Superblock};
use crate::format::{Checksum, Fields, xattr};
use crate::geometry::GROUP;
use crate::inodes::{Inodes, Listed, SHORT_LINK, Subject, kind_of, number_at};
use crate::plan::{Placed, Plan};
use crate::ranges::length;
use crate::{Attributes, BLOCK, BLOCK_BYTES, Content, Time, index};

pub struct Metadata<'a> {
    pub inodes: &'a Inodes<'a>,
    pub plan: &'a Plan<'a>,
    pub seed: Checksum,
    pub blocks: Batch<'a>,
}

impl Metadata<'_> {
    /// Returns the journal's extent tree, if there is a journal.
    pub fn write_inodes(&mut self, mut tables: Batch<'_>, uuid: [u8; 16]) -> Result<Option<[u8; 60]>> {
        let (inodes, plan) = (self.inodes, self.plan);
        let mut table = vec![0; (inode::FIRST as usize - 1) * INODE];
        let slot = |number: u32| (number as usize - 1) * INODE;
        let journal = self.write_journal(uuid)?;
        if let Some((_, inode)) = &journal {
            table.put(slot(inode::JOURNAL), inode);
        }
        let per_group = index(plan.geometry.inodes_per_group) * INODE / BLOCK;
        let mut places = plan.geometry.tables.iter().flat_map(|start| (*start..).take(per_group));
        for (i, (listed, placed)) in inodes.list.iter().zip(&plan.placed).enumerate() {
            let inode = self.write_inode(listed, placed, number_at(i + 1)?)?;
            if listed.number == inode::ROOT {
                table.put(slot(inode::ROOT), &inode);
            } else {
                table.extend(inode);
            }
            if (table.len() == BLOCK || i + 1 == inodes.list.len())
                && let Some(place) = places.next()
            {
                tables.write(place, &table)?;
                table.clear();
            }
        }
        tables.flush()?;
        Ok(journal.map(|(map, _)| map))
    }

    fn write_journal(&mut self, uuid: [u8; 16]) -> Result<Option<([u8; 60], [u8; INODE])>> {
        let journal = &self.plan.geometry.journal;
        if journal.is_empty() {
            return Ok(None);
        }
        let (blocks, seed) = (length(journal), self.seed.for_inode(inode::JOURNAL));
        self.blocks.write(journal.start, &superblock::journal(blocks, uuid))?;
        let (map, _) = extent::encode(&[Extent { logical: 0, start: journal.start, count: blocks }], &[], seed);
        let inode = Inode {
            type_bits: kind::FILE.0,
            attributes: &Attributes::plain(0o600, Time::default()),
            links: 1,
            size: blocks * BLOCK_BYTES,
            blocks,
            flags: flag::EXTENTS,
            map,
            xattr_block: 0,
            inline_xattrs: &[],
        };
        Ok(Some((map, inode.encode(seed))))
    }

    /// Writes the blocks that belong to an inode but for a file's data, and returns the inode.
    fn write_inode(&mut self, listed: &Listed<'_>, placed: &Placed<'_>, next_number: u32) -> Result<[u8; INODE]> {
        let seed = self.seed.for_inode(listed.number);
        let (map, tree) = extent::encode(&placed.extents, &placed.tree, seed);
        let attributes = match listed.subject {
            Subject::Node(node) => Cow::Borrowed(&node.attributes),
            // A value's inode keeps the value's checksum in place of its access time.
            Subject::Value(value) => Cow::Owned(Attributes {
                atime: Time { seconds: self.seed.over(value).0.cast_signed().into(), nanos: 0 },
                ..Attributes::plain(0o600, Time::default())
            }),
        };
        let xattrs = xattr::Layout::of(&attributes.xattrs)?;
        let values: usize = xattrs.values_apart().map(|value| value.len().div_ceil(BLOCK)).sum();
        let own: u64 = placed.extents.iter().map(|extent| extent.count).sum();
        let mut inode = Inode {
            type_bits: kind::FILE.0,
            attributes: &attributes,
            links: listed.links,
            size: 0,
            blocks: own + (placed.tree.len() + values) as u64 + u64::from(listed.has_xattr_block),
            flags: flag::EXTENTS,
            map,
            xattr_block: placed.xattr_block,
            inline_xattrs: &xattrs.encode_inline(),
        };
        let body = self.describe(listed, &mut inode)?;
        for (bytes, place) in body.chunks(BLOCK).zip(placed.extents.iter().flat_map(Extent::blocks)) {
            self.blocks.write(place, bytes)?;
        }
        if listed.has_xattr_block {
            self.blocks.write(placed.xattr_block, &xattrs.encode_block(placed.xattr_block, next_number, self.seed))?;
        }
        for (bytes, place) in tree.chunks(BLOCK).zip(&placed.tree) {
            self.blocks.write(*place, bytes)?;
        }
        Ok(inode.encode(seed))
    }

    /// Fills in what depends on the inode's type, and returns the bytes of its body.
    fn describe<'b>(&self, listed: &Listed<'b>, inode: &mut Inode<'_>) -> Result<Cow<'b, [u8]>> {
        let mut body = Cow::default();
        match listed.subject {
            Subject::Value(value) => (body, inode.flags) = (value.into(), inode.flags | flag::XATTR_VALUE),
            Subject::Node(node) => {
                inode.type_bits = kind_of(&node.content).0;
                match &node.content {
                    Content::File(data) => inode.size = data.size,
                    Content::Symlink(target) if target.len() >= SHORT_LINK => body = Cow::Borrowed(&**target),
                    Content::Symlink(target) => {
                        (inode.flags, inode.size, inode.map) = (0, target.len() as u64, [0; 60]);
                        inode.map.put(0, target);
                    }
                    Content::CharDevice { major, minor } | Content::BlockDevice { major, minor } => {
                        (inode.flags, inode.map) = (0, inode::device_map(*major, *minor));
                    }
                    Content::Fifo => (inode.flags, inode.map) = (0, [0; 60]),
                    Content::Directory(_) => {}
                }
            }
        }
        if let Some(directory) = self.inodes.directory(listed)? {
            inode.flags |= if directory.is_indexed() { flag::INDEXED } else { 0 };
            body = directory.encode(self.seed.for_inode(listed.number)).into();
        }
        inode.size += body.len() as u64;
        Ok(body)
    }

    pub fn write_groups(mut self, superblock: &Superblock<'_>) -> Result<()> {
        let (geometry, per_group) = (&self.plan.geometry, self.plan.geometry.inodes_per_group);
        let directories = self
            .inodes
            .list
            .iter()
            .filter(|listed| matches!(listed.subject, Subject::Node(node) if node.is_directory()));
        let mut directories = directories.map(|listed| u64::from(listed.number - 1) / per_group).peekable();
        let mut descriptors = Vec::new();
        for (number, (&bitmaps_at, &table_at)) in (0..).zip(geometry.bitmaps.iter().zip(&geometry.tables)) {
            let blocks = geometry.group(number);
            let used = || self.plan.used.within(blocks.clone());
            let only_head = used().all(|range| geometry.heads.contains(&range));
            let block_bitmap = (!only_head || number == 0 || number + 1 == geometry.groups).then(|| {
                bitmap(used().map(|range| range.start - blocks.start..range.end - blocks.start), length(&blocks))
            });
            let inodes = self.inodes.count().saturating_sub(number * per_group).min(per_group);
            let inode_bitmap = (inodes > 0).then(|| bitmap(std::iter::once(0..inodes), per_group));
            let group = Group {
                number,
                bitmaps_at,
                table_at,
                block_bitmap: block_bitmap.as_deref(),
                inode_bitmap: inode_bitmap.as_ref().map(|bitmap| &bitmap[..index(per_group / 8)]),
                free_blocks: length(&blocks) - used().map(|range| length(&range)).sum::<u64>(),
                free_inodes: per_group - inodes,
                directories: std::iter::from_fn(|| directories.next_if_eq(&number)).count() as u64,
            };
            descriptors.extend(group.encode(self.seed));
            for (place, bitmap) in (bitmaps_at..).zip([block_bitmap, inode_bitmap]) {
                bitmap.map_or(Ok(()), |bitmap| self.blocks.write(place, &bitmap))?;
            }
        }
        for head in &geometry.heads {
            // The first superblock leaves room for a boot sector before it.
            let gap = if head.start == 0 { &[0; 1024][..] } else { &[] };
            self.blocks.write(head.start, &[gap, &superblock.encode(head.start / GROUP)].concat())?;
            self.blocks.write(head.start + 1, &descriptors)?;
        }
        Ok(self.blocks.flush()?)
    }
}
