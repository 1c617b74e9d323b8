//! Where the blocks go.

use std::io;

use crate::{BLOCK, BLOCK_BYTES};

/// A sparse file that starts empty. Offsets and lengths are whole blocks, and what was never written reads as zeros.
pub trait Device: Sync {
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
    /// Makes a written range read as zeros again.
    fn erase(&self, offset: u64, length: u64) -> io::Result<()>;
    fn set_len(&self, length: u64) -> io::Result<()>;

    /// A hint that this range is about to be written. After `true`, what stays unwritten of it is erased.
    fn reserve(&self, _offset: u64, _length: u64) -> bool {
        false
    }

    /// A hint that this written range will probably stay as it is.
    fn write_back(&self, _offset: u64, _length: u64) {}
}

/// The size of one write: few system calls, and still within a core's second-level cache.
pub const BATCH: usize = 128 * BLOCK;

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

    /// Pads `bytes` to whole blocks.
    pub fn write(&mut self, block: u64, bytes: &[u8]) -> io::Result<()> {
        if self.start + self.bytes.len() as u64 != block * BLOCK_BYTES || self.bytes.len() >= BATCH {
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
