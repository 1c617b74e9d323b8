//! An image under construction: it hands out lanes, and then completes the file system around their data.

use std::ops::Range;
use std::thread::Builder;

use crate::device::{BATCH_BYTES, Batch};
use crate::error::Result;
use crate::format::{Checksum, extent::Extent, superblock::Superblock};
use crate::inodes::{InodeInfo, InodeSource, Inodes};
use crate::metadata::MetadataWriter;
use crate::plan::{Plan, Relocation};
use crate::ranges::{Ranges, length};
use crate::space::BlockSpace;
use crate::{
    Attributes, BLOCK, BLOCK_BYTES, BlockMap, Device, Lane, LaneBlocks, Node, Sizing, Stripes, Time, Tree, index,
};

#[derive(Clone, Copy, Debug)]
pub struct Options<'a> {
    pub sizing: Sizing,
    /// The first half becomes the UUID, and the second the seed of the directories' hash.
    pub identity: [u8; 32],
    /// Up to 16 bytes.
    pub label: &'a str,
}

impl Options<'_> {
    fn uuid(&self) -> [u8; 16] {
        let mut uuid: [u8; 16] = std::array::from_fn(|i| self.identity[i]);
        // Version 8, "custom", in the standard variant (RFC 9562).
        uuid[6] = uuid[6] & 0x0f | 0x80;
        uuid[8] = uuid[8] & 0x3f | 0x80;
        uuid
    }

    /// The seed is never all zeros, which would stand for a built-in one.
    fn hash_seed(&self) -> [u32; 4] {
        let (words, _) = self.identity[16..].as_chunks();
        std::array::from_fn(|i| u32::from_le_bytes(words[i]) | 1)
    }
}

#[derive(Clone, Debug)]
pub struct Summary {
    pub size: u64,
    /// Includes the metadata and the journal.
    pub used_bytes: u64,
    pub inodes: u64,
    /// The data that had to be written a second time.
    pub moved_bytes: u64,
    /// For each lane given to [`Image::finish`], where its blocks are on the disk. Those that no file uses are left out.
    pub lanes: Vec<BlockMap>,
}

pub struct Image<'a> {
    space: BlockSpace<'a>,
}

impl<'a> Image<'a> {
    /// `spool` is scratch space, which only a lane far longer than its weight uses.
    pub fn new(disk: &'a dyn Device, spool: &'a dyn Device, stripes: Stripes) -> Self {
        Self { space: BlockSpace::new(disk, spool, stripes) }
    }

    /// An image whose files are all empty.
    pub fn without_data(disk: &'a dyn Device) -> Self {
        Self::new(disk, disk, Stripes::new(&[]))
    }

    /// Returns the lane for the weight at this index. Ask for each lane at most once.
    pub fn lane(&self, index: usize) -> Lane<'_> {
        Lane::new(&self.space, index)
    }

    /// In place of [`Image::lane`], for a lane whose content is known: allocates its `blocks` and writes nothing.
    /// After [`Image::finish`], the caller writes the blocks that [`Summary::lanes`] lists for it.
    pub fn allocate_lane(&self, index: usize, blocks: u64) -> LaneBlocks {
        let mut map = BlockMap::default();
        while map.end() < blocks {
            let run = self.space.next_run(index, map.end());
            let count = length(&run).min(blocks - map.end());
            map.push(map.end(), run.start..run.start + count);
        }
        LaneBlocks { map, is_written: false }
    }

    /// Reads whole blocks of a written lane, from its block `first` on, before the image is finished.
    pub fn read_lane(&self, lane: &LaneBlocks, first: u64, into: &mut [u8]) -> Result<()> {
        for part in lane.map.within(first..first + (into.len() / BLOCK) as u64) {
            let (device, offset) = self.space.address(part.start);
            device.read(offset, &mut into[index(part.logical - first) * BLOCK..][..index(part.count) * BLOCK])?;
        }
        Ok(())
    }

    /// Completes the file system around the data of all the lanes. Syncing it is left to the caller.
    pub fn finish(&self, mut tree: Tree, lanes: &[&LaneBlocks], options: &Options<'_>) -> Result<Summary> {
        // e2fsck reports a file system without /lost+found as damaged.
        if tree.child(Tree::ROOT, b"lost+found").is_none() {
            let folder = tree.add(Node::directory(Attributes::plain(0o700, Time::default())));
            tree.link(Tree::ROOT, b"lost+found", folder)?;
        }

        let inodes = Inodes::of(&tree, options.hash_seed())?;
        let live: Ranges = inodes.list.iter().flat_map(InodeInfo::data).map(Extent::blocks).collect();
        let plan = Plan::new(&inodes, &live, options.sizing)?;
        let written = lanes.iter().filter(|lane| lane.is_written);
        let written: Ranges = written.flat_map(|lane| lane.map.extents()).map(Extent::blocks).collect();
        let moved_bytes = self.relocate_data(&plan.relocations, &written)?;
        self.space.disk.set_len(plan.size)?;

        let stale = stale_blocks(&plan, &live, &written);
        let under_metadata: Vec<_> = stale.iter().flat_map(|range| plan.used.within(range)).collect();
        let in_free_space: Vec<_> = stale.iter().flat_map(|range| plan.used.gaps(range)).collect();
        self.erase(&under_metadata, plan.size)?;
        // Erasing mostly waits for the storage, so free space is erased while the metadata is written.
        std::thread::scope(|scope| {
            let erase = || self.erase(&in_free_space, plan.size);
            let erasing = if in_free_space.is_empty() { None } else { Builder::new().spawn_scoped(scope, erase).ok() };
            self.write_metadata(&inodes, &plan, options)?;
            match erasing {
                Some(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                None => erase(),
            }
        })?;

        let moves = relocation_map(&plan.relocations);
        Ok(Summary {
            size: plan.size,
            used_bytes: plan.used.blocks() * BLOCK_BYTES,
            inodes: inodes.count(),
            moved_bytes,
            lanes: lanes.iter().map(|lane| final_map(&lane.map, &live, &moves)).collect(),
        })
    }

    /// Moves the relocated blocks that were written, and returns their size.
    fn relocate_data(&self, relocations: &[Relocation], written: &Ranges) -> Result<u64> {
        let mut buffer = Vec::new();
        let mut batch = Batch::new(self.space.disk);
        let mut moved_bytes = 0;
        for Relocation { from, to } in relocations {
            for part in written.within(from.clone()) {
                for start in part.clone().step_by(BATCH_BYTES / BLOCK) {
                    buffer.resize(index(part.end - start).min(BATCH_BYTES / BLOCK) * BLOCK, 0);
                    let (device, offset) = self.space.address(start);
                    device.read(offset, &mut buffer)?;
                    batch.write(to + (start - from.start), &buffer)?;
                }
                moved_bytes += length(&part) * BLOCK_BYTES;
            }
        }
        batch.flush()?;
        Ok(moved_bytes)
    }

    fn write_metadata(&self, inodes: &Inodes<'_>, plan: &Plan<'_>, options: &Options<'_>) -> Result<()> {
        let uuid = options.uuid();
        let seed = Checksum::START.over(&uuid);
        let mut writer = MetadataWriter { inodes, plan, seed, blocks: Batch::new(self.space.disk) };
        let journal_map = writer.write_inodes(Batch::new(self.space.disk), uuid)?;
        writer.write_groups(&Superblock {
            geometry: &plan.geometry,
            uuid,
            hash_seed: options.hash_seed(),
            label: options.label,
            free_blocks: plan.geometry.blocks - plan.used.blocks(),
            free_inodes: plan.geometry.groups * plan.geometry.inodes_per_group - inodes.count(),
            has_value_inodes: inodes.list.iter().any(|info| matches!(info.source, InodeSource::XattrValue(_))),
            journal_map,
        })
    }

    fn erase(&self, ranges: &[Range<u64>], disk_size: u64) -> Result<()> {
        for blocks in ranges {
            let offset = blocks.start * BLOCK_BYTES;
            self.space.disk.erase(offset, (blocks.end * BLOCK_BYTES).min(disk_size) - offset)?;
        }
        Ok(())
    }
}

/// The blocks within the disk that a lane wrote, and that hold no file's data after the relocations.
fn stale_blocks(plan: &Plan<'_>, live: &Ranges, written: &Ranges) -> Ranges {
    let vacated: Ranges = plan.relocations.iter().map(|relocation| relocation.from.clone()).collect();
    let filled = plan.relocations.iter().map(Relocation::destination);
    let kept: Ranges = live.iter().flat_map(|range| vacated.gaps(range)).chain(filled).collect();
    written.within(0..plan.size.div_ceil(BLOCK_BYTES)).flat_map(|range| kept.gaps(range)).collect()
}

/// Maps the old numbers of the relocated blocks to their new ones.
fn relocation_map(relocations: &[Relocation]) -> BlockMap {
    let mut sorted: Vec<_> = relocations.iter().collect();
    sorted.sort_by_key(|relocation| relocation.from.start);
    let mut map = BlockMap::default();
    for relocation in sorted {
        map.push(relocation.from.start, relocation.destination());
    }
    map
}

/// Maps a lane's `live` blocks to where they are after `moves`.
fn final_map(lane: &BlockMap, live: &Ranges, moves: &BlockMap) -> BlockMap {
    let mut map = BlockMap::default();
    for extent in lane.extents() {
        let logical = |block| extent.logical + (block - extent.start);
        for blocks in live.within(extent.blocks()) {
            let mut next = blocks.start;
            for moved in moves.within(blocks.clone()) {
                map.push(logical(next), next..moved.logical);
                map.push(logical(moved.logical), moved.blocks());
                next = moved.logical_blocks().end;
            }
            map.push(logical(next), next..blocks.end);
        }
    }
    map
}
