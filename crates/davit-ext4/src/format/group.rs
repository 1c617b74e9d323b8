//! A block group's descriptor and its two bitmaps.

use std::ops::Range;

use super::{Checksum, Fields};
use crate::{BLOCK, DESCRIPTOR_SIZE};

const INODES_UNINITIALISED: u16 = 1;
const BLOCKS_UNINITIALISED: u16 = 2;
/// The unused part of the inode table is a hole, so the guest need not clear it.
const TABLE_ZEROED: u16 = 4;

/// A bitmap block of `size` bits with these set. The bits beyond `size` are set too, as the format demands.
pub fn bitmap(used: impl Iterator<Item = Range<u64>>, size: u64) -> Vec<u8> {
    let mut words = [0_u64; BLOCK / 8];
    for range in used.chain(std::iter::once(size..8 * BLOCK as u64)) {
        let first = crate::index(range.start / 64);
        for (word, base) in words.iter_mut().skip(first).zip((range.start / 64 * 64..range.end).step_by(64)) {
            let from_start = u64::MAX << range.start.saturating_sub(base);
            let up_to_end = u64::MAX >> (base + 64).saturating_sub(range.end);
            *word |= from_start & up_to_end;
        }
    }
    words.into_iter().flat_map(u64::to_le_bytes).collect()
}

pub struct Group<'a> {
    pub number: u64,
    /// The block bitmap's place. The inode bitmap's is the next.
    pub bitmaps_at: u64,
    pub table_at: u64,
    /// `None` for a bitmap that is not stored, because the kernel can work it out.
    pub block_bitmap: Option<&'a [u8]>,
    /// The inode bitmap without its padding.
    pub inode_bitmap: Option<&'a [u8]>,
    pub free_blocks: u64,
    /// The free inodes are the last ones of the table.
    pub free_inodes: u64,
    pub directories: u64,
}

impl Group<'_> {
    pub fn encode(&self, seed: Checksum) -> [u8; DESCRIPTOR_SIZE] {
        let mut bytes = [0; DESCRIPTOR_SIZE];
        bytes.put32(0x00, self.bitmaps_at);
        bytes.put32(0x04, self.bitmaps_at + 1);
        bytes.put32(0x08, self.table_at);
        bytes.put16(0x0c, self.free_blocks);
        bytes.put16(0x0e, self.free_inodes);
        bytes.put16(0x10, self.directories);
        let mut flags = TABLE_ZEROED;
        for (bitmap, at, absent) in
            [(self.block_bitmap, 0x18, BLOCKS_UNINITIALISED), (self.inode_bitmap, 0x1a, INODES_UNINITIALISED)]
        {
            match bitmap {
                Some(bitmap) => bytes.put16(at, seed.over(bitmap).0),
                None => flags |= absent,
            }
        }
        bytes.put16(0x12, flags);
        bytes.put16(0x1c, self.free_inodes);
        let checksum = seed.over(&self.number.to_le_bytes()[..4]).over(&bytes);
        bytes.put16(0x1e, checksum.0);
        bytes
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn sets_the_ranges_and_the_padding() {
        let bitmap = super::bitmap([1..3, 60..70, 72..72].into_iter(), 84);
        assert_eq!(bitmap[..12], [6, 0, 0, 0, 0, 0, 0, 0xf0, 0x3f, 0, 0xf0, 0xff]);
        assert!(bitmap[12..].iter().all(|byte| *byte == 0xff));
    }
}
