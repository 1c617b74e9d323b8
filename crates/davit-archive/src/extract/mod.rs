//! The one way to extract: tar or zip into a folder, and never outside it, whatever the names and links say.
//!
//! Modes, times of files, symbolic links and hard links are kept. Setuid and setgid bits, owners, attributes, devices
//! and the Finder's `._` files are not. The owner can always read what was extracted. Nothing is synced, and a
//! failure leaves part of the tree: extract into a folder that gets its name afterwards.

#[cfg(test)]
mod tests;
mod tree;

use std::collections::BTreeMap;
use std::fs::{File, Permissions};
use std::io::{BufRead, Read};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use davit_base::{Error, ErrorKind, IoContext, Result, fault, task::Cancel, units::Size};

use self::tree::{Tree, confine};
use crate::zip::{self, Pieces};
use crate::{Budget, Entry, Kind, Limits, decode, shown, tar};

/// Told of each range of a file that is complete, as offset and length, so that it can go to the disk early.
pub type Writeback = fn(&File, u64, u64);

/// How much of a large file is written between calls of [`Writeback`]. A whole number of pages.
const WRITEBACK: u64 = 8 << 20;
/// A smaller file is not worth a question to the file system: writing it fails as quickly.
const ASK_FOR_ROOM: u64 = 1 << 20;
/// Starts an AppleDouble file, in which macOS keeps the attributes of the file beside it (RFC 1740).
const APPLE_DOUBLE: &[u8] = b"\x00\x05\x16\x07";

pub struct Extractor {
    tree: Tree,
    budget: Budget,
    cancel: Cancel,
    writeback: Writeback,
    /// Set last, so that a read-only folder can be filled.
    folder_modes: BTreeMap<PathBuf, u32>,
    skipped: u64,
}

impl<R: BufRead> Pieces for tar::Reader<R> {
    fn piece(&mut self) -> Result<Option<(u64, &[u8])>> {
        self.chunk()
    }
}

impl Extractor {
    /// `folder` exists. The limits cover all that this extractor is given, and count holes too.
    pub fn new(folder: &Path, limits: Limits, cancel: Cancel) -> Result<Self> {
        let budget = Budget::new(limits);
        let tree = Tree::open(folder, budget.clone())?;
        Ok(Self { tree, budget, cancel, writeback: |_, _, _| {}, folder_modes: BTreeMap::new(), skipped: 0 })
    }

    #[must_use]
    pub fn with_writeback(self, writeback: Writeback) -> Self {
        Self { writeback, ..self }
    }

    /// Goes on in `folder`, within what is left of the limits.
    pub fn continue_in(&mut self, folder: &Path) -> Result<()> {
        Tree::open(folder, self.budget.clone()).map(|tree| self.tree = tree)
    }

    /// A plain, gzip or zstd tar. Success means that `input` was read to its end.
    pub fn tar(&mut self, input: impl Read) -> Result<()> {
        let mut reader = tar::Reader::new(decode(input)?, self.budget.clone());
        while let Some(entry) = reader.next_entry()? {
            if reader.data_offset().is_none() {
                self.budget.spend_bytes(entry.size)?;
            } else if entry.size >= ASK_FOR_ROOM {
                self.need_room(entry.size)?;
            }
            self.add(&entry, &mut reader)?;
        }
        self.finish()
    }

    pub fn zip(&mut self, file: &Path) -> Result<()> {
        let reader = zip::Reader::open(file, &self.budget)?;
        self.need_room(reader.bytes)?;
        reader.for_each(|entry, content| match entry.path.starts_with(b"__MACOSX/") {
            true => Ok(()),
            false => self.add(entry, content),
        })?;
        self.finish()
    }

    /// Makes an extracted file executable, whatever mode the archive gave it.
    pub fn make_executable(&self, name: &str) -> Result<()> {
        self.tree.make_executable(&confine(name.as_bytes())?)
    }

    /// Fails unless the folder's file system has this many bytes free.
    pub fn need_room(&self, bytes: u64) -> Result<()> {
        let folder = &self.tree.path;
        let facts = rustix::fs::statvfs(folder).at("find the free space of", folder)?;
        let free = facts.f_bavail.saturating_mul(facts.f_frsize);
        // A file system that does not count its blocks, as some FUSE ones do not, reports none at all.
        if bytes <= free || facts.f_blocks == 0 {
            return Ok(());
        }
        let message = format!("{} needs {}, and only {} is free", folder.display(), Size(bytes), Size(free));
        Err(Error::new(ErrorKind::DiskFull, message).hint("free some space, for example with `davit cache gc`"))
    }

    fn add(&mut self, entry: &Entry, content: &mut dyn Pieces) -> Result<()> {
        self.cancel.check()?;
        let path = confine(&entry.path)?;
        match &entry.kind {
            Kind::File => self.file(&path, entry, content),
            // The folder itself is the caller's: `./` often has the mode of somebody's temporary folder.
            Kind::Directory if path.as_os_str().is_empty() => Ok(()),
            Kind::Directory => {
                self.tree.directory(&path)?;
                self.folder_modes.insert(path, u32::from(entry.mode) & 0o1777 | 0o500);
                Ok(())
            }
            Kind::Symlink(target) => self.tree.symlink(&path, target),
            Kind::HardLink(target) => self.tree.hard_link(&path, &confine(target)?),
            Kind::CharDevice { .. } | Kind::BlockDevice { .. } | Kind::Fifo => {
                tracing::debug!("left out {}", shown(&entry.path));
                self.skipped += 1;
                Ok(())
            }
        }
    }

    fn file(&mut self, path: &Path, entry: &Entry, content: &mut dyn Pieces) -> Result<()> {
        // The magic may be cut by the end of a piece, so it is gathered before anything is decided.
        let mut start = Vec::new();
        if path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"._")) {
            let mut magic = Vec::new();
            while magic.len() < APPLE_DOUBLE.len()
                && let Some((offset, piece)) = content.piece()?
            {
                magic.extend(piece.iter().take(APPLE_DOUBLE.len()));
                start.push((offset, piece.to_vec()));
            }
            if magic.starts_with(APPLE_DOUBLE) {
                return Ok(());
            }
        }
        let (file, full) = (self.tree.file(path)?, self.tree.path.join(path));
        fault::step("extract", &full).at("write", &full)?;
        let (mut end, mut written_back) = (0, 0);
        let mut write = |offset: u64, piece: &[u8]| {
            self.cancel.check()?;
            end = offset + piece.len() as u64;
            file.write_all_at(piece, offset).at("write", &full)?;
            let whole = end / WRITEBACK * WRITEBACK;
            if whole > written_back {
                (self.writeback)(&file, written_back, whole - written_back);
                written_back = whole;
            }
            Ok::<_, Error>(())
        };
        start.iter().try_for_each(|(offset, piece)| write(*offset, piece))?;
        while let Some((offset, piece)) = content.piece()? {
            write(offset, piece)?;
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
        if let skipped @ 1.. = std::mem::take(&mut self.skipped) {
            tracing::warn!("left out {skipped} devices or named pipes of the archive");
        }
        let modes = std::mem::take(&mut self.folder_modes);
        modes.iter().try_for_each(|(path, mode)| self.tree.set_folder_mode(path, *mode))
    }
}
