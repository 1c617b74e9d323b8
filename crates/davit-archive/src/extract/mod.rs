//! The one way to extract: tar or zip into a folder, and never outside it, whatever the names and links say.
//!
//! Modes, times of files, symbolic links and hard links are kept. Setuid and setgid bits, owners, attributes, devices
//! and the Finder's `._` files are not. The owner can always read what was extracted. Nothing is synced, and a
//! failure leaves part of the tree: extract into a folder that gets its name afterwards.

mod destination;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::{File, Permissions};
use std::io::Read;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use davit_base::{Error, ErrorKind, IoContext, Result, fault, task::Cancel, units::Size};

use self::destination::{Destination, confine};
use crate::entry::Chunks;
use crate::{Budget, Entry, Kind, Limits, decode, shown, tar, zip};

/// Called with each range of a file that is complete, as offset and length, so that it can go to the disk early.
pub type Writeback = fn(&File, u64, u64);

/// How much of a large file is written between calls of [`Writeback`]. A whole number of pages.
const WRITEBACK: u64 = 8 << 20;
/// Free space is checked before a file of this size. Writing a smaller one fails as quickly as the check would.
const FREE_SPACE_CHECK_FROM: u64 = 1 << 20;
/// Starts an AppleDouble file, in which macOS keeps the attributes of the file beside it (RFC 1740).
const APPLE_DOUBLE: &[u8] = b"\x00\x05\x16\x07";

pub struct Extractor {
    destination: Destination,
    budget: Budget,
    cancel: Cancel,
    writeback: Writeback,
    /// The folders' modes are set last, so that a read-only folder can be filled.
    folder_modes: BTreeMap<PathBuf, u32>,
    /// The number of devices and FIFOs that were left out.
    skipped: u64,
}

impl Extractor {
    /// `folder` exists. The limits cover all that this extractor is given, and count holes too.
    pub fn new(folder: &Path, limits: Limits, cancel: Cancel) -> Result<Self> {
        let budget = Budget::new(limits);
        let destination = Destination::open(folder, budget.clone())?;
        Ok(Self { destination, budget, cancel, writeback: |_, _, _| {}, folder_modes: BTreeMap::new(), skipped: 0 })
    }

    #[must_use]
    pub fn with_writeback(self, writeback: Writeback) -> Self {
        Self { writeback, ..self }
    }

    /// Extracts further archives into `folder`, within what is left of the limits.
    pub fn continue_in(&mut self, folder: &Path) -> Result<()> {
        self.destination = Destination::open(folder, self.budget.clone())?;
        Ok(())
    }

    /// Extracts a plain, gzip or zstd tar. Success means that `input` was read to its end.
    pub fn tar(&mut self, input: impl Read) -> Result<()> {
        let mut reader = tar::Reader::new(decode(input)?, self.budget.clone());
        while let Some(entry) = reader.next_entry()? {
            if reader.data_offset().is_none() {
                self.budget.spend_bytes(entry.size)?;
            } else if entry.size >= FREE_SPACE_CHECK_FROM {
                self.need_room(entry.size)?;
            }
            self.add(&entry, &mut reader)?;
        }
        self.finish()
    }

    pub fn zip(&mut self, file: &Path) -> Result<()> {
        let reader = zip::Reader::open(file, &self.budget)?;
        self.need_room(reader.bytes)?;
        reader.for_each(|entry, content| {
            if entry.path.starts_with(b"__MACOSX/") {
                return Ok(());
            }
            self.add(entry, content)
        })?;
        self.finish()
    }

    /// Makes an extracted file executable, whatever mode the archive gave it.
    pub fn make_executable(&self, name: &str) -> Result<()> {
        self.destination.make_executable(&confine(name.as_bytes())?)
    }

    /// Fails unless the folder's file system has this many bytes free.
    pub fn need_room(&self, bytes: u64) -> Result<()> {
        let folder = &self.destination.path;
        let stats = rustix::fs::statvfs(folder).at("find the free space of", folder)?;
        let free = stats.f_bavail.saturating_mul(stats.f_frsize);
        // A file system that does not count its blocks, as some FUSE ones do not, reports none at all.
        if bytes <= free || stats.f_blocks == 0 {
            return Ok(());
        }
        let message = format!("{} needs {}, and only {} is free", folder.display(), Size(bytes), Size(free));
        Err(Error::new(ErrorKind::DiskFull, message).hint("free some space, for example with `davit cache gc`"))
    }

    fn add(&mut self, entry: &Entry, content: &mut dyn Chunks) -> Result<()> {
        self.cancel.check()?;
        let path = confine(&entry.path)?;
        match &entry.kind {
            Kind::File => self.file(&path, entry, content),
            // The folder itself is the caller's: `./` often has the mode of somebody's temporary folder.
            Kind::Directory if path.as_os_str().is_empty() => Ok(()),
            Kind::Directory => {
                self.destination.directory(&path)?;
                self.folder_modes.insert(path, u32::from(entry.mode) & 0o1777 | 0o500);
                Ok(())
            }
            Kind::Symlink(target) => self.destination.symlink(&path, target),
            Kind::HardLink(target) => self.destination.hard_link(&path, &confine(target)?),
            Kind::CharDevice { .. } | Kind::BlockDevice { .. } | Kind::Fifo => {
                tracing::debug!("left out {}", shown(&entry.path));
                self.skipped += 1;
                Ok(())
            }
        }
    }

    fn file(&mut self, path: &Path, entry: &Entry, content: &mut dyn Chunks) -> Result<()> {
        // The magic may be cut by the end of a chunk, so it is gathered before anything is decided.
        let mut start = Vec::new();
        if path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"._")) {
            let mut magic = Vec::new();
            while magic.len() < APPLE_DOUBLE.len()
                && let Some((offset, chunk)) = content.chunk()?
            {
                magic.extend(chunk.iter().take(APPLE_DOUBLE.len()));
                start.push((offset, chunk.to_vec()));
            }
            if magic.starts_with(APPLE_DOUBLE) {
                return Ok(());
            }
        }

        let file = self.destination.file(path)?;
        let full = self.destination.path.join(path);
        fault::step("extract", &full).at("write", &full)?;
        let mut end = 0;
        let mut written_back = 0;
        let mut write = |offset: u64, chunk: &[u8]| {
            self.cancel.check()?;
            end = offset + chunk.len() as u64;
            file.write_all_at(chunk, offset).at("write", &full)?;
            let whole = end / WRITEBACK * WRITEBACK;
            if whole > written_back {
                (self.writeback)(&file, written_back, whole - written_back);
                written_back = whole;
            }
            Ok::<_, Error>(())
        };
        for (offset, chunk) in &start {
            write(*offset, chunk)?;
        }
        while let Some((offset, chunk)) = content.chunk()? {
            write(offset, chunk)?;
        }
        if end < entry.size {
            file.set_len(entry.size).at("write", &full)?;
        }
        if end > written_back {
            (self.writeback)(&file, written_back, end - written_back);
        }

        let mode = Permissions::from_mode(u32::from(entry.mode) & 0o777 | 0o400);
        file.set_permissions(mode).at("set the mode of", &full)?;
        let age = Duration::new(entry.mtime.seconds.try_into().unwrap_or(0), entry.mtime.nanos);
        let modified = SystemTime::UNIX_EPOCH.checked_add(age).unwrap_or(SystemTime::UNIX_EPOCH);
        file.set_modified(modified).at("set the time of", &full)
    }

    fn finish(&mut self) -> Result<()> {
        let skipped = std::mem::take(&mut self.skipped);
        if skipped > 0 {
            tracing::warn!("left out {skipped} devices or named pipes of the archive");
        }
        let modes = std::mem::take(&mut self.folder_modes);
        modes.iter().try_for_each(|(path, mode)| self.destination.set_folder_mode(path, *mode))
    }
}
