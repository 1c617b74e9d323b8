//! The superblock, and the journal's. Neither holds a time, a host name or anything else of the build.

use super::{Checksum, Fields, XATTRS_AT, inode};
use crate::geometry::{GROUP_BLOCKS, Geometry};
use crate::{BLOCK_BYTES, INODE_SIZE, ranges::length};

/// `ext_attr`, `dir_index`.
const COMPATIBLE: u32 = 0x8 | 0x20;
const HAS_JOURNAL: u32 = 0x4;
/// `filetype`, `extent`, `flex_bg`.
const INCOMPATIBLE: u32 = 0x2 | 0x40 | 0x200;
const EA_INODE: u32 = 0x400;
/// `sparse_super`, `large_file`, `huge_file`, `dir_nlink`, `extra_isize`, `metadata_csum`.
const READ_ONLY_COMPATIBLE: u32 = 0x1 | 0x2 | 0x8 | 0x20 | 0x40 | 0x400;

pub struct Superblock<'a> {
    pub geometry: &'a Geometry,
    pub uuid: [u8; 16],
    pub hash_seed: [u32; 4],
    pub label: &'a str,
    pub free_blocks: u64,
    pub free_inodes: u64,
    pub has_value_inodes: bool,
    /// The journal inode's extent tree, of which the superblock keeps a copy.
    pub journal_map: Option<[u8; 60]>,
}

impl Superblock<'_> {
    /// Encodes the superblock's copy for `group`.
    pub fn encode(&self, group: u64) -> [u8; 1024] {
        let mut bytes = [0; 1024];
        let geometry = self.geometry;
        bytes.put32(0x00, geometry.groups * geometry.inodes_per_group);
        bytes.put32(0x04, geometry.blocks);
        bytes.put32(0x0c, self.free_blocks);
        bytes.put32(0x10, self.free_inodes);
        // Blocks and clusters have 1024 << 2 bytes.
        bytes.put32(0x18, 2_u32);
        bytes.put32(0x1c, 2_u32);
        bytes.put32(0x20, GROUP_BLOCKS);
        bytes.put32(0x24, GROUP_BLOCKS);
        bytes.put32(0x28, geometry.inodes_per_group);
        // No check is forced by the number of mounts.
        bytes.put16(0x36, u16::MAX);
        bytes.put16(0x38, 0xef53_u16);
        // Clean, and to be remounted read-only after an error.
        bytes.put16(0x3a, 1_u16);
        bytes.put16(0x3c, 2_u16);
        // The revision that has the fields below.
        bytes.put32(0x4c, 1_u32);
        bytes.put32(0x54, inode::FIRST);
        bytes.put16(0x58, INODE_SIZE as u64);
        bytes.put16(0x5a, group.min(u16::MAX.into()));
        bytes.put32(0x5c, COMPATIBLE | if self.journal_map.is_some() { HAS_JOURNAL } else { 0 });
        bytes.put32(0x60, INCOMPATIBLE | if self.has_value_inodes { EA_INODE } else { 0 });
        bytes.put32(0x64, READ_ONLY_COMPATIBLE);
        bytes.put(0x68, &self.uuid);
        bytes.put(0x78, &self.label.as_bytes()[..self.label.len().min(16)]);
        bytes.put(0xec, self.hash_seed.map(u32::to_le_bytes).as_flattened());
        // The hash is half_md4, on signed bytes.
        bytes.put8(0xfc, 1_u8);
        bytes.put32(0x160, 1_u32);
        // Mount with `user_xattr` and `acl`.
        bytes.put32(0x100, 0x4_u32 | 0x8);
        if let Some(map) = &self.journal_map {
            bytes.put32(0xe0, inode::JOURNAL);
            bytes.put8(0xfd, 1_u8);
            bytes.put(0x10c, map);
            bytes.put32(0x14c, length(&geometry.journal) * BLOCK_BYTES);
        }
        bytes.put16(0x15c, XATTRS_AT as u64 - 128);
        bytes.put16(0x15e, XATTRS_AT as u64 - 128);
        // Sixteen groups to a flexible group, and checksums by CRC-32C.
        bytes.put8(0x174, 4_u8);
        bytes.put8(0x175, 1_u8);
        let checksum = Checksum::START.over(&bytes[..0x3fc]);
        bytes.put32(0x3fc, checksum.0);
        bytes
    }
}

/// The first block of an empty journal. Unlike the rest of ext4, it is big-endian.
pub fn journal(blocks: u64, uuid: [u8; 16]) -> [u8; 1024] {
    let mut bytes = [0; 1024];
    let mut put = |at, value: u64| bytes.put(at, &value.to_be_bytes()[4..]);
    put(0x00, 0xc03b_3998); // The magic number.
    put(0x04, 4); // The block's type: a superblock of version 2.
    put(0x0c, BLOCK_BYTES);
    put(0x10, blocks);
    put(0x14, 1); // The first block of the log.
    put(0x18, 1); // The first transaction's number.
    put(0x40, 1); // The number of file systems that use the journal.
    bytes.put(0x30, &uuid);
    bytes
}
