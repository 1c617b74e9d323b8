//! The checksum in a disk's metadata. It finds damage, not forgery.
//!
//! Blocks are written out of order, so a plain hash of the file would mean reading it all again. Instead each block
//! gets its 64-bit XXH3 as it is written, XORed with that of a block of zeros so that a hole counts as 0. The checksum is
//! `xxh3-blocks:` and the SHA-256 of: the file's length, then for each run of 1024 blocks whose values are not all 0,
//! the run's number and its values. All have 64 bits, little-endian.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{LazyLock, Mutex, PoisonError};

use davit_base::{IoContext, Result};
use davit_ext4::BLOCK;
use davit_oci::Hasher;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

const RUN: u64 = 1024;
const BLOCK_BYTES: u64 = BLOCK as u64;

static OF_ZEROS: LazyLock<u64> = LazyLock::new(|| XxHash3_64::oneshot(&[0; BLOCK]));

#[derive(Default)]
pub(super) struct BlockSums(Mutex<BTreeMap<u64, Vec<[u8; 8]>>>);

impl BlockSums {
    pub fn written(&self, offset: u64, bytes: &[u8]) {
        let values: Vec<u64> = bytes.chunks(BLOCK).map(|block| XxHash3_64::oneshot(block) ^ *OF_ZEROS).collect();
        self.set(offset, values.into_iter());
    }

    pub fn erased(&self, offset: u64, length: u64) {
        self.set(offset, (0..length / BLOCK_BYTES).map(|_| 0));
    }

    fn set(&self, offset: u64, values: impl Iterator<Item = u64>) {
        let mut runs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (block, value) in (offset / BLOCK_BYTES..).zip(values) {
            let run = runs.entry(block / RUN).or_insert_with(|| (0..RUN).map(|_| [0; 8]).collect());
            run[(block % RUN) as usize] = value.to_le_bytes();
        }
    }

    /// Returns the checksum of a file of `size` bytes. What was written beyond it does not count.
    pub fn finish(&self, size: u64) -> String {
        self.erased(size, size.next_multiple_of(RUN * BLOCK_BYTES) - size);
        let mut hasher = Hasher::default();
        hasher.update(&size.to_le_bytes());
        let runs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (number, values) in runs.range(..size.div_ceil(RUN * BLOCK_BYTES)) {
            if values.iter().any(|value| *value != [0; 8]) {
                hasher.update(&number.to_le_bytes());
                hasher.update(values.as_flattened());
            }
        }
        format!("xxh3-blocks:{}", hasher.finish().hex())
    }
}

/// The checksum of a disk as it is now.
pub fn of_file(path: &Path) -> Result<String> {
    let file = File::open(path).at("open", path)?;
    let sums = BlockSums::default();
    let size = for_each_stored(&file, path, |offset, bytes| {
        sums.written(offset, bytes);
        Ok(())
    })?;
    Ok(sums.finish(size))
}

/// Reads the blocks of a file that are neither holes nor all zeros, and returns its length.
pub fn for_each_stored(file: &File, path: &Path, mut each: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<u64> {
    let size = file.metadata().at("inspect", path)?.len();
    let mut buffer = vec![0; 128 * BLOCK];
    let mut offset = 0;
    while offset < size {
        offset = match seek(file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => break,
            Err(Errno::INVAL) => offset,
            found => found.at("read", path)? / BLOCK_BYTES * BLOCK_BYTES,
        };
        let count = usize::try_from(size - offset).unwrap_or(usize::MAX).min(buffer.len());
        file.read_exact_at(&mut buffer[..count], offset).at("read", path)?;

        let stored: Vec<bool> = buffer[..count].chunks(BLOCK).map(|block| *block != [0; BLOCK]).collect();
        let mut start = 0;
        for run in stored.chunk_by(|a, b| a == b) {
            let end = (start + run.len() * BLOCK).min(count);
            if run[0] {
                each(offset + start as u64, &buffer[start..end])?;
            }
            start = end;
        }
        offset += count as u64;
    }
    Ok(size)
}
