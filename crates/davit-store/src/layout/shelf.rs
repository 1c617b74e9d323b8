//! The files of a layout by name. No name and no link leads out of it.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use davit_base::{Error, IoContext, Result, units::Size};

use crate::files;

/// A stretch of an open file. Each clone reads from its own position.
#[derive(Clone, Debug)]
pub struct Piece {
    pub file: Arc<File>,
    pub offset: u64,
    pub length: u64,
}

impl Piece {
    /// The rest, after `count` bytes.
    pub fn skip(&mut self, count: u64) {
        let count = count.min(self.length);
        self.offset += count;
        self.length -= count;
    }
}

impl Read for Piece {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = usize::try_from(self.length).unwrap_or(usize::MAX).min(buffer.len());
        let count = self.file.read_at(&mut buffer[..wanted], self.offset)?;
        self.skip(count as u64);
        Ok(count)
    }
}

pub struct Shelf {
    folder: PathBuf,
}

impl Shelf {
    pub fn folder(dir: &Path) -> Self {
        Self { folder: dir.to_owned() }
    }

    /// What to call `name` in an error.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn open(&self, name: &str) -> Result<Option<Piece>> {
        open_beneath(&self.folder, name)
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
        let paths = files::list(&self.folder.join(name))?;
        Ok(paths.iter().filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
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
    Ok(Some(Piece { file: Arc::new(file), offset: 0, length: metadata.len() }))
}

pub fn leads_out(path: &Path) -> Error {
    Error::invalid(format!("{} is behind a link that may lead out of the layout", path.display()))
        .hint("if you trust its links, copy the layout with `cp -rL` first")
}
