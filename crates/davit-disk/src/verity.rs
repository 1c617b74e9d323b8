//! dm-verity hash trees, in the form that `veritysetup format` writes: hash type 1, SHA-256, blocks of 4 KiB.
//!
//! The file's first block is the superblock. The levels of the tree follow, from the top one down. The salt and the UUID
//! come from the disk's key, so every host gets the same root hash. davit also keeps the root hash in the first block,
//! behind the superblock's 512 bytes, where veritysetup and the kernel do not look.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{Context, SHA256};
use davit_base::task::Cancel;
use davit_base::{IoContext, Result, fault};
use davit_ext4::{BLOCK, BLOCK_BYTES, index};
use davit_store::{durable::Staged, files};
use serde::Serialize;

use crate::block_hashes::BlockHashes;
use crate::checksum;
use crate::key::identity;

type Hash = [u8; 32];

const HASHES_PER_BLOCK: u64 = BLOCK_BYTES / 32;
const SUPERBLOCK_SIZE: usize = 512;
const HASH_START_BLOCK: u64 = 1;

/// The hashes that are written at once: 512 KiB.
const BATCH_HASHES: u64 = 128 * HASHES_PER_BLOCK;

/// A disk's hash tree, with what a dm-verity table needs to know of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct HashTree {
    pub path: PathBuf,
    pub root_hash: String,
    pub salt: String,
    pub data_blocks: u64,
    pub hash_start_block: u64,
}

impl HashTree {
    /// The tree at `path`, for the disk with this key and size. Returns `None` if the file is missing, is not whole or
    /// belongs to another disk. Its hashes are not read.
    pub fn open(path: &Path, key: &str, disk_bytes: u64) -> Result<Option<Self>> {
        let Some(file) = files::optional(File::open(path)).at("open", path)? else { return Ok(None) };
        let data_blocks = disk_bytes / BLOCK_BYTES;
        if file.metadata().at("inspect", path)?.len() != tree_bytes(data_blocks) {
            return Ok(None);
        }

        let mut start = [0; SUPERBLOCK_SIZE + 32];
        file.read_exact_at(&mut start, 0).at("read", path)?;
        let (superblock, root_hash) = start.split_at(SUPERBLOCK_SIZE);
        let builder = TreeBuilder::new(key);
        Ok((superblock == builder.superblock(data_blocks)).then(|| Self {
            path: path.to_owned(),
            root_hash: hex::encode(root_hash),
            salt: hex::encode(builder.salt),
            data_blocks,
            hash_start_block: HASH_START_BLOCK,
        }))
    }
}

/// The number of blocks in each level, from the one that hashes the data up to the single block at the top.
fn level_sizes(data_blocks: u64) -> Vec<u64> {
    let mut sizes = Vec::new();
    let mut blocks = data_blocks;
    while blocks > 1 {
        blocks = blocks.div_ceil(HASHES_PER_BLOCK);
        sizes.push(blocks);
    }
    sizes
}

fn tree_bytes(data_blocks: u64) -> u64 {
    (HASH_START_BLOCK + level_sizes(data_blocks).iter().sum::<u64>()) * BLOCK_BYTES
}

fn salted_hash(salt: &[u8], block: &[u8]) -> Hash {
    let mut context = Context::new(&SHA256);
    context.update(salt);
    context.update(block);
    let mut hash = [0; 32];
    hash.copy_from_slice(context.finish().as_ref());
    hash
}

/// Hashes a disk's blocks as they are written, and then gives the tree above them.
pub struct TreeBuilder {
    salt: [u8; 32],
    data_hashes: BlockHashes<32>,
}

impl TreeBuilder {
    pub fn new(key: &str) -> Self {
        let salt = identity(&format!("verity {key}"));
        Self { salt, data_hashes: BlockHashes::new(salted_hash(&salt, &[0; BLOCK])) }
    }

    /// Hashes a finished disk. A disk that lacks the checksum `expected` is an error, since a tree would vouch for it.
    pub fn of_disk(file: &File, path: &Path, key: &str, expected: &str, cancel: &Cancel) -> Result<Self> {
        let builder = Self::new(key);
        checksum::read_checked(file, path, expected, |offset, bytes| {
            builder.written(offset, bytes);
            cancel.check()
        })?;
        Ok(builder)
    }

    pub fn written(&self, offset: u64, bytes: &[u8]) {
        let hashes: Vec<Hash> = bytes.chunks(BLOCK).map(|block| salted_hash(&self.salt, block)).collect();
        self.data_hashes.set(offset / BLOCK_BYTES, hashes);
    }

    pub(crate) fn erased(&self, blocks: Range<u64>) {
        self.data_hashes.erase(blocks);
    }

    /// Writes the tree of a disk of `disk_bytes` to a new staged file in `folder`.
    pub fn stage(&self, disk_bytes: u64, folder: &Path) -> Result<Staged> {
        let staged = Staged::file_in(folder)?;
        let path = staged.path();
        fault::step("write", path).at("write", path)?;
        self.encode(disk_bytes, |offset, bytes| staged.file().write_all_at(bytes, offset).at("write", path))?;
        Ok(staged)
    }

    /// Whether the file at `path` is exactly the tree of a disk of `disk_bytes`.
    pub fn matches(&self, disk_bytes: u64, path: &Path) -> Result<bool> {
        let file = File::open(path).at("open", path)?;
        if file.metadata().at("inspect", path)?.len() != tree_bytes(disk_bytes / BLOCK_BYTES) {
            return Ok(false);
        }
        let mut is_same = true;
        self.encode(disk_bytes, |offset, expected| {
            let mut found = vec![0; expected.len()];
            file.read_exact_at(&mut found, offset).at("read", path)?;
            is_same &= found == expected;
            Ok(())
        })?;
        Ok(is_same)
    }

    /// Passes every byte of the tree's file to `emit`, with its offset. Only the upper levels are held in memory.
    fn encode(&self, disk_bytes: u64, mut emit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let data_blocks = disk_bytes / BLOCK_BYTES;
        let mut level_start = tree_bytes(data_blocks);
        let mut hash_count = data_blocks;
        // The hashes that the current level holds. `None` stands for those of the data.
        let mut hashes: Option<Vec<Hash>> = None;

        for level_blocks in level_sizes(data_blocks) {
            level_start -= level_blocks * BLOCK_BYTES;
            let mut above = Vec::with_capacity(index(level_blocks));
            for first in (0..hash_count).step_by(index(BATCH_HASHES)) {
                let end = hash_count.min(first + BATCH_HASHES);
                let mut bytes = match &hashes {
                    None => self.data_hashes.get(first..end).into_flattened(),
                    Some(hashes) => hashes[index(first)..index(end)].as_flattened().to_vec(),
                };
                bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
                above.extend(bytes.chunks(BLOCK).map(|block| salted_hash(&self.salt, block)));
                emit(level_start + first * 32, &bytes)?;
            }
            hash_count = level_blocks;
            hashes = Some(above);
        }

        let root_hash = hashes.unwrap_or_else(|| self.data_hashes.get(0..1))[0];
        let mut first_block = self.superblock(data_blocks);
        first_block.extend(root_hash);
        first_block.resize(BLOCK, 0);
        emit(0, &first_block)
    }

    /// cryptsetup's `struct verity_sb`, little-endian.
    fn superblock(&self, data_blocks: u64) -> Vec<u8> {
        let mut uuid = self.salt[..16].to_vec();
        // Version 8, "custom", in the standard variant (RFC 9562).
        uuid[6] = uuid[6] & 0x0f | 0x80;
        uuid[8] = uuid[8] & 0x3f | 0x80;

        let mut bytes = b"verity\0\0".to_vec();
        bytes.extend(1_u32.to_le_bytes()); // The superblock's version.
        bytes.extend(1_u32.to_le_bytes()); // The hash type, in which the salt comes first.
        bytes.extend(uuid);
        bytes.extend(b"sha256");
        bytes.resize(64, 0);
        bytes.extend(4096_u32.to_le_bytes()); // The size of a data block.
        bytes.extend(4096_u32.to_le_bytes()); // The size of a hash block.
        bytes.extend(data_blocks.to_le_bytes());
        bytes.extend(32_u16.to_le_bytes()); // The salt's length.
        bytes.resize(88, 0);
        bytes.extend(self.salt);
        bytes.resize(SUPERBLOCK_SIZE, 0);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_opens_only_for_its_own_disk_and_notices_any_change() {
        let folder = tempfile::tempdir().unwrap();
        let size = 129 * BLOCK_BYTES;
        let builder = TreeBuilder::new("key");
        builder.written(128 * BLOCK_BYTES, &[1; BLOCK]);
        let staged = builder.stage(size, folder.path()).unwrap();
        let path = staged.path();

        let bytes = std::fs::read(path).unwrap();
        assert_eq!(bytes.len(), 4 * BLOCK);
        let tree = HashTree::open(path, "key", size).unwrap().unwrap();
        assert_eq!(tree.root_hash, hex::encode(salted_hash(&builder.salt, &bytes[BLOCK..2 * BLOCK])));
        assert_eq!(HashTree::open(path, "other", size).unwrap(), None);

        assert!(builder.matches(size, path).unwrap());
        builder.erased(128..129);
        assert!(!builder.matches(size, path).unwrap());
    }
}
