//! A staged file as the ext4 writer's device.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use davit_base::units::Size;
use davit_base::{Error, fault};
use davit_ext4::{BLOCK, Device};
use davit_store::{durable::Staged, files};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::checksum::BlockSums;

/// A shorter write is left to the final fsync: starting each by itself would cost more than it saves.
const WRITEBACK_FROM: u64 = 64 << 10;

pub struct FileDevice<'a> {
    staged: &'a Staged,
    sums: BlockSums,
    write_back: bool,
    has_written: AtomicBool,
}

impl<'a> FileDevice<'a> {
    /// What is written starts on its way to the disk at once, so that the final fsync has little left to do.
    pub fn new(staged: &'a Staged) -> Self {
        Self { staged, sums: BlockSums::default(), write_back: true, has_written: false.into() }
    }

    /// For a file that is never synced.
    pub fn temporary(staged: &'a Staged) -> Self {
        Self { write_back: false, ..Self::new(staged) }
    }

    pub fn checksum(&self, size: u64) -> String {
        self.sums.finish(size)
    }

    fn with_path<T>(&self, action: &str, result: io::Result<T>) -> io::Result<T> {
        result.map_err(|cause| Error::io(action, self.staged.path(), cause).into())
    }
}

impl Device for FileDevice<'_> {
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if !self.has_written.swap(true, Ordering::Relaxed) {
            self.with_path("write", fault::step("write", self.staged.path()))?;
        }
        self.sums.written(offset, bytes);
        self.with_path("write", self.staged.file().write_all_at(bytes, offset))
    }

    fn reserve(&self, offset: u64, length: u64) -> bool {
        // The file grows with it, since ext4 erases nothing beyond the end.
        self.write_back && files::reserve(self.staged.file(), offset, length, FallocateFlags::empty())
    }

    fn write_back(&self, offset: u64, length: u64) {
        if self.write_back && length >= WRITEBACK_FROM {
            files::start_writeback(self.staged.file(), offset, length);
        }
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.with_path("read", self.staged.file().read_exact_at(into, offset))
    }

    fn erase(&self, offset: u64, length: u64) -> io::Result<()> {
        self.sums.erased(offset, length);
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
        self.with_path(
            "resize",
            fault::step("resize", self.staged.path()).and_then(|()| self.staged.file().set_len(length)),
        )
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
                .hint("choose a size with --size, up to 16 TiB, or raise `max_size` under [disk] in davit.toml")
        }
        other @ davit_ext4::Error::Unrepresentable(_) => Error::invalid(&other).with_source(other),
    }
}
