//! Lists the files to pack, and reduces what the disk says about them to what is the same on every machine.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, Metadata};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result};

use super::Item;
use crate::{Entry, Kind, Time, shown};

/// The one extended attribute that decides whether a program works. The others describe the machine that packs.
const CAPABILITY: &str = "security.capability";

/// Which types of file, and how much of their metadata, are packed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fidelity {
    /// Files, folders and symbolic links. Only the owner may write, so umasks 022 and 002 pack the same.
    Files,
    /// A root file system: also every mode bit, hard links, devices, FIFOs and file capabilities.
    System,
}

pub struct Tree {
    fidelity: Fidelity,
    mtime: i64,
    /// Keyed by the parts of the name, which puts a folder right before what it holds.
    found: BTreeMap<Vec<Vec<u8>>, ScannedFile>,
}

struct ScannedFile {
    entry: Entry,
    source: PathBuf,
    /// Device and inode, if the file has other names and that matters.
    inode: Option<(u64, u64)>,
}

impl Tree {
    /// `mtime` is the time of every entry, in seconds since 1970.
    pub fn new(fidelity: Fidelity, mtime: i64) -> Self {
        Self { fidelity, mtime, found: BTreeMap::new() }
    }

    /// Adds a file or a whole folder under `name`; with an empty name, what a folder holds goes to the top.
    /// `source` itself may be a link, which is followed. No link beneath it is.
    pub fn add(&mut self, source: &Path, name: &[u8]) -> Result<()> {
        let parts = name.split(|byte| *byte == b'/').filter(|part| !part.is_empty()).map(Vec::from).collect();
        let mut pending: Vec<(_, Vec<Vec<u8>>, _)> =
            vec![(source.to_owned(), parts, fs::metadata(source).at("read", source)?)];
        while let Some((source, parts, metadata)) = pending.pop() {
            if metadata.is_dir() {
                for child in fs::read_dir(&source).at("list", &source)? {
                    let child = child.at("list", &source)?;
                    let parts = [&parts[..], &[child.file_name().into_vec()]].concat();
                    pending.push((child.path(), parts, child.metadata().at("inspect", &child.path())?));
                }
            }
            if !parts.is_empty() {
                self.insert(source, parts, &metadata)?;
            }
        }
        Ok(())
    }

    fn insert(&mut self, source: PathBuf, parts: Vec<Vec<u8>>, metadata: &Metadata) -> Result<()> {
        let Some(kind) = self.kind(&source, metadata)? else { return Ok(()) };
        let path = parts.join(&b'/');
        let system = self.fidelity == Fidelity::System;
        let is_file = kind == Kind::File;
        match self.found.get(&parts) {
            Some(earlier) if kind == Kind::Directory && earlier.entry.kind == kind => return Ok(()),
            Some(earlier) => {
                let first = earlier.source.display();
                let second = source.display();
                return Err(Error::usage(format!("{first} and {second} would both be packed as {}", shown(&path))));
            }
            None => {}
        }

        let mode = match kind {
            Kind::Symlink(_) => 0o777,
            _ if system => (metadata.mode() & 0o7777) as u16,
            _ => (metadata.mode() & 0o755) as u16,
        };
        let mut xattrs = Vec::new();
        if system
            && is_file
            && let Some(capability) = capability(&source)
        {
            xattrs.push(capability);
        }
        let entry = Entry {
            mode,
            mtime: Time { seconds: self.mtime, nanos: 0 },
            xattrs,
            kind,
            ..Entry::file(path, if is_file { metadata.len() } else { 0 })
        };
        let inode = (system && is_file && metadata.nlink() > 1).then(|| (metadata.dev(), metadata.ino()));
        self.found.insert(parts, ScannedFile { entry, source, inode });
        Ok(())
    }

    fn kind(&self, source: &Path, metadata: &Metadata) -> Result<Option<Kind>> {
        let major = rustix::fs::major(metadata.rdev());
        let minor = rustix::fs::minor(metadata.rdev());
        Ok(Some(match metadata.file_type() {
            kind if kind.is_file() => Kind::File,
            kind if kind.is_dir() => Kind::Directory,
            kind if kind.is_symlink() => {
                Kind::Symlink(fs::read_link(source).at("read the link", source)?.as_os_str().as_bytes().into())
            }
            kind if kind.is_socket() => {
                tracing::warn!("{} is a socket, and is left out", source.display());
                return Ok(None);
            }
            _ if self.fidelity == Fidelity::Files => {
                return Err(Error::invalid(format!("{} is a device or a FIFO", source.display()))
                    .hint("only an image can hold one; move it out of the folder"));
            }
            kind if kind.is_fifo() => Kind::Fifo,
            kind if kind.is_char_device() => Kind::CharDevice { major, minor },
            _ => Kind::BlockDevice { major, minor },
        }))
    }

    /// What will be packed, in order.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.found.values().map(|found| &found.entry)
    }

    /// The entries with their sources. Each later name of a file becomes a hard link to its first.
    pub(super) fn items(&self) -> Vec<Item> {
        let mut first_names = HashMap::new();
        let items = self.found.values().map(|ScannedFile { entry, source, inode }| {
            let entry = match inode.map(|inode| *first_names.entry(inode).or_insert(&entry.path)) {
                Some(first) if *first != entry.path => Entry { kind: Kind::HardLink(first.clone()), ..entry.clone() },
                _ => entry.clone(),
            };
            Item { entry, source: source.clone() }
        });
        items.collect()
    }
}

/// A file system that knows no attributes has none, so every error means the same as absence.
fn capability(file: &Path) -> Option<(Vec<u8>, Vec<u8>)> {
    // The kernel's longest form has 24 bytes.
    let mut value = [0; 64];
    let length = rustix::fs::getxattr(file, CAPABILITY, &mut value).ok()?;
    Some((CAPABILITY.into(), value[..length].into()))
}
