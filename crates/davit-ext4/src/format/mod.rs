//! The on-disk structures, one to a file, as the kernel's "ext4 Data Structures and Algorithms" describes them.
//! Nothing here does I/O or decides where anything goes.

pub mod directory;
pub mod extent;
pub mod group;
mod hash;
pub mod inode;
pub mod superblock;
pub mod xattr;

/// An inode's fields end at this offset, and its inline extended attributes begin.
const XATTRS_AT: usize = 160;

/// Little-endian fields. Each takes the low bits of its value, since ext4 splits a wide number over several fields.
pub trait Fields {
    fn put(&mut self, at: usize, bytes: &[u8]);

    fn put8(&mut self, at: usize, value: impl Into<u64>) {
        self.put(at, &value.into().to_le_bytes()[..1]);
    }

    fn put16(&mut self, at: usize, value: impl Into<u64>) {
        self.put(at, &value.into().to_le_bytes()[..2]);
    }

    fn put32(&mut self, at: usize, value: impl Into<u64>) {
        self.put(at, &value.into().to_le_bytes()[..4]);
    }
}

impl Fields for [u8] {
    fn put(&mut self, at: usize, bytes: &[u8]) {
        self[at..at + bytes.len()].copy_from_slice(bytes);
    }
}

/// The running CRC-32C of `metadata_csum`, which lacks the usual inversions at its start and end.
#[derive(Clone, Copy, Debug)]
pub struct Checksum(pub u32);

impl Checksum {
    pub const START: Self = Self(!0);

    #[must_use]
    pub fn over(self, bytes: &[u8]) -> Self {
        Self(!crc32c::crc32c_append(!self.0, bytes))
    }

    /// From the file system's seed, the seed of one inode and its blocks. Every generation number is 0.
    #[must_use]
    pub fn for_inode(self, number: u32) -> Self {
        self.over(&u64::from(number).to_le_bytes())
    }
}
