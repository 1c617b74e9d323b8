//! Writes what the plan placed around the data: inodes with their directories and extent trees, groups, superblocks.

use std::borrow::Cow;

use crate::device::Batch;
use crate::error::Result;
use crate::format::extent::{self, Extent};
use crate::format::group::{Group, bitmap};
use crate::format::inode::{self, FileType, Inode, flag};
use crate::format::superblock::{self, Superblock};
use crate::format::{Checksum, Fields, xattr};
use crate::geometry::GROUP_BLOCKS;
use crate::inodes::{INLINE_LINK_LIMIT, InodeInfo, InodeSource, Inodes, file_type, number_at};
use crate::plan::{Placement, Plan};
use crate::ranges::length;
use crate::{Attributes, BLOCK, BLOCK_BYTES, Content, INODE_SIZE, Time, index};

pub struct MetadataWriter<'a> {
    pub inodes: &'a Inodes<'a>,
    pub plan: &'a Plan<'a>,
    pub seed: Checksum,
    pub blocks: Batch<'a>,
}

struct JournalInode {
    /// The root of the journal's extent tree.
    map: [u8; 60],
    bytes: [u8; INODE_SIZE],
}

impl MetadataWriter<'_> {
    /// Returns the journal's extent tree, if there is a journal.
    pub fn write_inodes(&mut self, mut tables: Batch<'_>, uuid: [u8; 16]) -> Result<Option<[u8; 60]>> {
        let Self { inodes, plan, .. } = *self;
        let mut table = vec![0; (inode::FIRST as usize - 1) * INODE_SIZE];
        let slot = |number: u32| (number as usize - 1) * INODE_SIZE;
        let journal = self.write_journal(uuid)?;
        if let Some(journal) = &journal {
            table.put(slot(inode::JOURNAL), &journal.bytes);
        }

        let per_group = index(plan.geometry.inodes_per_group) * INODE_SIZE / BLOCK;
        let mut table_blocks = plan.geometry.tables.iter().flat_map(|start| (*start..).take(per_group));
        for (i, (info, placement)) in inodes.list.iter().zip(&plan.placements).enumerate() {
            let inode = self.write_inode(info, placement, number_at(i + 1)?)?;
            if info.number == inode::ROOT {
                table.put(slot(inode::ROOT), &inode);
            } else {
                table.extend(inode);
            }
            if (table.len() == BLOCK || i + 1 == inodes.list.len())
                && let Some(block) = table_blocks.next()
            {
                tables.write(block, &table)?;
                table.clear();
            }
        }
        tables.flush()?;
        Ok(journal.map(|journal| journal.map))
    }

    fn write_journal(&mut self, uuid: [u8; 16]) -> Result<Option<JournalInode>> {
        let journal = &self.plan.geometry.journal;
        if journal.is_empty() {
            return Ok(None);
        }
        let blocks = length(journal);
        let seed = self.seed.for_inode(inode::JOURNAL);
        self.blocks.write(journal.start, &superblock::journal(blocks, uuid))?;
        let (map, _) = extent::encode(&[Extent { logical: 0, start: journal.start, count: blocks }], &[], seed);
        let inode = Inode {
            type_bits: FileType::FILE.mode_bits,
            attributes: &Attributes::plain(0o600, Time::default()),
            links: 1,
            size: blocks * BLOCK_BYTES,
            blocks,
            flags: flag::EXTENTS,
            map,
            xattr_block: 0,
            inline_xattrs: &[],
        };
        Ok(Some(JournalInode { map, bytes: inode.encode(seed) }))
    }

    /// Writes the blocks that belong to an inode except a file's data, and returns the inode.
    fn write_inode(
        &mut self,
        info: &InodeInfo<'_>,
        placement: &Placement<'_>,
        next_number: u32,
    ) -> Result<[u8; INODE_SIZE]> {
        let seed = self.seed.for_inode(info.number);
        let (map, tree) = extent::encode(&placement.extents, &placement.tree, seed);
        let attributes = match info.source {
            InodeSource::Node(node) => Cow::Borrowed(&node.attributes),
            // A value's inode keeps the value's checksum in block of its access time.
            InodeSource::XattrValue(value) => Cow::Owned(Attributes {
                atime: Time { seconds: self.seed.over(value).0.cast_signed().into(), nanos: 0 },
                ..Attributes::plain(0o600, Time::default())
            }),
        };

        let xattrs = xattr::Layout::of(&attributes.xattrs)?;
        let values: usize = xattrs.external_values().map(|value| value.len().div_ceil(BLOCK)).sum();
        let own_blocks: u64 = placement.extents.iter().map(|extent| extent.count).sum();
        let mut inode = Inode {
            type_bits: FileType::FILE.mode_bits,
            attributes: &attributes,
            links: info.links,
            size: 0,
            blocks: own_blocks + (placement.tree.len() + values) as u64 + u64::from(info.has_xattr_block),
            flags: flag::EXTENTS,
            map,
            xattr_block: placement.xattr_block,
            inline_xattrs: &xattrs.encode_inline(),
        };

        let body = self.fill_by_type(info, &mut inode)?;
        for (bytes, block) in body.chunks(BLOCK).zip(placement.extents.iter().flat_map(Extent::blocks)) {
            self.blocks.write(block, bytes)?;
        }
        if info.has_xattr_block {
            self.blocks
                .write(placement.xattr_block, &xattrs.encode_block(placement.xattr_block, next_number, self.seed))?;
        }
        for (bytes, block) in tree.chunks(BLOCK).zip(&placement.tree) {
            self.blocks.write(*block, bytes)?;
        }
        Ok(inode.encode(seed))
    }

    /// Fills in what depends on the inode's type, and returns the bytes of its body.
    fn fill_by_type<'b>(&self, info: &InodeInfo<'b>, inode: &mut Inode<'_>) -> Result<Cow<'b, [u8]>> {
        let mut body = Cow::default();
        match info.source {
            InodeSource::XattrValue(value) => {
                body = value.into();
                inode.flags |= flag::XATTR_VALUE;
            }
            InodeSource::Node(node) => {
                inode.type_bits = file_type(&node.content).mode_bits;
                match &node.content {
                    Content::File(data) => inode.size = data.size,
                    Content::Symlink(target) if target.len() >= INLINE_LINK_LIMIT => body = Cow::Borrowed(&**target),
                    Content::Symlink(target) => {
                        inode.flags = 0;
                        inode.size = target.len() as u64;
                        inode.map = [0; 60];
                        inode.map.put(0, target);
                    }
                    Content::CharDevice { major, minor } | Content::BlockDevice { major, minor } => {
                        inode.flags = 0;
                        inode.map = inode::device_map(*major, *minor);
                    }
                    Content::Fifo => {
                        inode.flags = 0;
                        inode.map = [0; 60];
                    }
                    Content::Directory(_) => {}
                }
            }
        }
        if let Some(directory) = self.inodes.directory(info)? {
            if directory.is_indexed() {
                inode.flags |= flag::INDEXED;
            }
            body = directory.encode(self.seed.for_inode(info.number)).into();
        }
        inode.size += body.len() as u64;
        Ok(body)
    }

    /// Writes the bitmaps, and every copy of the superblock and the group descriptors.
    pub fn write_groups(mut self, superblock: &Superblock<'_>) -> Result<()> {
        let geometry = &self.plan.geometry;
        let per_group = geometry.inodes_per_group;
        let directories = self
            .inodes
            .list
            .iter()
            .filter(|info| matches!(info.source, InodeSource::Node(node) if node.is_directory()));
        let mut directories = directories.map(|info| u64::from(info.number - 1) / per_group).peekable();

        let mut descriptors = Vec::new();
        for (number, (&bitmaps_at, &table_at)) in (0..).zip(geometry.bitmaps.iter().zip(&geometry.tables)) {
            let blocks = geometry.group(number);
            let used = || self.plan.used.within(blocks.clone());
            let only_superblock = used().all(|range| geometry.superblock_copies.contains(&range));
            let block_bitmap = (!only_superblock || number == 0 || number + 1 == geometry.groups).then(|| {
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
            for (block, bitmap) in (bitmaps_at..).zip([block_bitmap, inode_bitmap]) {
                if let Some(bitmap) = bitmap {
                    self.blocks.write(block, &bitmap)?;
                }
            }
        }

        for copy in &geometry.superblock_copies {
            // The first superblock leaves space for a boot sector before it.
            let gap = if copy.start == 0 { &[0; 1024][..] } else { &[] };
            self.blocks.write(copy.start, &[gap, &superblock.encode(copy.start / GROUP_BLOCKS)].concat())?;
            self.blocks.write(copy.start + 1, &descriptors)?;
        }
        Ok(self.blocks.flush()?)
    }
}
