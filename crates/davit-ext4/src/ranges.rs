//! Sets of blocks, as sorted ranges that do not touch. A bitmap would take 32 MiB for each terabyte.

use std::ops::Range;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(Vec<Range<u64>>);

impl FromIterator<Range<u64>> for Ranges {
    fn from_iter<T: IntoIterator<Item = Range<u64>>>(ranges: T) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        // The stable sort finds the long runs that are in order already.
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let joins = next.start <= kept.end;
            if joins {
                kept.end = kept.end.max(next.end);
            }
            joins
        });
        Self(ranges)
    }
}

impl Ranges {
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.0.iter().cloned()
    }

    /// The parts of `range` that are in the set.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        let first = self.0.partition_point(|ours| ours.end <= range.start);
        let touching = self.0[first..].iter().take_while(move |ours| ours.start < range.end);
        touching.map(move |ours| ours.start.max(range.start)..ours.end.min(range.end))
    }

    /// The parts of `range` that are not in the set.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        let mut from = range.start;
        let end = range.end;
        let bounds = self.within(range).chain(std::iter::once(end..end));
        bounds.filter_map(move |ours| {
            let gap = from..ours.start;
            from = ours.end;
            (!gap.is_empty()).then_some(gap)
        })
    }

    /// The number of blocks in the set.
    pub fn blocks(&self) -> u64 {
        self.0.iter().map(length).sum()
    }
}

pub fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joins_cuts_and_inverts() {
        let set: Ranges = [8..9, 2..4, 4..6, 3..5, 7..7].into_iter().collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), [2..6, 8..9]);
        assert_eq!(set.within(3..20).collect::<Vec<_>>(), [3..6, 8..9]);
        assert_eq!(set.gaps(0..10).collect::<Vec<_>>(), [0..2, 6..8, 9..10]);
        assert_eq!(set.gaps(2..6).count(), 0);
    }
}
