//! Writes the contents of files one after another, each from a fresh block on. A block of zeros becomes a hole.

use std::ops::Range;

use crate::device::BATCH;
use crate::error::{Error, Result};
use crate::format::extent::{self, Extent};
use crate::ranges::length;
use crate::{BLOCK, BLOCK_BYTES, FileData, Image};

/// Block numbers within a file have 32 bits, and the last one is reserved.
const MAX_FILE: u64 = (u32::MAX as u64) * BLOCK_BYTES;

/// The blocks that are reserved, and then written back, in one go. Beside a call for each write, that saves a third
/// of the kernel's time on ext4. A lane reserves only once it has written this many.
const SPAN: u64 = 1024;

/// The blocks that a lane wrote.
#[derive(Debug, Default)]
pub struct Written(pub(crate) Vec<Range<u64>>);

pub struct Lane<'a> {
    image: &'a Image<'a>,
    lane: usize,
    /// How many of the lane's blocks have been taken.
    taken: u64,
    /// The blocks that are taken but not yet written. The first of them are in `buffer`.
    run: Range<u64>,
    /// Whole blocks, then the part of one that is being filled.
    buffer: Vec<u8>,
    doomed: bool,
    written: Written,
    /// Where the reserved blocks end, if that is within `run`.
    reserved: u64,
    /// Written, and not yet sent on to the storage.
    unsent: Range<u64>,
}

impl<'a> Lane<'a> {
    pub(crate) fn new(image: &'a Image<'a>, lane: usize) -> Self {
        Self {
            image,
            lane,
            taken: 0,
            run: 0..0,
            buffer: Vec::with_capacity(BATCH),
            doomed: false,
            written: Written::default(),
            reserved: 0,
            unsent: 0..0,
        }
    }

    /// Starts the next file. `doomed` guesses that it will not be in the tree, which only tells the device not to hurry.
    pub fn file(&mut self, size: u64, doomed: bool) -> Result<FileWriter<'_, 'a>> {
        if size > MAX_FILE {
            return Err(Error::Unrepresentable("a file of 16 TiB or more"));
        }
        if doomed != self.doomed {
            self.flush()?;
            self.doomed = doomed;
        }
        Ok(FileWriter { lane: self, size, block: 0, extents: Vec::new() })
    }

    pub fn finish(mut self) -> Result<Written> {
        self.flush()?;
        self.send();
        if self.reserved > self.run.start {
            let (device, offset) = self.image.address(self.run.start);
            device.erase(offset, (self.reserved - self.run.start) * BLOCK_BYTES)?;
        }
        Ok(self.written)
    }

    /// Keeps the last block of the buffer unless it is all zeros, and says where it will be.
    fn keep_block(&mut self) -> Result<Option<u64>> {
        let before = self.buffer.len() - BLOCK;
        if self.buffer[before..] == [0; BLOCK] {
            self.buffer.truncate(before);
            return Ok(None);
        }
        if self.run.is_empty() {
            self.run = self.image.next_run(self.lane, self.taken);
            self.taken += length(&self.run);
        }
        let place = self.run.start + (before / BLOCK) as u64;
        // Aligned writes let the page cache use its largest pages.
        if place + 1 == self.run.end || (place + 1).is_multiple_of((BATCH / BLOCK) as u64) {
            self.flush()?;
        }
        Ok(Some(place))
    }

    fn flush(&mut self) -> Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let blocks = self.run.start..self.run.start + (self.buffer.len() / BLOCK) as u64;
        let (device, offset) = self.image.address(blocks.start);
        let stored = self.taken - length(&self.run);
        if blocks.end > self.reserved && stored >= SPAN && !self.doomed {
            let end = blocks.end.next_multiple_of(SPAN).min(self.run.end);
            self.reserved = if device.reserve(offset, (end - blocks.start) * BLOCK_BYTES) { end } else { 0 };
        }
        device.write(offset, &self.buffer)?;
        self.buffer.clear();
        self.run.start = blocks.end;
        if !self.doomed {
            self.unsent = if self.unsent.is_empty() { blocks.start } else { self.unsent.start }..blocks.end;
        }
        if self.doomed || self.run.is_empty() || blocks.end.is_multiple_of(SPAN) {
            self.send();
        }
        self.written.0.push(blocks);
        Ok(())
    }

    fn send(&mut self) {
        let blocks = std::mem::take(&mut self.unsent);
        let (device, offset) = self.image.address(blocks.start);
        device.write_back(offset, length(&blocks) * BLOCK_BYTES);
    }
}

pub struct FileWriter<'l, 'a> {
    lane: &'l mut Lane<'a>,
    size: u64,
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
            let room = BLOCK - self.lane.buffer.len() % BLOCK;
            let (piece, rest) = bytes.split_at(room.min(bytes.len()));
            self.lane.buffer.extend_from_slice(piece);
            if piece.len() == room {
                self.end_block()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<FileData> {
        self.pad_block()?;
        Ok(FileData { size: self.size, extents: self.extents.into() })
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
        if let Some(place) = self.lane.keep_block()? {
            extent::append(&mut self.extents, self.block, place..place + 1);
        }
        self.block += 1;
        Ok(())
    }
}
