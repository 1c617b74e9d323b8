//! Chooses the disk's size, and a place for every block that has none yet or cannot stay. It does no I/O.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ops::Range;

use crate::error::{Error, Result};
use crate::format::extent::{self, Extent};
use crate::geometry::{GROUP, Geometry, MAX_BLOCKS};
use crate::inodes::{Inodes, Listed};
use crate::ranges::{Ranges, length};
use crate::{BLOCK_BYTES, Sizing};

/// A size that is worked out is a whole number of mebibytes.
const STEP: u64 = (1 << 20) / BLOCK_BYTES;

/// The blocks of one inode.
pub struct Placed<'a> {
    pub extents: Cow<'a, [Extent]>,
    pub tree: Box<[u64]>,
    /// Zero for none.
    pub xattr_block: u64,
}

pub struct Plan<'a> {
    /// The file's length. The file system may end a few blocks before it.
    pub size: u64,
    pub geometry: Geometry,
    /// In the order of the inodes' list.
    pub placed: Vec<Placed<'a>>,
    /// Blocks that a lane wrote, and the block to which the first of them goes.
    pub moves: Vec<(Range<u64>, u64)>,
    pub used: Ranges,
}

/// Hands out the largest gap first, so that what is placed here lies in few pieces.
struct Allocator {
    /// The next to use is the last.
    gaps: Vec<Range<u64>>,
}

impl Allocator {
    fn new(taken: &Ranges, blocks: u64) -> Self {
        let mut gaps: Vec<_> = taken.gaps(0..blocks).collect();
        gaps.sort_by_key(|gap| (length(gap), Reverse(gap.start)));
        Self { gaps }
    }

    /// At least one block, and at most `most`.
    fn take(&mut self, most: u64) -> Option<Range<u64>> {
        let gap = self.gaps.pop()?;
        let end = gap.end.min(gap.start + most);
        self.gaps.extend((end < gap.end).then_some(end..gap.end));
        Some(gap.start..end)
    }

    /// Finds `count` blocks for a file from its block `logical` on. `each` hears of every piece, and its offset.
    fn extend(
        &mut self,
        extents: &mut Vec<Extent>,
        logical: u64,
        count: u64,
        mut each: impl FnMut(u64, Range<u64>),
    ) -> Option<()> {
        let mut done = 0;
        while done < count {
            let piece = self.take(count - done)?;
            extent::append(extents, logical + done, piece.clone());
            each(done, piece.clone());
            done += length(&piece);
        }
        Some(())
    }
}

impl<'a> Plan<'a> {
    pub fn new(inodes: &Inodes<'a>, live: &Ranges, sizing: Sizing) -> Result<Self> {
        let largest = MAX_BLOCKS * BLOCK_BYTES;
        match sizing {
            Sizing::Exactly(size) if size > largest => Err(Error::TooLarge { size, limit: largest }),
            Sizing::Exactly(size) => {
                let geometry = |inodes| Geometry::new(size / BLOCK_BYTES, inodes);
                let mut choices = [percent(inodes.count(), 120), inodes.count()].into_iter().filter_map(geometry);
                match choices.find_map(|geometry| Self::within(size, geometry, inodes, live)) {
                    Some(plan) => Ok(plan),
                    None => Err(Error::TooSmall { needed: Self::fit(inodes, live, 100, size + 1, largest)?.size }),
                }
            }
            Sizing::Fit { percent, least, most } => Self::fit(inodes, live, percent, least, most.min(largest)),
        }
    }

    /// The smallest size, from `least` on, with `share` per cent of the blocks and of the inodes that are in use.
    fn fit(inodes: &Inodes<'a>, live: &Ranges, share: u64, least: u64, most: u64) -> Result<Self> {
        let (content, inode_count) = (inodes.blocks(), percent(inodes.count(), share));
        // A group has no more inodes than blocks.
        let mut blocks = least.div_ceil(BLOCK_BYTES).max(content).max(inode_count / GROUP * GROUP);
        loop {
            blocks = blocks.next_multiple_of(STEP);
            let size = blocks * BLOCK_BYTES;
            if size > most {
                return Err(Error::TooLarge { size, limit: most });
            }
            let mut next = blocks + 1;
            if let Some(geometry) = Geometry::new(blocks, inode_count) {
                let wanted =
                    percent(content + geometry.reserved().iter().map(|range| length(&range)).sum::<u64>(), share);
                if wanted > geometry.blocks {
                    next = next.max(wanted);
                } else if let Some(plan) = Self::within(size, geometry, inodes, live) {
                    return Ok(plan);
                } else {
                    next = next.max(percent(blocks, 101));
                }
            }
            blocks = next;
        }
    }

    fn within(size: u64, geometry: Geometry, inodes: &Inodes<'a>, live: &Ranges) -> Option<Self> {
        let reserved = geometry.reserved();
        let usable: Ranges = reserved.gaps(0..geometry.blocks).collect();
        let mut allocator = Allocator::new(&reserved.iter().chain(live.iter()).collect(), geometry.blocks);
        let (mut placed, mut moves) = (Vec::with_capacity(inodes.list.len()), Vec::new());
        // Directories first, so that they lie together.
        for listed in &inodes.list {
            let mut extents = Vec::new();
            allocator.extend(&mut extents, 0, listed.body_blocks, |_, _| ())?;
            let xattr_block = if listed.has_xattr_block { allocator.take(1)?.start } else { 0 };
            extents.shrink_to_fit();
            placed.push(Placed { extents: extents.into(), tree: Box::default(), xattr_block });
        }
        for (listed, placed) in inodes.list.iter().zip(&mut placed) {
            if !listed.data().is_empty() {
                placed.extents = settle(listed, &usable, &mut allocator, &mut moves)?;
            }
            let tree = (0..extent::tree_blocks(placed.extents.len())).map(|_| Some(allocator.take(1)?.start));
            placed.tree = tree.collect::<Option<_>>()?;
        }
        let used = allocator.gaps.into_iter().collect::<Ranges>().gaps(0..geometry.blocks).collect();
        Some(Self { size, geometry, placed, moves, used })
    }
}

/// A file's extents, after moving the blocks that lie outside `usable`.
fn settle<'a>(
    listed: &Listed<'a>,
    usable: &Ranges,
    allocator: &mut Allocator,
    moves: &mut Vec<(Range<u64>, u64)>,
) -> Option<Cow<'a, [Extent]>> {
    if listed.data().iter().all(|extent| usable.gaps(extent.blocks()).next().is_none()) {
        return Some(listed.data().into());
    }
    let mut extents = Vec::new();
    for old in listed.data() {
        let (mut from, end) = (old.start, old.blocks().end);
        let logical = |block| old.logical + (block - old.start);
        for stays in usable.within(old.blocks()).chain(std::iter::once(end..end)) {
            allocator.extend(&mut extents, logical(from), stays.start - from, |offset, piece| {
                let source = from + offset..from + offset + length(&piece);
                match moves.last_mut() {
                    Some((last, to)) if (last.end, *to + length(last)) == (source.start, piece.start) => {
                        last.end = source.end
                    }
                    _ => moves.push((source, piece.start)),
                }
            })?;
            from = stays.end;
            extent::append(&mut extents, logical(stays.start), stays);
        }
    }
    Some(extents.into())
}

fn percent(amount: u64, share: u64) -> u64 {
    (amount * share).div_ceil(100)
}
