//! The storage that an image is written to, and batching of writes to it.

use std::io;

use crate::{BLOCK, BLOCK_BYTES};

/// A sparse file that starts empty. Offsets and lengths are whole blocks, and what was never written reads as zeros.
pub trait Device: Sync {
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
    /// Makes a written range read as zeros again.
    fn erase(&self, offset: u64, length: u64) -> io::Result<()>;
    fn set_len(&self, length: u64) -> io::Result<()>;

    /// Hints that this range is about to be written. Returns whether space was preallocated, in which case the
    /// writer erases the part that it leaves unwritten.
    fn reserve(&self, _offset: u64, _length: u64) -> bool {
        false
    }

    /// Hints that this written range will probably not change again, so it can go to storage.
    fn write_back(&self, _offset: u64, _length: u64) {}
}

/// The size of one write: few system calls, and still within a core's second-level cache.
pub const BATCH_BYTES: usize = 128 * BLOCK;

/// Joins writes to consecutive blocks.
pub struct Batch<'a> {
    device: &'a dyn Device,
    start: u64,
    bytes: Vec<u8>,
}

impl<'a> Batch<'a> {
    pub fn new(device: &'a dyn Device) -> Self {
        Self { device, start: 0, bytes: Vec::new() }
    }

    /// Queues `bytes`, padded to whole blocks, for `block` and those after it.
    pub fn write(&mut self, block: u64, bytes: &[u8]) -> io::Result<()> {
        if self.start + self.bytes.len() as u64 != block * BLOCK_BYTES || self.bytes.len() >= BATCH_BYTES {
            self.flush()?;
            self.start = block * BLOCK_BYTES;
        }
        self.bytes.extend_from_slice(bytes);
        self.bytes.resize(self.bytes.len().next_multiple_of(BLOCK), 0);
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if !self.bytes.is_empty() {
            self.device.write(self.start, &self.bytes)?;
            self.device.write_back(self.start, self.bytes.len() as u64);
        }
        self.bytes.clear();
        Ok(())
    }
}
