//! The checksum in a disk's metadata. It finds damage, not forgery.
//!
//! Blocks are written out of order, so a plain hash of the file would mean reading it all again. Instead each block
//! gets its 64-bit XXH3 as it is written, XORed with that of a block of zeros so that a hole counts as 0. The checksum is
//! `xxh3-blocks:` and the SHA-256 of: the file's length, then for each run of 1024 blocks whose values are not all 0,
//! the run's number and its values. All have 64 bits, little-endian.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::LazyLock;

use davit_base::{Error, IoContext, Result};
use davit_ext4::{BLOCK, BLOCK_BYTES};
use davit_oci::Hasher;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use crate::block_hashes::{BlockHashes, PAGE};

/// One block's value.
pub(crate) type BlockSum = [u8; 8];

static OF_ZEROS: LazyLock<u64> = LazyLock::new(|| XxHash3_64::oneshot(&[0; BLOCK]));

pub(crate) fn block_sums(bytes: &[u8]) -> Vec<BlockSum> {
    bytes.chunks(BLOCK).map(|block| (XxHash3_64::oneshot(block) ^ *OF_ZEROS).to_le_bytes()).collect()
}

pub(crate) struct BlockSums(pub BlockHashes<8>);

impl Default for BlockSums {
    fn default() -> Self {
        Self(BlockHashes::new([0; 8]))
    }
}

impl BlockSums {
    pub fn written(&self, offset: u64, bytes: &[u8]) {
        self.0.set(offset / BLOCK_BYTES, block_sums(bytes));
    }

    /// Returns the checksum of a file of `size` bytes. What was written beyond it does not count.
    pub fn finish(&self, size: u64) -> String {
        let blocks = size.div_ceil(BLOCK_BYTES);
        self.0.erase(blocks..blocks.next_multiple_of(PAGE));
        let mut hasher = Hasher::default();
        hasher.update(&size.to_le_bytes());
        for (number, values) in self.0.pages().range(..blocks.div_ceil(PAGE)) {
            if values.iter().any(|value| *value != [0; 8]) {
                hasher.update(&number.to_le_bytes());
                hasher.update(values.as_flattened());
            }
        }
        format!("xxh3-blocks:{}", hasher.finish().hex())
    }
}

/// Passes the blocks of a cached disk that are not zeros to `each`, and returns the disk's length. Fails at the end
/// unless the disk has the checksum `expected`.
pub fn read_checked(
    file: &File,
    path: &Path,
    expected: &str,
    mut each: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<u64> {
    let sums = BlockSums::default();
    let size = for_each_stored(file, path, |offset, bytes| {
        sums.written(offset, bytes);
        each(offset, bytes)
    })?;
    if sums.finish(size) != expected {
        let error = Error::storage(format!("the cached disk {} is damaged", path.display()));
        return Err(error.hint("run `davit cache check --repair`"));
    }
    Ok(size)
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
pub(crate) fn for_each_stored(file: &File, path: &Path, mut each: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<u64> {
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
