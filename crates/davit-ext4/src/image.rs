//! An image from its first lane to its superblock.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::device::{BATCH, Batch};
use crate::error::Result;
use crate::format::{Checksum, extent::Extent, superblock::Superblock};
use crate::inodes::{Inodes, Listed, Subject};
use crate::metadata::Metadata;
use crate::plan::Plan;
use crate::ranges::{Ranges, length};
use crate::stripes::{SPOOL, SPOOL_PIECE};
use crate::{Attributes, BLOCK, BLOCK_BYTES, Device, FileData, Lane, Node, Stripes, Time, Tree, Written, index};

#[derive(Clone, Copy, Debug)]
pub enum Sizing {
    /// So many bytes.
    Exactly(u64),
    /// `percent` of the blocks and of the inodes in use, in whole mebibytes, between `least` and `most` bytes.
    Fit { percent: u64, least: u64, most: u64 },
}

#[derive(Clone, Copy, Debug)]
pub struct Options<'a> {
    pub sizing: Sizing,
    /// The first half becomes the UUID, and the second the seed of the directories' hash.
    pub identity: [u8; 32],
    /// Up to 16 bytes.
    pub label: &'a str,
}

#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub size: u64,
    /// With the metadata and the journal.
    pub used_bytes: u64,
    pub inodes: u64,
    /// The data that had to be written a second time.
    pub moved_bytes: u64,
}

pub struct Image<'a> {
    disk: &'a dyn Device,
    spool: &'a dyn Device,
    stripes: Stripes,
    spooled: AtomicU64,
}

impl<'a> Image<'a> {
    /// `spool` is scratch space, which only a lane far longer than its weight uses.
    pub fn new(disk: &'a dyn Device, spool: &'a dyn Device, stripes: Stripes) -> Self {
        Self { disk, spool, stripes, spooled: AtomicU64::new(SPOOL) }
    }

    /// An image whose files are all empty.
    pub fn without_data(disk: &'a dyn Device) -> Self {
        Self::new(disk, disk, Stripes::new(&[]))
    }

    /// The lane of the weight at this index. Ask for each at most once.
    pub fn lane(&self, index: usize) -> Lane<'_> {
        Lane::new(self, index)
    }

    /// The next blocks for a lane that has `taken` so many.
    pub(crate) fn next_run(&self, lane: usize, taken: u64) -> Range<u64> {
        if taken < self.stripes.capacity(lane) {
            return self.stripes.locate(lane, taken);
        }
        let start = self.spooled.fetch_add(SPOOL_PIECE, Ordering::Relaxed);
        start..start + SPOOL_PIECE
    }

    pub(crate) fn address(&self, block: u64) -> (&dyn Device, u64) {
        match block.checked_sub(SPOOL) {
            Some(spooled) => (self.spool, spooled * BLOCK_BYTES),
            None => (self.disk, block * BLOCK_BYTES),
        }
    }

    /// The first `most` bytes of a file whose lane has finished.
    pub fn read(&self, file: &FileData, most: usize) -> Result<Vec<u8>> {
        let size = index(file.size).min(most);
        let mut bytes = vec![0; size.next_multiple_of(BLOCK)];
        for extent in &file.extents {
            let skipped = bytes.chunks_exact_mut(BLOCK).skip(index(extent.logical));
            for (into, block) in skipped.zip(extent.blocks()) {
                let (device, offset) = self.address(block);
                device.read(offset, into)?;
            }
        }
        bytes.truncate(size);
        Ok(bytes)
    }

    /// Completes the file system around the data of all the lanes. Syncing it is left to the caller.
    pub fn finish(&self, mut tree: Tree, written: Vec<Written>, options: &Options<'_>) -> Result<Summary> {
        // e2fsck counts its absence as a fault.
        if tree.child(Tree::ROOT, b"lost+found").is_none() {
            let folder = tree.add(Node::directory(Attributes::plain(0o700, Time::default())));
            tree.link(Tree::ROOT, b"lost+found", folder)?;
        }
        let mut uuid: [u8; 16] = std::array::from_fn(|i| options.identity[i]);
        // Version 8, "custom", in the standard variant (RFC 9562).
        (uuid[6], uuid[8]) = (uuid[6] & 0x0f | 0x80, uuid[8] & 0x3f | 0x80);
        // Never all zeros, which would stand for a built-in seed.
        let hash_seed = std::array::from_fn(|i| u32::from_le_bytes(options.identity.as_chunks().0[4 + i]) | 1);

        let inodes = Inodes::of(&tree, hash_seed)?;
        let live: Ranges = inodes.list.iter().flat_map(Listed::data).map(Extent::blocks).collect();
        let plan = Plan::new(&inodes, &live, options.sizing)?;
        let stale = self.settle_data(&plan, &live, &written.into_iter().flat_map(|lane| lane.0).collect())?;
        let used: u64 = plan.used.iter().map(|range| length(&range)).sum();
        let write_metadata = || {
            let seed = Checksum::START.over(&uuid);
            let mut metadata = Metadata { inodes: &inodes, plan: &plan, seed, blocks: Batch::new(self.disk) };
            let journal_map = metadata.write_inodes(Batch::new(self.disk), uuid)?;
            metadata.write_groups(&Superblock {
                geometry: &plan.geometry,
                uuid,
                hash_seed,
                label: options.label,
                free_blocks: plan.geometry.blocks - used,
                free_inodes: plan.geometry.groups * plan.geometry.inodes_per_group - inodes.count(),
                has_value_inodes: inodes.list.iter().any(|listed| matches!(listed.subject, Subject::Value(_))),
                journal_map,
            })
        };
        // Erasing mostly waits for the storage, so all that is not in the metadata's way goes on beside it.
        self.erase(stale.iter().flat_map(|range| plan.used.within(range)), plan.size)?;
        let free: Vec<_> = stale.iter().flat_map(|range| plan.used.gaps(range)).collect();
        std::thread::scope(|scope| {
            let erasing = (!free.is_empty()).then(|| scope.spawn(|| self.erase(free.into_iter(), plan.size)));
            write_metadata()?;
            erasing.map_or(Ok(()), |thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;
        let moved: u64 = plan.moves.iter().map(|(from, _)| length(from)).sum();
        Ok(Summary {
            size: plan.size,
            used_bytes: used * BLOCK_BYTES,
            inodes: inodes.count(),
            moved_bytes: moved * BLOCK_BYTES,
        })
    }

    /// Puts all live data in its final place. Of the disk's other blocks, it gives those that are not zeros.
    fn settle_data(&self, plan: &Plan<'_>, live: &Ranges, written: &Ranges) -> Result<Ranges> {
        let mut buffer = Vec::new();
        let mut moved = Batch::new(self.disk);
        for (from, to) in &plan.moves {
            for start in from.clone().step_by(BATCH / BLOCK) {
                buffer.resize(index(from.end - start).min(BATCH / BLOCK) * BLOCK, 0);
                let (device, offset) = self.address(start);
                device.read(offset, &mut buffer)?;
                moved.write(to + (start - from.start), &buffer)?;
            }
        }
        moved.flush()?;
        self.disk.set_len(plan.size)?;

        let vacated: Ranges = plan.moves.iter().map(|(from, _)| from.clone()).collect();
        let filled = plan.moves.iter().map(|(from, to)| *to..to + length(from));
        let kept: Ranges = live.iter().flat_map(|range| vacated.gaps(range)).chain(filled).collect();
        Ok(written.within(0..plan.size.div_ceil(BLOCK_BYTES)).flat_map(|range| kept.gaps(range)).collect())
    }

    fn erase(&self, ranges: impl Iterator<Item = Range<u64>>, size: u64) -> Result<()> {
        for blocks in ranges {
            let offset = blocks.start * BLOCK_BYTES;
            self.disk.erase(offset, (blocks.end * BLOCK_BYTES).min(size) - offset)?;
        }
        Ok(())
    }
}
