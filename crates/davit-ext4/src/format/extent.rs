//! Extent trees, which map a file's blocks to the disk's.

use std::ops::Range;

use super::{Checksum, Fields};
use crate::BLOCK;

/// A longer length would mark the extent as unwritten.
const MAX_EXTENT_BLOCKS: u64 = 32_768;

/// The header and each entry have 12 bytes. The root is the 60 bytes of an inode's `i_block`.
const MAX_ROOT_ENTRIES: usize = 4;
const MAX_BLOCK_ENTRIES: usize = BLOCK / 12 - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The first block within the file.
    pub logical: u64,
    pub start: u64,
    pub count: u64,
}

impl Extent {
    pub fn logical_blocks(&self) -> Range<u64> {
        self.logical..self.logical + self.count
    }

    pub fn blocks(&self) -> Range<u64> {
        self.start..self.start + self.count
    }
}

/// Adds blocks at the end of a file's extents, in as few as the format allows.
pub fn append(extents: &mut Vec<Extent>, mut logical: u64, mut blocks: Range<u64>) {
    while !blocks.is_empty() {
        match extents.last_mut() {
            Some(last)
                if last.count < MAX_EXTENT_BLOCKS
                    && last.logical + last.count == logical
                    && last.blocks().end == blocks.start =>
            {
                let count = (MAX_EXTENT_BLOCKS - last.count).min(blocks.end - blocks.start);
                last.count += count;
                logical += count;
                blocks.start += count;
            }
            _ => extents.push(Extent { logical, start: blocks.start, count: 0 }),
        }
    }
}

/// The blocks that the tree of so many extents needs outside the inode.
pub fn tree_blocks(extents: usize) -> u64 {
    let mut blocks = 0;
    let mut entries = extents;
    while entries > MAX_ROOT_ENTRIES {
        entries = entries.div_ceil(MAX_BLOCK_ENTRIES);
        blocks += entries as u64;
    }
    blocks
}

fn encode_node(into: &mut [u8], entries: &[Extent], limit: usize, depth: u16) {
    into.put16(0, 0xf30a_u16);
    into.put16(2, entries.len() as u64);
    into.put16(4, limit as u64);
    into.put16(6, depth);
    for (entry, into) in entries.iter().zip(into[12..].chunks_exact_mut(12)) {
        into.put32(0, entry.logical);
        if depth == 0 {
            into.put16(4, entry.count);
            into.put32(8, entry.start);
        } else {
            into.put32(4, entry.start);
        }
    }
}

/// Returns the tree's root, and the content of its other blocks. `places` has their [`tree_blocks`] block numbers.
pub fn encode(extents: &[Extent], places: &[u64], seed: Checksum) -> ([u8; 60], Vec<u8>) {
    let mut bytes = vec![0; places.len() * BLOCK];
    let mut blocks = bytes.chunks_exact_mut(BLOCK).zip(places);
    let mut level = std::borrow::Cow::from(extents);
    let mut depth = 0;
    while level.len() > MAX_ROOT_ENTRIES {
        let mut parents = Vec::new();
        for (entries, (block, place)) in level.chunks(MAX_BLOCK_ENTRIES).zip(&mut blocks) {
            encode_node(block, entries, MAX_BLOCK_ENTRIES, depth);
            let tail = 12 * (1 + MAX_BLOCK_ENTRIES);
            block.put32(tail, seed.over(&block[..tail]).0);
            parents.push(Extent { logical: entries[0].logical, start: *place, count: 1 });
        }
        level = parents.into();
        depth += 1;
    }
    let mut root = [0; 60];
    encode_node(&mut root, &level, MAX_ROOT_ENTRIES, depth);
    (root, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_join_up_to_their_longest() {
        let mut extents = Vec::new();
        append(&mut extents, 0, 10..20);
        append(&mut extents, 10, 20..MAX_EXTENT_BLOCKS + 15);
        append(&mut extents, MAX_EXTENT_BLOCKS + 6, MAX_EXTENT_BLOCKS + 15..MAX_EXTENT_BLOCKS + 16);
        let plain: Vec<_> = extents.iter().map(|extent| (extent.logical, extent.start, extent.count)).collect();
        assert_eq!(
            plain,
            [
                (0, 10, MAX_EXTENT_BLOCKS),
                (MAX_EXTENT_BLOCKS, MAX_EXTENT_BLOCKS + 10, 5),
                (MAX_EXTENT_BLOCKS + 6, MAX_EXTENT_BLOCKS + 15, 1)
            ]
        );
        assert_eq!([4, 5, 1360, 1361].map(tree_blocks), [0, 1, 4, 6]);
    }
}
