//! Which blocks belong to which lane, settled before any is written.
//!
//! The disk is cut into rounds, and each round into one stripe for each lane, as wide as the lane's share of the total
//! weight. Lanes whose lengths are in proportion to their weights therefore end in the same round and leave no gap,
//! whatever those lengths are. A lane that is longer than its weight suggests runs on alone, perhaps past the end of
//! the disk; the plan moves those blocks into the gaps.
//!
//! Every number here is part of the disk format.

use std::ops::Range;

use crate::geometry::{GROUP, backup_groups};
use crate::{BLOCK_BYTES, ranges::length};

/// The blocks of a round, 32 MiB: long extents, and at most this much lost where the lanes end.
const ROUND: u64 = 8192;

/// Lanes keep off this many blocks where a superblock goes. That covers the group descriptors of 240 GiB.
const HEAD: u64 = 16;

/// The stripes end at this multiple of the total weight, which keeps a lane that is far longer than its weight from
/// writing at absurd offsets. Its further blocks go to the spool. Real layers expand two to five times.
const REACH: u64 = 24;

/// The stripes always cover the smallest root disk, and never more than a host file system's largest file.
const LEAST_ROUNDS: u64 = 16;
const MOST_ROUNDS: u64 = 1 << 17;

/// Block numbers from here on are in the spool. No disk has that many.
pub const SPOOL: u64 = 1 << 40;

/// The spool is handed out in pieces of this many blocks, in whatever order the lanes ask. That order cannot show in
/// the disk, because every spooled block is moved.
pub const SPOOL_PIECE: u64 = 1024;

#[derive(Debug)]
pub struct Stripes {
    /// Each lane's stripe within a round.
    lanes: Vec<Range<u64>>,
    round: u64,
    rounds: u64,
    heads: Vec<u64>,
}

impl Stripes {
    /// One lane for each weight, which is a guess in bytes at a fixed fraction of its length.
    pub fn new(weights: &[u64]) -> Self {
        let total = weights.iter().map(|weight| u128::from(*weight)).sum::<u128>().max(1);
        let mut round = 0;
        let stripe = |weight: &u64| {
            let width = u64::try_from(u128::from(*weight) * u128::from(ROUND) / total).unwrap_or(ROUND);
            let start = round;
            // A tiny layer is mostly small files, which a block each makes far longer than their weight.
            round += width.max(8);
            start..round
        };
        let lanes = weights.iter().map(stripe).collect();
        let reach = u64::try_from(total * u128::from(REACH) / u128::from(BLOCK_BYTES * ROUND)).unwrap_or(u64::MAX);
        let heads = backup_groups(1 << 17).into_iter().map(|group| group * GROUP).collect();
        Self { lanes, round, rounds: reach.clamp(LEAST_ROUNDS, MOST_ROUNDS), heads }
    }

    /// How many blocks the lane has on the disk.
    pub(crate) fn capacity(&self, lane: usize) -> u64 {
        length(&self.lanes[lane]) * self.rounds
    }

    /// The consecutive disk blocks that start with the lane's block `index`, which is below its capacity.
    pub(crate) fn locate(&self, lane: usize, index: u64) -> Range<u64> {
        let stripe = &self.lanes[lane];
        let (round, within) = (index / length(stripe), index % length(stripe));
        let (mut start, mut count) = (round * self.round + stripe.start + within, length(stripe) - within);
        for head in &self.heads {
            if start < *head {
                count = count.min(head - start);
                break;
            }
            start += HEAD;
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
        let (mut all, mut total) = (Vec::new(), 0);
        for lane in 0..3 {
            let mut index = 0;
            while index < stripes.capacity(lane) {
                all.push(stripes.locate(lane, index));
                index += length(all.last().unwrap());
            }
            total += index;
        }
        let all: Ranges = all.into_iter().collect();
        assert_eq!(all.gaps(0..total + 3 * HEAD).collect::<Vec<_>>(), [0, 1, 3].map(|g| g * GROUP..g * GROUP + HEAD));
        assert_eq!(all.iter().map(|range| length(&range)).sum::<u64>(), total);
    }
}
