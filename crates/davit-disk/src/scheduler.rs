//! Gives the cores to the layers that have the most left to unpack.
//!
//! With equal shares the largest layer would end last and alone, with the other cores idle. A layer that waits for the
//! network does not count, so on a slow link every layer keeps up with its download.

use std::io::{self, Read};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use davit_store::BlobReader;

/// A layer's rank changes once in this many compressed bytes, which is some 20 ms of work.
const SLICE: u64 = 4 << 20;

pub struct LayerScheduler {
    cores: usize,
    /// For each layer that could run now, the slices that it has left.
    left: Mutex<Vec<Option<u64>>>,
    changed: Condvar,
}

impl LayerScheduler {
    pub fn new(layers: usize, cores: usize) -> Self {
        Self { cores, left: Mutex::new(vec![None; layers]), changed: Condvar::new() }
    }

    /// Wraps the blob of `layer`, which has `size` bytes.
    pub fn schedule<'a>(&'a self, layer: usize, size: u64, blob: &'a mut BlobReader) -> ScheduledReader<'a> {
        ScheduledReader { scheduler: self, layer, bytes_left: size, blob }
    }

    /// `None` takes the layer out of the ranking.
    fn set_slices_left(&self, layer: usize, slices: Option<u64>) -> MutexGuard<'_, Vec<Option<u64>>> {
        let mut left = self.left.lock().unwrap_or_else(PoisonError::into_inner);
        // Only a layer that falls back can let another one run.
        if std::mem::replace(&mut left[layer], slices) > slices {
            self.changed.notify_all();
        }
        left
    }

    /// Blocks while every core has a layer with more left. A layer on its last slice never waits, because its
    /// whiteouts are worth knowing early.
    fn wait(&self, layer: usize, slices: u64) {
        let outranked = |left: &mut Vec<Option<u64>>| {
            let ahead = left.iter().enumerate().filter(|(other, left)| (**left, *other) > (Some(slices), layer));
            slices > 0 && ahead.count() >= self.cores
        };
        drop(self.changed.wait_while(self.set_slices_left(layer, Some(slices)), outranked));
    }
}

/// A blob whose reads return only while its layer is scheduled.
pub struct ScheduledReader<'a> {
    scheduler: &'a LayerScheduler,
    layer: usize,
    bytes_left: u64,
    blob: &'a mut BlobReader,
}

impl Read for ScheduledReader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.blob.would_block() {
            drop(self.scheduler.set_slices_left(self.layer, None));
        }
        let count = self.blob.read(into)?;
        self.bytes_left = self.bytes_left.saturating_sub(count as u64);
        self.scheduler.wait(self.layer, self.bytes_left / SLICE);
        Ok(count)
    }
}

impl Drop for ScheduledReader<'_> {
    fn drop(&mut self) {
        drop(self.scheduler.set_slices_left(self.layer, None));
    }
}
