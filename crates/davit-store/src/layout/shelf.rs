//! The files of a layout by name. No name and no link leads out of it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use davit_base::{Error, IoContext, Result, units::Size};

use super::packed::Packed;
use crate::files;

/// A stretch of an open file, or of memory. Each clone reads from its own position.
#[derive(Clone, Debug)]
pub struct Piece {
    pub backing: Backing,
    pub offset: u64,
    pub length: u64,
}

#[derive(Clone, Debug)]
pub enum Backing {
    File(Arc<File>),
    Memory(Bytes),
}

impl Piece {
    pub fn whole(file: File, length: u64) -> Self {
        Self { backing: Backing::File(Arc::new(file)), offset: 0, length }
    }

    /// Moves on by `count` bytes, or to the end.
    pub fn skip(&mut self, count: u64) {
        let count = count.min(self.length);
        self.offset += count;
        self.length -= count;
    }
}

impl Read for Piece {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = usize::try_from(self.length).unwrap_or(usize::MAX).min(buffer.len());
        let count = match &self.backing {
            Backing::File(file) => file.read_at(&mut buffer[..wanted], self.offset)?,
            Backing::Memory(bytes) => {
                (&bytes[usize::try_from(self.offset).unwrap_or(bytes.len())..]).read(&mut buffer[..wanted])?
            }
        };
        self.skip(count as u64);
        Ok(count)
    }
}

/// A folder, a tar file, or a folder whose files stand in front of a tar file's.
pub struct Shelf {
    /// Names it in errors.
    origin: PathBuf,
    folder: Option<PathBuf>,
    packed: BTreeMap<String, Piece>,
}

impl Shelf {
    pub fn new(folder: Option<&Path>, packed: Option<Packed>) -> Self {
        let origin = packed.as_ref().map(|packed| packed.path.as_path()).or(folder).unwrap_or(Path::new("")).to_owned();
        Self { origin, folder: folder.map(Path::to_owned), packed: packed.map(|tar| tar.members).unwrap_or_default() }
    }

    /// Adds a file that exists only in memory.
    pub fn invent(&mut self, name: String, bytes: Bytes) {
        self.packed.insert(name, Piece { length: bytes.len() as u64, offset: 0, backing: Backing::Memory(bytes) });
    }

    /// Gives a packed file one more name.
    pub fn alias(&mut self, name: String, existing: &str) {
        self.packed.extend(self.packed.get(existing).cloned().map(|piece| (name, piece)));
    }

    pub fn packed_names(&self) -> impl Iterator<Item = String> {
        self.packed.keys().cloned()
    }

    /// What to call `name` in an error.
    pub fn path(&self, name: &str) -> PathBuf {
        self.origin.join(name)
    }

    pub fn open(&self, name: &str) -> Result<Option<Piece>> {
        let loose = self.folder.as_ref().map(|folder| open_beneath(folder, name)).transpose()?.flatten();
        Ok(loose.or_else(|| self.packed.get(name).cloned()))
    }

    /// A whole file of at most `limit` bytes.
    pub fn read(&self, name: &str, limit: u64) -> Result<Option<Bytes>> {
        let Some(mut piece) = self.open(name)? else { return Ok(None) };
        let path = self.path(name);
        if piece.length > limit {
            return Err(Error::invalid(format!("{} is larger than the limit of {}", path.display(), Size(limit))));
        }
        let mut bytes = Vec::new();
        piece.read_to_end(&mut bytes).at("read", &path)?;
        Ok(Some(bytes.into()))
    }

    /// The names of the files in the folder `name`.
    pub fn list(&self, name: &str) -> Result<Vec<String>> {
        let paths = self.folder.as_ref().map(|folder| files::list(&folder.join(name))).transpose()?;
        let loose = paths.iter().flatten().filter_map(|path| path.file_name()?.to_str());
        let packed = self.packed.keys().filter_map(|packed| packed.strip_prefix(name)?.strip_prefix('/'));
        Ok(loose.chain(packed).map(str::to_owned).collect())
    }
}

fn open_beneath(dir: &Path, name: &str) -> Result<Option<Piece>> {
    let path = dir.join(name);
    let root = match Dir::open_ambient_dir(dir, cap_std::ambient_authority()) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        Err(cause) if cause.kind() == ErrorKind::NotADirectory => {
            return Err(Error::usage(format!("{} is not a folder", dir.display()))
                .hint("for a tar file, write oci-archive:FILE or docker-archive:FILE"));
        }
        other => other.at("open", dir)?,
    };
    // Without O_NONBLOCK, opening a FIFO would wait for a writer for ever.
    let file = match root.open_with(name, OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK)) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        // cap-std's own refusal, unlike the kernel's, has no error number.
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied && cause.raw_os_error().is_none() => {
            return Err(leads_out(&path));
        }
        other => other.at("open", &path)?.into_std(),
    };
    let metadata = file.metadata().at("inspect", &path)?;
    if !metadata.is_file() {
        return Err(Error::invalid(format!("{} is not a regular file", path.display())));
    }
    Ok(Some(Piece::whole(file, metadata.len())))
}

pub fn leads_out(path: &Path) -> Error {
    Error::invalid(format!("{} is behind a link that may lead out of the layout", path.display()))
        .hint("if you trust its links, copy the layout with `cp -rL` first")
}
