//! A map from one numbering of blocks to another, such as from a lane's to the disk's.

use std::ops::Range;

use crate::Extent;
use crate::ranges::length;

/// Extents in the order of their `logical` blocks. Unlike a file's extents, they may have any length.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlockMap(Vec<Extent>);

impl BlockMap {
    /// Maps the blocks from `logical` on to `blocks`. `logical` is not below [`BlockMap::end`].
    pub fn push(&mut self, logical: u64, blocks: Range<u64>) {
        match self.0.last_mut() {
            _ if blocks.is_empty() => {}
            Some(last) if last.logical_blocks().end == logical && last.blocks().end == blocks.start => {
                last.count += length(&blocks);
            }
            _ => self.0.push(Extent { logical, start: blocks.start, count: length(&blocks) }),
        }
    }

    pub fn extents(&self) -> &[Extent] {
        &self.0
    }

    /// The logical block after the last one that is mapped.
    pub fn end(&self) -> u64 {
        self.0.last().map_or(0, |last| last.logical_blocks().end)
    }

    /// The parts of the extents that map blocks of `logical`.
    pub fn within(&self, logical: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
        let first = self.0.partition_point(|extent| extent.logical_blocks().end <= logical.start);
        self.0[first..].iter().take_while(move |extent| extent.logical < logical.end).map(move |extent| {
            let from = extent.logical.max(logical.start);
            let to = extent.logical_blocks().end.min(logical.end);
            Extent { logical: from, start: extent.start + (from - extent.logical), count: to - from }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joins_neighbours_and_cuts_to_a_range() {
        let mut map = BlockMap::default();
        map.push(0, 10..12);
        map.push(2, 12..14);
        map.push(6, 14..16);
        assert_eq!(map.extents().len(), 2);
        let parts: Vec<_> = map.within(3..7).map(|extent| (extent.logical, extent.blocks())).collect();
        assert_eq!(parts, [(3, 13..14), (6, 14..15)]);
    }
}
