//! The 256-byte inode.

use super::{Checksum, Fields, XATTRS_AT};
use crate::{Attributes, BLOCK_BYTES, INODE_SIZE, Time};

pub const ROOT: u32 = 2;
pub const JOURNAL: u32 = 8;
/// The first inode number that is not reserved.
pub const FIRST: u32 = 11;

/// A directory with more subdirectories has the count 1 (`dir_nlink`). Nothing else may have more names.
pub const MAX_LINKS: u32 = 65_000;

pub mod flag {
    pub const INDEXED: u32 = 0x1000;
    pub const EXTENTS: u32 = 0x8_0000;
    pub const XATTR_VALUE: u32 = 0x20_0000;
}

/// A type of file, in the two encodings that ext4 uses.
pub struct FileType {
    pub mode_bits: u16,
    /// The type in a directory entry.
    pub in_directory: u8,
}

impl FileType {
    pub const FILE: Self = Self { mode_bits: 0o100_000, in_directory: 1 };
    pub const DIRECTORY: Self = Self { mode_bits: 0o040_000, in_directory: 2 };
    pub const CHAR_DEVICE: Self = Self { mode_bits: 0o020_000, in_directory: 3 };
    pub const BLOCK_DEVICE: Self = Self { mode_bits: 0o060_000, in_directory: 4 };
    pub const FIFO: Self = Self { mode_bits: 0o010_000, in_directory: 5 };
    pub const SYMLINK: Self = Self { mode_bits: 0o120_000, in_directory: 7 };
}

pub struct Inode<'a> {
    pub type_bits: u16,
    pub attributes: &'a Attributes,
    pub links: u32,
    pub size: u64,
    /// Every block that is charged to the inode: data, extent tree and attributes.
    pub blocks: u64,
    pub flags: u32,
    /// The root of the extent tree, a short link's target, or a device number.
    pub map: [u8; 60],
    pub xattr_block: u64,
    pub inline_xattrs: &'a [u8],
}

/// The old 16-bit form where the number fits it, else the 32-bit form in the second word.
pub fn device_map(major: u32, minor: u32) -> [u8; 60] {
    let mut map = [0; 60];
    if major < 256 && minor < 256 {
        map.put32(0, major << 8 | minor);
    } else {
        map.put32(4, (minor >> 8) << 20 | major << 8 | minor & 0xff);
    }
    map
}

/// Signed 32-bit seconds, and in the extra field the nanoseconds above two bits that count further periods of 2³².
fn put_time(into: &mut [u8], at: usize, extra_at: usize, time: Time) {
    let earliest = i64::from(i32::MIN);
    let seconds = time.seconds.clamp(earliest, earliest + (1 << 34) - 1);
    let nanos = if seconds == time.seconds { time.nanos } else { 0 };
    into.put32(at, seconds.cast_unsigned());
    into.put32(extra_at, u64::from(nanos) << 2 | (seconds - earliest).cast_unsigned() >> 32);
}

impl Inode<'_> {
    pub fn encode(&self, seed: Checksum) -> [u8; INODE_SIZE] {
        let mut bytes = [0; INODE_SIZE];
        let attributes = self.attributes;
        let sectors = self.blocks * (BLOCK_BYTES / 512);
        bytes.put16(0x00, self.type_bits | attributes.mode & 0o7777);
        bytes.put16(0x02, attributes.uid);
        bytes.put16(0x78, attributes.uid >> 16);
        bytes.put16(0x18, attributes.gid);
        bytes.put16(0x7a, attributes.gid >> 16);
        bytes.put32(0x04, self.size);
        bytes.put32(0x6c, self.size >> 32);
        put_time(&mut bytes, 0x08, 0x8c, attributes.atime);
        put_time(&mut bytes, 0x0c, 0x84, attributes.ctime);
        put_time(&mut bytes, 0x10, 0x88, attributes.mtime);
        // The time of creation.
        put_time(&mut bytes, 0x90, 0x94, attributes.mtime);
        bytes.put16(0x1a, if self.links > MAX_LINKS { 1 } else { self.links });
        bytes.put32(0x1c, sectors);
        bytes.put16(0x74, sectors >> 32);
        bytes.put32(0x20, self.flags);
        // An attribute's value keeps the count of its users in the version field.
        bytes.put32(0x24, self.flags & flag::XATTR_VALUE != 0);
        bytes.put(0x28, &self.map);
        bytes.put32(0x68, self.xattr_block);
        bytes.put16(0x80, XATTRS_AT as u64 - 128);
        bytes.put(XATTRS_AT, self.inline_xattrs);

        let checksum = seed.over(&bytes).0;
        bytes.put16(0x7c, checksum);
        bytes.put16(0x82, checksum >> 16);
        bytes
    }
}
