//! One hash for each block of a sparse file, kept up to date while the blocks are written in any order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use davit_ext4::index;

/// Hashes are stored in pages of this many. The disk checksum depends on the number.
pub const PAGE: u64 = 1024;

type Pages<const N: usize> = BTreeMap<u64, Vec<[u8; N]>>;

pub struct BlockHashes<const N: usize> {
    /// The hash of a block that was never written.
    of_hole: [u8; N],
    pages: Mutex<Pages<N>>,
}

impl<const N: usize> BlockHashes<N> {
    pub fn new(of_hole: [u8; N]) -> Self {
        Self { of_hole, pages: Mutex::default() }
    }

    /// The pages that were ever written to, by number.
    pub fn pages(&self) -> MutexGuard<'_, Pages<N>> {
        self.pages.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set(&self, first_block: u64, hashes: impl IntoIterator<Item = [u8; N]>) {
        let mut pages = self.pages();
        for (block, hash) in (first_block..).zip(hashes) {
            let page = pages.entry(block / PAGE).or_insert_with(|| vec![self.of_hole; index(PAGE)]);
            page[index(block % PAGE)] = hash;
        }
    }

    pub fn erase(&self, blocks: Range<u64>) {
        self.set(blocks.start, blocks.map(|_| self.of_hole));
    }

    pub fn get(&self, blocks: Range<u64>) -> Vec<[u8; N]> {
        let pages = self.pages();
        blocks.map(|block| pages.get(&(block / PAGE)).map_or(self.of_hole, |page| page[index(block % PAGE)])).collect()
    }
}
