//! Extent trees, which map a file's blocks to the disk's.

use std::ops::Range;

use super::{Checksum, Fields};
use crate::BLOCK;

/// A longer length would mark the extent as unwritten.
const LONGEST: u64 = 32_768;

/// The header and each entry have 12 bytes. The root is the 60 bytes of an inode's `i_block`.
const IN_ROOT: usize = 4;
const IN_BLOCK: usize = BLOCK / 12 - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The first block within the file.
    pub logical: u64,
    pub start: u64,
    pub count: u64,
}

impl Extent {
    pub fn blocks(&self) -> Range<u64> {
        self.start..self.start + self.count
    }
}

/// Adds blocks at the end of a file's extents, in as few as the format allows.
pub fn append(extents: &mut Vec<Extent>, mut logical: u64, mut blocks: Range<u64>) {
    while !blocks.is_empty() {
        match extents.last_mut() {
            Some(last)
                if last.count < LONGEST
                    && (last.logical + last.count, last.blocks().end) == (logical, blocks.start) =>
            {
                let count = (LONGEST - last.count).min(blocks.end - blocks.start);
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
    let above = |entries: &usize| (*entries > IN_ROOT).then(|| entries.div_ceil(IN_BLOCK));
    std::iter::successors(above(&extents), above).sum::<usize>() as u64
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

/// The root, and the content of each of the [`tree_blocks`] `places`, in their order.
pub fn encode(extents: &[Extent], places: &[u64], seed: Checksum) -> ([u8; 60], Vec<u8>) {
    let mut bytes = vec![0; places.len() * BLOCK];
    let mut blocks = bytes.chunks_exact_mut(BLOCK).zip(places);
    let (mut level, mut depth) = (std::borrow::Cow::from(extents), 0);
    while level.len() > IN_ROOT {
        let node = |(entries, (block, place)): (&[Extent], (&mut [u8], &u64))| {
            encode_node(block, entries, IN_BLOCK, depth);
            let tail = 12 * (1 + IN_BLOCK);
            block.put32(tail, seed.over(&block[..tail]).0);
            Extent { logical: entries[0].logical, start: *place, count: 1 }
        };
        level = level.chunks(IN_BLOCK).zip(&mut blocks).map(node).collect();
        depth += 1;
    }
    let mut root = [0; 60];
    encode_node(&mut root, &level, IN_ROOT, depth);
    (root, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_join_up_to_their_longest() {
        let mut extents = Vec::new();
        append(&mut extents, 0, 10..20);
        append(&mut extents, 10, 20..LONGEST + 15);
        append(&mut extents, LONGEST + 6, LONGEST + 15..LONGEST + 16);
        let plain: Vec<_> = extents.iter().map(|extent| (extent.logical, extent.start, extent.count)).collect();
        assert_eq!(plain, [(0, 10, LONGEST), (LONGEST, LONGEST + 10, 5), (LONGEST + 6, LONGEST + 15, 1)]);
        assert_eq!([4, 5, 1360, 1361].map(tree_blocks), [0, 1, 4, 6]);
    }
}
