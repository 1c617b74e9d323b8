//! Drops the pages of a large file from the page cache behind the code that streams through it.
//!
//! The kernel then reuses the same few pages. Otherwise a large image pushes out what running guests have cached, and
//! touches memory for the first time, which is slow in a virtual machine.

use std::collections::VecDeque;
use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;

use rustix::fs::{Advice, fadvise};

/// A range is dropped once this many bytes have followed it, by when its write-back has usually ended. Pages that are
/// still being written stay, so slow storage gets a second pass. Waiting for them with `sync_file_range` would consume
/// a write error that the final fsync must report.
const LAGS: [u64; 2] = [64 << 20, 512 << 20];

#[derive(Debug, Default)]
pub struct DropBehind {
    /// How many more bytes stay cached.
    keep_bytes: u64,
    passes: [Queue; 2],
}

#[derive(Debug, Default)]
struct Queue {
    ranges: VecDeque<Range<u64>>,
    bytes: u64,
}

impl DropBehind {
    /// The first `keep_bytes` that are pushed are never dropped.
    pub fn new(keep_bytes: u64) -> Self {
        Self { keep_bytes, ..Self::default() }
    }

    /// Notes a range that is not needed again, and whose write-back has started. Returns the ranges to drop now.
    pub fn push(&mut self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut due = Vec::new();
        let length = range.end - range.start;
        if self.keep_bytes > 0 {
            self.keep_bytes = self.keep_bytes.saturating_sub(length);
            return due;
        }
        for (queue, lag) in self.passes.iter_mut().zip(LAGS) {
            queue.ranges.push_back(range.clone());
            queue.bytes += length;
            while queue.bytes > lag
                && let Some(oldest) = queue.ranges.pop_front()
            {
                queue.bytes -= oldest.end - oldest.start;
                due.push(oldest);
            }
        }
        due
    }
}

/// Asks the kernel to drop the clean pages of a range. A failure only leaves them cached.
pub fn drop_pages(file: &File, range: Range<u64>) {
    if let Some(length) = NonZeroU64::new(range.end - range.start) {
        let _ = fadvise(file, range.start, Some(length), Advice::DontNeed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_start_stays_and_the_rest_is_dropped_late() {
        const STEP: u64 = 32 << 20;
        let mut pages = DropBehind::new(2 * STEP);
        let dropped: Vec<_> = (0..6).flat_map(|step| pages.push(step * STEP..(step + 1) * STEP)).collect();
        assert_eq!(dropped, [2 * STEP..3 * STEP, 3 * STEP..4 * STEP]);
    }
}
