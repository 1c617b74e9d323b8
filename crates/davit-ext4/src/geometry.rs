//! Block groups, and the place of the metadata whose size follows from the disk's size alone.
//!
//! The superblock and the group descriptors have fixed places. With `flex_bg` the rest may be anywhere, and here it
//! is at the end of the disk, where the lanes, which fill it from the start, are least likely to have written.

use std::ops::Range;

use crate::format::{group::DESCRIPTOR, inode::INODE};
use crate::{BLOCK_BYTES, ranges::Ranges};

/// The blocks of a group: the bits of one bitmap block. A group has at most as many inodes.
pub const GROUP: u64 = 8 * BLOCK_BYTES;

/// Without the `64bit` feature, block numbers have 32 bits.
pub const MAX_BLOCKS: u64 = (1 << 32) - GROUP;

const INODES_PER_BLOCK: u64 = BLOCK_BYTES / INODE as u64;

/// One inode for each 16 KiB, as mke2fs gives, unless the files need more.
const BLOCKS_PER_INODE: u64 = 4;

/// A last group that is shorter is left off, so that it always has room for a superblock and its descriptors.
const SHORTEST_GROUP: u64 = 64;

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
    pub heads: Vec<Range<u64>>,
    /// The first block of each group's inode table.
    pub tables: Vec<u64>,
    /// Each group's block bitmap. Its inode bitmap is the next block.
    pub bitmaps: Vec<u64>,
    /// Empty on a disk too small for one.
    pub journal: Range<u64>,
}

impl Geometry {
    /// `None` if so many blocks cannot hold the tables for so many inodes.
    pub fn new(blocks: u64, inodes: u64) -> Option<Self> {
        let head = 1 + (blocks.div_ceil(GROUP) * DESCRIPTOR as u64).div_ceil(BLOCK_BYTES);
        let blocks = if blocks % GROUP < head + SHORTEST_GROUP { blocks / GROUP * GROUP } else { blocks };
        let groups = blocks.div_ceil(GROUP);
        if groups == 0 || inodes > groups * GROUP || blocks > MAX_BLOCKS {
            return None;
        }
        let head = 1 + (groups * DESCRIPTOR as u64).div_ceil(BLOCK_BYTES);
        let inodes_per_group =
            inodes.max(blocks / BLOCKS_PER_INODE).div_ceil(groups).next_multiple_of(INODES_PER_BLOCK);
        let heads: Vec<_> =
            backup_groups(groups).into_iter().map(|group| group * GROUP..group * GROUP + head).collect();

        let mut floor = blocks;
        let mut take = |count: u64| {
            for head in heads.iter().rev() {
                if head.start < floor && floor.saturating_sub(count) < head.end {
                    floor = head.start;
                }
            }
            floor = floor.checked_sub(count)?;
            Some(floor)
        };
        let mut each_group = |count| {
            let mut starts = (0..groups).map(|_| take(count)).collect::<Option<Vec<u64>>>()?;
            starts.reverse();
            Some(starts)
        };
        let (tables, bitmaps) = (each_group(inodes_per_group / INODES_PER_BLOCK)?, each_group(2)?);
        let journal = journal_blocks(blocks);
        let journal = take(journal).map(|start| start..start + journal)?;
        Some(Self { blocks, groups, inodes_per_group, heads, tables, bitmaps, journal })
    }

    pub fn group(&self, group: u64) -> Range<u64> {
        group * GROUP..self.blocks.min((group + 1) * GROUP)
    }

    /// Every block that this places.
    pub fn reserved(&self) -> Ranges {
        let tables = self.tables.iter().map(|start| *start..start + self.inodes_per_group / INODES_PER_BLOCK);
        let bitmaps = self.bitmaps.iter().map(|start| *start..start + 2);
        self.heads.iter().cloned().chain(tables).chain(bitmaps).chain([self.journal.clone()]).collect()
    }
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
            [1, 2, 3, 4, 26, 129].into_iter().flat_map(|g| [0, 1, 66, 700, 9000].map(|extra| g * GROUP + extra));
        for blocks in around_groups.chain([256, 2048, MAX_BLOCKS]) {
            let geometry = Geometry::new(blocks, 100).unwrap();
            let heads: u64 = geometry.heads.iter().map(length).sum();
            let each = heads + geometry.groups * (2 + geometry.inodes_per_group / 16) + length(&geometry.journal);
            assert_eq!(geometry.reserved().within(0..geometry.blocks).map(|range| length(&range)).sum::<u64>(), each);
        }
        assert!(Geometry::new(GROUP, GROUP + 1).is_none());
    }
}
