//! Writes the contents of files one after another, each from a fresh block on. A block of zeros becomes a hole.

use std::ops::Range;

use crate::device::BATCH_BYTES;
use crate::error::{Error, Result};
use crate::format::extent::{self, Extent};
use crate::ranges::length;
use crate::space::BlockSpace;
use crate::{BLOCK, BLOCK_BYTES, BlockMap, FileData};

/// Block numbers within a file have 32 bits, and the last one is reserved.
const MAX_FILE_BYTES: u64 = (u32::MAX as u64) * BLOCK_BYTES;

/// The blocks that are preallocated, and then written back, in one go. Compared with a call for each write, that saves
/// a third of the kernel's time on ext4. A lane preallocates only once it has written this many.
const WRITEBACK_BLOCKS: u64 = 1024;

/// Where a lane's blocks are until the image is finished. A lane numbers its blocks from 0, in the order of writing.
#[derive(Debug)]
pub struct LaneBlocks {
    pub map: BlockMap,
    /// False if the blocks were only allocated.
    pub(crate) is_written: bool,
}

impl LaneBlocks {
    /// Gives a file from [`FileData::unplaced`] the extents that it would have if the lane had written it.
    pub fn place(&self, file: &mut FileData) {
        let mut extents = Vec::with_capacity(file.extents.len());
        for run in file.in_lane() {
            for part in self.map.within(run.blocks()) {
                extent::append(&mut extents, run.logical + (part.logical - run.start), part.blocks());
            }
        }
        file.extents = extents.into();
    }
}

pub struct Lane<'a> {
    space: &'a BlockSpace<'a>,
    index: usize,
    /// How many blocks the lane has been given, including `run`.
    allocated: u64,
    /// The blocks that are allocated but not yet written. The first of them are in `buffer`.
    run: Range<u64>,
    /// Whole blocks, then the part of one that is being filled.
    buffer: Vec<u8>,
    written: BlockMap,
    /// Where the preallocated blocks end, if that is within `run`.
    reserved_end: u64,
    /// Blocks that are written, and whose write-back has not been started.
    dirty: Range<u64>,
}

impl<'a> Lane<'a> {
    pub(crate) fn new(space: &'a BlockSpace<'a>, index: usize) -> Self {
        Self {
            space,
            index,
            allocated: 0,
            run: 0..0,
            buffer: Vec::with_capacity(BATCH_BYTES),
            written: BlockMap::default(),
            reserved_end: 0,
            dirty: 0..0,
        }
    }

    /// Starts the next file.
    pub fn file(&mut self, size: u64) -> Result<FileWriter<'_, 'a>> {
        if size > MAX_FILE_BYTES {
            return Err(Error::Unrepresentable("a file of 16 TiB or more"));
        }
        let lane_start = self.written.end() + (self.buffer.len() / BLOCK) as u64;
        Ok(FileWriter { lane: self, size, lane_start, block: 0, extents: Vec::new() })
    }

    pub fn finish(mut self) -> Result<LaneBlocks> {
        self.flush()?;
        self.start_writeback();
        if self.reserved_end > self.run.start {
            let (device, offset) = self.space.address(self.run.start);
            device.erase(offset, (self.reserved_end - self.run.start) * BLOCK_BYTES)?;
        }
        Ok(LaneBlocks { map: self.written, is_written: true })
    }

    /// Returns the block number for the last block of the buffer. A block of zeros is dropped, and gets none.
    fn commit_block(&mut self) -> Result<Option<u64>> {
        let start = self.buffer.len() - BLOCK;
        if self.buffer[start..] == [0; BLOCK] {
            self.buffer.truncate(start);
            return Ok(None);
        }
        if self.run.is_empty() {
            self.run = self.space.next_run(self.index, self.allocated);
            self.allocated += length(&self.run);
        }

        let block = self.run.start + (start / BLOCK) as u64;
        // Aligned writes let the page cache use its largest pages.
        if block + 1 == self.run.end || (block + 1).is_multiple_of((BATCH_BYTES / BLOCK) as u64) {
            self.flush()?;
        }
        Ok(Some(block))
    }

    fn flush(&mut self) -> Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let blocks = self.run.start..self.run.start + (self.buffer.len() / BLOCK) as u64;
        let (device, offset) = self.space.address(blocks.start);

        let stored = self.allocated - length(&self.run);
        if blocks.end > self.reserved_end && stored >= WRITEBACK_BLOCKS {
            let end = blocks.end.next_multiple_of(WRITEBACK_BLOCKS).min(self.run.end);
            let reserved = device.reserve(offset, (end - blocks.start) * BLOCK_BYTES);
            self.reserved_end = if reserved { end } else { 0 };
        }

        device.write(offset, &self.buffer)?;
        self.buffer.clear();
        self.run.start = blocks.end;

        if self.dirty.is_empty() {
            self.dirty.start = blocks.start;
        }
        self.dirty.end = blocks.end;
        if self.run.is_empty() || blocks.end.is_multiple_of(WRITEBACK_BLOCKS) {
            self.start_writeback();
        }
        self.written.push(self.written.end(), blocks);
        Ok(())
    }

    fn start_writeback(&mut self) {
        let blocks = std::mem::take(&mut self.dirty);
        let (device, offset) = self.space.address(blocks.start);
        device.write_back(offset, length(&blocks) * BLOCK_BYTES);
    }
}

pub struct FileWriter<'l, 'a> {
    lane: &'l mut Lane<'a>,
    size: u64,
    lane_start: u64,
    /// The block of the file that is being filled.
    block: u64,
    extents: Vec<Extent>,
}

impl FileWriter<'_, '_> {
    /// Offsets must rise and stay within the file's size. What they leave out is a hole.
    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) -> Result<()> {
        if offset / BLOCK_BYTES != self.block {
            self.pad_block()?;
            self.block = offset / BLOCK_BYTES;
        }
        let buffer = &mut self.lane.buffer;
        let within = crate::index(offset % BLOCK_BYTES);
        buffer.resize(buffer.len() / BLOCK * BLOCK + within, 0);
        while !bytes.is_empty() {
            let missing = BLOCK - self.lane.buffer.len() % BLOCK;
            let (chunk, rest) = bytes.split_at(missing.min(bytes.len()));
            self.lane.buffer.extend_from_slice(chunk);
            if chunk.len() == missing {
                self.end_block()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<FileData> {
        self.pad_block()?;
        Ok(FileData { size: self.size, lane_start: self.lane_start, extents: self.extents.into() })
    }

    fn pad_block(&mut self) -> Result<()> {
        let buffer = &mut self.lane.buffer;
        if buffer.len().is_multiple_of(BLOCK) {
            return Ok(());
        }
        buffer.resize(buffer.len().next_multiple_of(BLOCK), 0);
        self.end_block()
    }

    fn end_block(&mut self) -> Result<()> {
        if let Some(block) = self.lane.commit_block()? {
            extent::append(&mut self.extents, self.block, block..block + 1);
        }
        self.block += 1;
        Ok(())
    }
}
