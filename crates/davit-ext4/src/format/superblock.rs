//! The superblock, and the journal's. Neither holds a time, a host name or anything else of the build.

use super::{Checksum, Fields, inode};
use crate::geometry::{GROUP, Geometry};
use crate::{BLOCK_BYTES, ranges::length};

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
    /// The copy for `group`.
    pub fn encode(&self, group: u64) -> [u8; 1024] {
        let (mut bytes, geometry) = ([0; 1024], self.geometry);
        bytes.put32(0x00, geometry.groups * geometry.inodes_per_group);
        bytes.put32(0x04, geometry.blocks);
        bytes.put32(0x0c, self.free_blocks);
        bytes.put32(0x10, self.free_inodes);
        // Blocks and clusters have 1024 << 2 bytes.
        bytes.put32(0x18, 2_u32);
        bytes.put32(0x1c, 2_u32);
        bytes.put32(0x20, GROUP);
        bytes.put32(0x24, GROUP);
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
        bytes.put16(0x58, inode::INODE as u64);
        bytes.put16(0x5a, group.min(u16::MAX.into()));
        bytes.put32(0x5c, COMPATIBLE | self.journal_map.map_or(0, |_| HAS_JOURNAL));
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
        bytes.put16(0x15c, inode::XATTRS_AT as u64 - 128);
        bytes.put16(0x15e, inode::XATTRS_AT as u64 - 128);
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
    // The magic number, "superblock, version 2", the block size, the length, the first block of the log, the first
    // transaction's number, and the count of file systems that use it.
    for (at, value) in [(0, 0xc03b_3998), (4, 4), (0xc, BLOCK_BYTES), (0x10, blocks), (0x14, 1), (0x18, 1), (0x40, 1)] {
        bytes.put(at, &value.to_be_bytes()[4..]);
    }
    bytes.put(0x30, &uuid);
    bytes
}
