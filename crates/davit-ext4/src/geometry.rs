//! Block groups, and the place of the metadata whose size follows from the disk's size alone.
//!
//! The superblock and the group descriptors have fixed places. With `flex_bg` the rest may be anywhere, and here it
//! is at the end of the disk, where the lanes, which fill it from the start, are least likely to have written.

use std::ops::Range;

use crate::{BLOCK_BYTES, DESCRIPTOR_SIZE, INODE_SIZE, ranges::Ranges};

/// The blocks of a group: the bits of one bitmap block. A group has at most as many inodes.
pub const GROUP_BLOCKS: u64 = 8 * BLOCK_BYTES;

/// Without the `64bit` feature, block numbers have 32 bits.
pub const MAX_BLOCKS: u64 = (1 << 32) - GROUP_BLOCKS;

const INODES_PER_BLOCK: u64 = BLOCK_BYTES / INODE_SIZE as u64;

/// One inode for each 16 KiB, as mke2fs gives, unless the files need more.
const BLOCKS_PER_INODE: u64 = 4;

/// A shorter last group is left off, so that every group has space for a superblock and its descriptors.
const MIN_GROUP_BLOCKS: u64 = 64;

/// The groups below `groups` that start with a superblock: 0, 1, and the powers of 3, 5 and 7 (`sparse_super`).
pub fn backup_groups(groups: u64) -> Vec<u64> {
    let powers = |base: u64| std::iter::successors(Some(base), move |power| Some(power * base));
    let below = |group: &u64| *group < groups;
    let mut all: Vec<u64> = [3, 5, 7].into_iter().flat_map(|base| powers(base).take_while(below)).collect();
    all.extend((0..2).filter(below));
    all.sort_unstable();
    all
}

#[derive(Debug)]
pub struct Geometry {
    pub blocks: u64,
    pub groups: u64,
    pub inodes_per_group: u64,
    /// Each copy of the superblock with its descriptors.
    pub superblock_copies: Vec<Range<u64>>,
    /// The first block of each group's inode table.
    pub tables: Vec<u64>,
    /// Each group's block bitmap. Its inode bitmap is the next block.
    pub bitmaps: Vec<u64>,
    /// Empty on a disk too small for one.
    pub journal: Range<u64>,
}

impl Geometry {
    /// Returns `None` if a disk of `blocks` cannot hold the tables for `inodes`.
    pub fn new(mut blocks: u64, inodes: u64) -> Option<Self> {
        if blocks % GROUP_BLOCKS < superblock_copy_blocks(blocks) + MIN_GROUP_BLOCKS {
            blocks = blocks / GROUP_BLOCKS * GROUP_BLOCKS;
        }
        let groups = blocks.div_ceil(GROUP_BLOCKS);
        if groups == 0 || inodes > groups * GROUP_BLOCKS || blocks > MAX_BLOCKS {
            return None;
        }

        let inodes_per_group =
            inodes.max(blocks / BLOCKS_PER_INODE).div_ceil(groups).next_multiple_of(INODES_PER_BLOCK);
        let copy_blocks = superblock_copy_blocks(blocks);
        let superblock_copies: Vec<_> = backup_groups(groups)
            .into_iter()
            .map(|group| group * GROUP_BLOCKS..group * GROUP_BLOCKS + copy_blocks)
            .collect();

        let mut allocator = TailAllocator { end: blocks, avoid: &superblock_copies };
        let tables = allocator.take_for_each_group(groups, inodes_per_group / INODES_PER_BLOCK)?;
        let bitmaps = allocator.take_for_each_group(groups, 2)?;
        let journal_start = allocator.take(journal_blocks(blocks))?;
        let journal = journal_start..journal_start + journal_blocks(blocks);
        Some(Self { blocks, groups, inodes_per_group, superblock_copies, tables, bitmaps, journal })
    }

    pub fn group(&self, group: u64) -> Range<u64> {
        group * GROUP_BLOCKS..self.blocks.min((group + 1) * GROUP_BLOCKS)
    }

    /// The blocks of the superblocks, descriptors, inode tables, bitmaps and journal.
    pub fn reserved(&self) -> Ranges {
        let tables = self.tables.iter().map(|start| *start..start + self.inodes_per_group / INODES_PER_BLOCK);
        let bitmaps = self.bitmaps.iter().map(|start| *start..start + 2);
        self.superblock_copies.iter().cloned().chain(tables).chain(bitmaps).chain([self.journal.clone()]).collect()
    }
}

/// Hands out blocks from the end of the disk downwards.
struct TailAllocator<'a> {
    end: u64,
    avoid: &'a [Range<u64>],
}

impl TailAllocator<'_> {
    /// Returns the first of `count` consecutive blocks.
    fn take(&mut self, count: u64) -> Option<u64> {
        for range in self.avoid.iter().rev() {
            if range.start < self.end && self.end.saturating_sub(count) < range.end {
                self.end = range.start;
            }
        }
        self.end = self.end.checked_sub(count)?;
        Some(self.end)
    }

    /// Takes `count` blocks for each group, and returns their starts in rising order.
    fn take_for_each_group(&mut self, groups: u64, count: u64) -> Option<Vec<u64>> {
        let mut starts = (0..groups).map(|_| self.take(count)).collect::<Option<Vec<u64>>>()?;
        starts.reverse();
        Some(starts)
    }
}

/// The blocks of one superblock and its group descriptors, on a disk of `blocks`.
fn superblock_copy_blocks(blocks: u64) -> u64 {
    1 + (blocks.div_ceil(GROUP_BLOCKS) * DESCRIPTOR_SIZE as u64).div_ceil(BLOCK_BYTES)
}

/// A thirty-second of the disk, between the kernel's minimum and 64 MiB. All but its first block is a hole.
fn journal_blocks(blocks: u64) -> u64 {
    if blocks < 2048 { 0 } else { (1 << (blocks / 32).ilog2()).clamp(1024, 16_384) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ranges::length;

    #[test]
    fn nothing_overlaps_at_any_size() {
        let around_groups =
            [1, 2, 3, 4, 26, 129].into_iter().flat_map(|g| [0, 1, 66, 700, 9000].map(|extra| g * GROUP_BLOCKS + extra));
        for blocks in around_groups.chain([256, 2048, MAX_BLOCKS]) {
            let geometry = Geometry::new(blocks, 100).unwrap();
            let superblock_copies: u64 = geometry.superblock_copies.iter().map(length).sum();
            let each =
                superblock_copies + geometry.groups * (2 + geometry.inodes_per_group / 16) + length(&geometry.journal);
            assert_eq!(geometry.reserved().within(0..geometry.blocks).map(|range| length(&range)).sum::<u64>(), each);
        }
        assert!(Geometry::new(GROUP_BLOCKS, GROUP_BLOCKS + 1).is_none());
    }
}
