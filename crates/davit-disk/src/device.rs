//! A staged file as the ext4 writer's device.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use davit_base::units::Size;
use davit_base::{Error, IoContext, Result, fault};
use davit_ext4::{BLOCK, BLOCK_BYTES, Device};
use davit_store::page_cache::{self, DropBehind};
use davit_store::{durable::Staged, files, reflink};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::checksum::{BlockSum, BlockSums};
use crate::verity::TreeBuilder;

/// A shorter write is left to the final fsync: starting each by itself would cost more than it saves.
const WRITEBACK_FROM: u64 = 64 << 10;

/// This much of a disk stays in the page cache, so that a small image's first boot reads nothing from storage.
const KEEP_CACHED_BYTES: u64 = 256 << 20;

pub struct FileDevice {
    staged: Staged,
    sums: BlockSums,
    hash_tree: Option<TreeBuilder>,
    /// `None` for a file that is never synced.
    pages: Option<Mutex<DropBehind>>,
    has_written: AtomicBool,
    /// Cleared at the first refusal of a reflink.
    can_clone: AtomicBool,
}

/// Blocks that were read from an earlier disk, and that match their sums.
pub(crate) struct DonatedBlocks<'a> {
    pub file: &'a File,
    pub offset: u64,
    pub bytes: &'a [u8],
    pub sums: &'a [BlockSum],
}

impl FileDevice {
    /// What is written starts on its way to the disk at once, so that the final fsync has little left to do.
    pub fn new(staged: Staged) -> Self {
        Self { pages: Some(Mutex::new(DropBehind::new(KEEP_CACHED_BYTES))), ..Self::temporary(staged) }
    }

    /// For a file that is never synced.
    pub(crate) fn temporary(staged: Staged) -> Self {
        Self {
            staged,
            sums: BlockSums::default(),
            hash_tree: None,
            pages: None,
            has_written: false.into(),
            can_clone: true.into(),
        }
    }

    pub(crate) fn with_hash_tree(self, hash_tree: Option<TreeBuilder>) -> Self {
        Self { hash_tree, ..self }
    }

    pub(crate) fn hash_tree(&self) -> Option<&TreeBuilder> {
        self.hash_tree.as_ref()
    }

    pub fn into_file(self) -> Staged {
        self.staged
    }

    pub(crate) fn checksum(&self, size: u64) -> String {
        self.sums.finish(size)
    }

    pub(crate) fn block_sums(&self, blocks: Range<u64>) -> Vec<BlockSum> {
        self.sums.0.get(blocks)
    }

    /// Shares the blocks with their file where the file system can, and otherwise writes them.
    pub(crate) fn put_donated(&self, offset: u64, blocks: &DonatedBlocks<'_>) -> Result<()> {
        self.sums.0.set(offset / BLOCK_BYTES, blocks.sums.iter().copied());
        if let Some(tree) = &self.hash_tree {
            tree.written(offset, blocks.bytes);
        }

        let file = self.staged.file();
        let length = blocks.bytes.len() as u64;
        if self.can_clone.load(Ordering::Relaxed) {
            if reflink::clone_range(blocks.file, blocks.offset..blocks.offset + length, file, offset).is_ok() {
                return Ok(());
            }
            self.can_clone.store(false, Ordering::Relaxed);
        }
        self.reserve(offset, length);
        file.write_all_at(blocks.bytes, offset).at("write", self.staged.path())?;
        self.write_back(offset, length);
        Ok(())
    }

    fn with_path<T>(&self, action: &str, result: io::Result<T>) -> io::Result<T> {
        result.map_err(|cause| Error::io(action, self.staged.path(), cause).into())
    }
}

impl Device for FileDevice {
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if !self.has_written.swap(true, Ordering::Relaxed) {
            self.with_path("write", fault::step("write", self.staged.path()))?;
        }
        self.sums.written(offset, bytes);
        if let Some(tree) = &self.hash_tree {
            tree.written(offset, bytes);
        }
        self.with_path("write", self.staged.file().write_all_at(bytes, offset))
    }

    fn reserve(&self, offset: u64, length: u64) -> bool {
        // The file grows with it, since ext4 erases nothing beyond the end.
        self.pages.is_some() && files::reserve(self.staged.file(), offset, length, FallocateFlags::empty())
    }

    fn write_back(&self, offset: u64, length: u64) {
        let Some(pages) = &self.pages else { return };
        if length < WRITEBACK_FROM {
            return;
        }
        files::start_writeback(self.staged.file(), offset, length);
        let due = pages.lock().unwrap_or_else(PoisonError::into_inner).push(offset..offset + length);
        for range in due {
            page_cache::drop_pages(self.staged.file(), range);
        }
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.with_path("read", self.staged.file().read_exact_at(into, offset))
    }

    fn erase(&self, offset: u64, length: u64) -> io::Result<()> {
        let blocks = offset / BLOCK_BYTES..(offset + length) / BLOCK_BYTES;
        self.sums.0.erase(blocks.clone());
        if let Some(tree) = &self.hash_tree {
            tree.erased(blocks);
        }

        let file = self.staged.file();
        let erased = match fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => {
                (offset..offset + length).step_by(BLOCK).try_for_each(|at| file.write_all_at(&[0; BLOCK], at))
            }
            other => other.map_err(io::Error::from),
        };
        self.with_path("write", erased)
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.with_path("resize", fault::step("resize", self.staged.path()))?;
        self.with_path("resize", self.staged.file().set_len(length))
    }
}

/// Converts a failure of the ext4 writer to davit's error.
pub fn ext4_error(error: davit_ext4::Error) -> Error {
    match error {
        davit_ext4::Error::Io(cause) => Error::io("write", Path::new("the disk"), cause),
        davit_ext4::Error::TooSmall { needed } => Error::invalid("the size is too small for the disk's content")
            .hint(format!("give it {}MiB or more", needed >> 20)),
        davit_ext4::Error::TooLarge { size, limit } => {
            Error::invalid(format!("the disk would have {}, more than the limit of {}", Size(size), Size(limit)))
                .hint("choose a size under 16 TiB with --size, or raise `max_size` under [disk] in davit.toml")
        }
        other @ davit_ext4::Error::Unrepresentable(_) => Error::invalid(&other).with_source(other),
    }
}
