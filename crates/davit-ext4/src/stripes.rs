//! Which blocks belong to which lane, decided before any is written.
//!
//! The disk is cut into rounds, and each round into one stripe for each lane, as wide as the lane's share of the total
//! weight. Lanes whose lengths are in proportion to their weights therefore end in the same round and leave no gap,
//! whatever those lengths are. A lane that is longer than its weight suggests runs on alone, perhaps past the end of
//! the disk; the plan moves those blocks into the gaps.
//!
//! Every number here is part of the disk format.

use std::ops::Range;

use crate::geometry::{GROUP_BLOCKS, backup_groups};
use crate::{BLOCK_BYTES, ranges::length};

/// The blocks of a round, 32 MiB: long extents, and at most this much lost where the lanes end.
const ROUND_BLOCKS: u64 = 8192;

/// Lanes keep off this many blocks where a superblock goes. That covers the group descriptors of 240 GiB.
const SUPERBLOCK_GAP: u64 = 16;

/// The stripes end at this multiple of the total weight, which keeps a lane that is far longer than its weight from
/// writing at absurd offsets. Its further blocks go to the spool. Real layers expand two to five times.
const MAX_EXPANSION: u64 = 24;

/// The stripes always cover the smallest root disk, and never more than a host file system's largest file.
const MIN_ROUNDS: u64 = 16;
const MAX_ROUNDS: u64 = 1 << 17;

/// A tiny layer is mostly small files. At a block each, they are far longer than the layer's weight suggests.
const MIN_STRIPE_BLOCKS: u64 = 8;

#[derive(Debug)]
pub struct Stripes {
    /// Each lane's stripe within a round.
    lanes: Vec<Range<u64>>,
    round_blocks: u64,
    rounds: u64,
    /// The first block of each copy of the superblock that any disk can have.
    superblock_copies: Vec<u64>,
}

impl Stripes {
    /// Makes one lane for each weight. A weight estimates the lane's length in bytes, up to a factor common to all.
    pub fn new(weights: &[u64]) -> Self {
        let total = weights.iter().map(|weight| u128::from(*weight)).sum::<u128>().max(1);

        let mut lanes = Vec::with_capacity(weights.len());
        let mut round_blocks = 0;
        for weight in weights {
            let share = u128::from(*weight) * u128::from(ROUND_BLOCKS) / total;
            let width = u64::try_from(share).unwrap_or(ROUND_BLOCKS).max(MIN_STRIPE_BLOCKS);
            lanes.push(round_blocks..round_blocks + width);
            round_blocks += width;
        }

        let rounds = total * u128::from(MAX_EXPANSION) / u128::from(BLOCK_BYTES * ROUND_BLOCKS);
        let rounds = u64::try_from(rounds).unwrap_or(u64::MAX).clamp(MIN_ROUNDS, MAX_ROUNDS);
        let superblock_copies = backup_groups(1 << 17).into_iter().map(|group| group * GROUP_BLOCKS).collect();
        Self { lanes, round_blocks, rounds, superblock_copies }
    }

    /// How many blocks the lane has on the disk.
    pub(crate) fn capacity(&self, lane: usize) -> u64 {
        length(&self.lanes[lane]) * self.rounds
    }

    /// The consecutive disk blocks that start with the lane's block `index`, which is below its capacity.
    pub(crate) fn locate(&self, lane: usize, index: u64) -> Range<u64> {
        let stripe = &self.lanes[lane];
        let round = index / length(stripe);
        let within = index % length(stripe);
        let mut start = round * self.round_blocks + stripe.start + within;
        let mut count = length(stripe) - within;
        for superblock in &self.superblock_copies {
            if start < *superblock {
                count = count.min(superblock - start);
                break;
            }
            start += SUPERBLOCK_GAP;
        }
        start..start + count
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ranges::Ranges;

    #[test]
    fn lanes_tile_the_disk_around_the_superblocks() {
        let stripes = Stripes::new(&[3_000_000, 1_000_000, 0]);
        let mut all = Vec::new();
        let mut total = 0;
        for lane in 0..3 {
            let mut index = 0;
            while index < stripes.capacity(lane) {
                all.push(stripes.locate(lane, index));
                index += length(all.last().unwrap());
            }
            total += index;
        }
        let all: Ranges = all.into_iter().collect();
        assert_eq!(
            all.gaps(0..total + 3 * SUPERBLOCK_GAP).collect::<Vec<_>>(),
            [0, 1, 3].map(|g| g * GROUP_BLOCKS..g * GROUP_BLOCKS + SUPERBLOCK_GAP)
        );
        assert_eq!(all.iter().map(|range| length(&range)).sum::<u64>(), total);
    }
}
