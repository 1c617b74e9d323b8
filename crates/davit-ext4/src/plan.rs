//! Chooses the disk's size, and a place for every block that has none yet or cannot stay. It does no I/O.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ops::Range;

use crate::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::format::extent::{self, Extent};
use crate::geometry::{GROUP_BLOCKS, Geometry, MAX_BLOCKS};
use crate::inodes::Inodes;
use crate::ranges::{Ranges, length};

/// A size that is worked out is a whole number of mebibytes.
const SIZE_STEP_BLOCKS: u64 = (1 << 20) / BLOCK_BYTES;

#[derive(Clone, Copy, Debug)]
pub enum Sizing {
    /// This many bytes.
    Exactly(u64),
    /// `percent` of the blocks and of the inodes in use, in whole mebibytes, between `min` and `max` bytes.
    Fit { percent: u64, min: u64, max: u64 },
}

/// The blocks of one inode.
pub struct Placement<'a> {
    pub extents: Cow<'a, [Extent]>,
    /// The blocks of the extent tree.
    pub tree: Box<[u64]>,
    /// Zero for none.
    pub xattr_block: u64,
}

/// Blocks that a lane wrote where they cannot stay.
pub struct Relocation {
    pub from: Range<u64>,
    /// The block to which the first of them goes.
    pub to: u64,
}

impl Relocation {
    pub fn destination(&self) -> Range<u64> {
        self.to..self.to + length(&self.from)
    }
}

pub struct Plan<'a> {
    /// The file's length. The file system may end a few blocks before it.
    pub size: u64,
    pub geometry: Geometry,
    /// In the order of the inodes' list.
    pub placements: Vec<Placement<'a>>,
    pub relocations: Vec<Relocation>,
    pub used: Ranges,
}

/// Hands out the largest gap first, so that what is placed here has few extents.
struct Allocator {
    /// Sorted so that the next gap to use is the last.
    gaps: Vec<Range<u64>>,
    relocations: Vec<Relocation>,
}

impl Allocator {
    fn new(taken: &Ranges, blocks: u64) -> Self {
        let mut gaps: Vec<_> = taken.gaps(0..blocks).collect();
        gaps.sort_by_key(|gap| (length(gap), Reverse(gap.start)));
        Self { gaps, relocations: Vec::new() }
    }

    /// Takes between one and `max` consecutive blocks.
    fn take(&mut self, max: u64) -> Option<Range<u64>> {
        let gap = self.gaps.pop()?;
        let end = gap.end.min(gap.start + max);
        if end < gap.end {
            self.gaps.push(end..gap.end);
        }
        Some(gap.start..end)
    }

    /// Takes `count` blocks for the body of a directory, a long link or an attribute's value.
    fn take_body(&mut self, count: u64) -> Option<Vec<Extent>> {
        let mut extents = Vec::new();
        let mut logical = 0;
        while logical < count {
            let run = self.take(count - logical)?;
            extent::append(&mut extents, logical, run.clone());
            logical += length(&run);
        }
        extents.shrink_to_fit();
        Some(extents)
    }

    /// Finds new blocks for `from`, which holds a file's data from its block `logical` on, and adds them to `extents`.
    fn relocate(&mut self, extents: &mut Vec<Extent>, mut logical: u64, mut from: Range<u64>) -> Option<()> {
        while !from.is_empty() {
            let run = self.take(length(&from))?;
            let moved = from.start..from.start + length(&run);
            from.start = moved.end;
            match self.relocations.last_mut() {
                Some(last) if last.from.end == moved.start && last.destination().end == run.start => {
                    last.from.end = moved.end;
                }
                _ => self.relocations.push(Relocation { from: moved, to: run.start }),
            }
            extent::append(extents, logical, run.clone());
            logical += length(&run);
        }
        Some(())
    }

    /// Returns a file's extents after relocating its blocks that lie outside `usable`.
    fn relocate_extents<'a>(&mut self, data: &'a [Extent], usable: &Ranges) -> Option<Cow<'a, [Extent]>> {
        if data.iter().all(|extent| usable.gaps(extent.blocks()).next().is_none()) {
            return Some(data.into());
        }
        let mut extents = Vec::new();
        for old in data {
            let logical = |block| old.logical + (block - old.start);
            let mut next = old.start;
            for stays in usable.within(old.blocks()) {
                self.relocate(&mut extents, logical(next), next..stays.start)?;
                next = stays.end;
                extent::append(&mut extents, logical(stays.start), stays);
            }
            self.relocate(&mut extents, logical(next), next..old.blocks().end)?;
        }
        Some(extents.into())
    }
}

impl<'a> Plan<'a> {
    /// `live` is the blocks in which the lanes wrote the data of `inodes`.
    pub fn new(inodes: &Inodes<'a>, live: &Ranges, sizing: Sizing) -> Result<Self> {
        let largest = MAX_BLOCKS * BLOCK_BYTES;
        match sizing {
            Sizing::Exactly(size) if size > largest => Err(Error::TooLarge { size, limit: largest }),
            Sizing::Exactly(size) => {
                // Leave spare inodes if their tables fit.
                for inode_count in [percent(inodes.count(), 120), inodes.count()] {
                    if let Some(geometry) = Geometry::new(size / BLOCK_BYTES, inode_count)
                        && let Some(plan) = Self::try_place(size, geometry, inodes, live)
                    {
                        return Ok(plan);
                    }
                }
                Err(Error::TooSmall { needed: Self::fit(inodes, live, 100, size + 1, largest)?.size })
            }
            Sizing::Fit { percent, min, max } => Self::fit(inodes, live, percent, min, max.min(largest)),
        }
    }

    /// Plans the smallest size, from `min` on, with `share` per cent of the blocks and of the inodes that are in use.
    fn fit(inodes: &Inodes<'a>, live: &Ranges, share: u64, min: u64, max: u64) -> Result<Self> {
        let content = inodes.blocks();
        let inode_count = percent(inodes.count(), share);
        // A group has no more inodes than blocks.
        let mut blocks = min.div_ceil(BLOCK_BYTES).max(content).max(inode_count / GROUP_BLOCKS * GROUP_BLOCKS);
        loop {
            blocks = blocks.next_multiple_of(SIZE_STEP_BLOCKS);
            let size = blocks * BLOCK_BYTES;
            if size > max {
                return Err(Error::TooLarge { size, limit: max });
            }

            let mut next = blocks + 1;
            if let Some(geometry) = Geometry::new(blocks, inode_count) {
                let wanted = percent(content + geometry.reserved().blocks(), share);
                if wanted > geometry.blocks {
                    next = next.max(wanted);
                } else if let Some(plan) = Self::try_place(size, geometry, inodes, live) {
                    return Ok(plan);
                } else {
                    next = next.max(percent(blocks, 101));
                }
            }
            blocks = next;
        }
    }

    /// Returns `None` if the geometry has too few free blocks.
    fn try_place(size: u64, geometry: Geometry, inodes: &Inodes<'a>, live: &Ranges) -> Option<Self> {
        let reserved = geometry.reserved();
        let usable: Ranges = reserved.gaps(0..geometry.blocks).collect();
        let mut allocator = Allocator::new(&reserved.iter().chain(live.iter()).collect(), geometry.blocks);

        // Directories come first, so that they lie together.
        let mut placements = Vec::with_capacity(inodes.list.len());
        for info in &inodes.list {
            let extents = allocator.take_body(info.body_blocks)?;
            let xattr_block = if info.has_xattr_block { allocator.take(1)?.start } else { 0 };
            placements.push(Placement { extents: extents.into(), tree: Box::default(), xattr_block });
        }
        for (info, placement) in inodes.list.iter().zip(&mut placements) {
            if !info.data().is_empty() {
                placement.extents = allocator.relocate_extents(info.data(), &usable)?;
            }
            let tree = (0..extent::tree_blocks(placement.extents.len())).map(|_| Some(allocator.take(1)?.start));
            placement.tree = tree.collect::<Option<_>>()?;
        }

        let free: Ranges = allocator.gaps.into_iter().collect();
        let used = free.gaps(0..geometry.blocks).collect();
        Some(Self { size, geometry, placements, relocations: allocator.relocations, used })
    }
}

fn percent(amount: u64, share: u64) -> u64 {
    (amount * share).div_ceil(100)
}
