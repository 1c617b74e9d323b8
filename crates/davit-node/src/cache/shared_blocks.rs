//! Counts the blocks that disks share through reflinks once.
//!
//! A shared block is charged to the disk that would be evicted last. The sizes then add up to the space that is really
//! used, and evicting in order frees what each item says.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::path::Path;

use davit_store::reflink;

use super::item::Item;

/// The byte ranges of the storage device that are charged already, as their ends by their starts.
#[derive(Default)]
pub struct Charged(BTreeMap<u64, u64>);

impl Charged {
    /// Charges the file's shared blocks, and returns the size of those that were charged before. A file system that
    /// cannot tell shares nothing.
    pub fn add_file(&mut self, path: &Path) -> u64 {
        let Ok(file) = File::open(path) else { return 0 };
        let on_ext4 = rustix::fs::fstatfs(&file).is_ok_and(|stats| stats.f_type == 0xef53);
        if on_ext4 {
            return 0;
        }
        reflink::shared_ranges(&file).unwrap_or_default().into_iter().map(|range| self.add(range)).sum()
    }

    fn add(&mut self, range: Range<u64>) -> u64 {
        let mut overlap = 0;
        let mut merged = range.clone();
        while let Some((&start, &end)) = self.0.range(..range.end).next_back().filter(|(_, end)| **end > range.start) {
            self.0.remove(&start);
            overlap += end.min(range.end) - start.max(range.start);
            merged = merged.start.min(start)..merged.end.max(end);
        }
        self.0.insert(merged.start, merged.end);
        overlap
    }
}

/// Takes the blocks that are charged to another disk off each disk's size. `items` are in the order of eviction.
pub fn discount(items: &mut [Item]) {
    let mut disks: Vec<&mut Item> = items.iter_mut().rev().filter(|item| item.kind.is_disk()).collect();
    disks.sort_by_key(|disk| !disk.is_held());
    let mut charged = Charged::default();
    for disk in disks {
        disk.bytes = disk.bytes.saturating_sub(charged.add_file(&disk.path));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_is_charged_once() {
        let mut charged = Charged::default();
        let overlaps = [10..20, 30..40, 20..25, 15..35, 0..50, 0..50].map(|range| charged.add(range));
        assert_eq!(overlaps, [0, 0, 0, 15, 30, 50]);
    }
}
