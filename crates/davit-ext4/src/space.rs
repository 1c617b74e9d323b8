//! The blocks that lanes write to: their stripes on the disk, and a spool for what overflows the stripes.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::{BLOCK_BYTES, Device, Stripes};

/// Block numbers from here on are in the spool. No disk has that many blocks.
const SPOOL_START: u64 = 1 << 40;

/// The spool is handed out in chunks of this many blocks, in whatever order the lanes ask. That order cannot show in
/// the disk, because every spooled block is moved.
const SPOOL_CHUNK: u64 = 1024;

/// The block's number within the spool, or `None` for a block of the disk.
pub fn spool_block(block: u64) -> Option<u64> {
    block.checked_sub(SPOOL_START)
}

pub struct BlockSpace<'a> {
    pub disk: &'a dyn Device,
    spool: &'a dyn Device,
    stripes: Stripes,
    next_spool_block: AtomicU64,
}

impl<'a> BlockSpace<'a> {
    pub fn new(disk: &'a dyn Device, spool: &'a dyn Device, stripes: Stripes) -> Self {
        Self { disk, spool, stripes, next_spool_block: AtomicU64::new(SPOOL_START) }
    }

    /// Returns the next consecutive blocks for a lane that has already been given `allocated` blocks.
    pub fn next_run(&self, lane: usize, allocated: u64) -> Range<u64> {
        if allocated < self.stripes.capacity(lane) {
            return self.stripes.locate(lane, allocated);
        }
        let start = self.next_spool_block.fetch_add(SPOOL_CHUNK, Ordering::Relaxed);
        start..start + SPOOL_CHUNK
    }

    /// Returns the device that holds `block`, and the block's byte offset on it.
    pub fn address(&self, block: u64) -> (&'a dyn Device, u64) {
        match spool_block(block) {
            Some(spooled) => (self.spool, spooled * BLOCK_BYTES),
            None => (self.disk, block * BLOCK_BYTES),
        }
    }
}
