//! The files of a layout, by name. Neither a name nor a link can lead out of the layout.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use davit_base::{Error, IoContext, Result, units::Size};

use super::slice::FileSlice;
use super::tar_file::TarFile;

/// A folder, a tar file, or both. A file in the folder hides the tar member of the same name.
pub struct LayoutFiles {
    /// The path that errors show.
    origin: PathBuf,
    folder: Option<PathBuf>,
    members: BTreeMap<String, FileSlice>,
}

impl LayoutFiles {
    pub fn in_folder(folder: &Path) -> Self {
        Self { origin: folder.to_owned(), folder: Some(folder.to_owned()), members: BTreeMap::new() }
    }

    pub fn in_tar(tar: TarFile) -> Self {
        Self { origin: tar.path, folder: None, members: tar.members }
    }

    /// Lays the files of `folder` over the tar members.
    pub fn with_overlay(self, folder: &Path) -> Self {
        Self { folder: Some(folder.to_owned()), ..self }
    }

    /// Adds a file that exists only in memory.
    pub fn add_virtual(&mut self, name: String, bytes: Bytes) {
        self.members.insert(name, FileSlice::in_memory(bytes));
    }

    /// Gives the tar member `existing` a second name.
    pub fn alias(&mut self, name: String, existing: &str) {
        if let Some(member) = self.members.get(existing).cloned() {
            self.members.insert(name, member);
        }
    }

    pub fn member_names(&self) -> impl Iterator<Item = String> {
        self.members.keys().cloned()
    }

    /// The path by which an error names the file `name`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.origin.join(name)
    }

    pub fn open(&self, name: &str) -> Result<Option<FileSlice>> {
        if let Some(folder) = &self.folder
            && let Some(file) = open_beneath(folder, name)?
        {
            return Ok(Some(file));
        }
        Ok(self.members.get(name).cloned())
    }

    /// Reads a whole file of at most `limit` bytes.
    pub fn read(&self, name: &str, limit: u64) -> Result<Option<Bytes>> {
        let Some(mut file) = self.open(name)? else { return Ok(None) };
        let path = self.path(name);
        if file.length > limit {
            return Err(Error::invalid(format!("{} is larger than the limit of {}", path.display(), Size(limit))));
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).at("read", &path)?;
        Ok(Some(bytes.into()))
    }

    /// The names of the files in the subfolder `dir`.
    pub fn list(&self, dir: &str) -> Result<Vec<String>> {
        let paths = match &self.folder {
            Some(folder) => crate::files::list(&folder.join(dir))?,
            None => Vec::new(),
        };
        let in_folder = paths.iter().filter_map(|path| path.file_name()?.to_str());
        let in_tar = self.members.keys().filter_map(|member| member.strip_prefix(dir)?.strip_prefix('/'));
        Ok(in_folder.chain(in_tar).map(str::to_owned).collect())
    }
}

fn open_beneath(dir: &Path, name: &str) -> Result<Option<FileSlice>> {
    let path = dir.join(name);
    let folder = match Dir::open_ambient_dir(dir, cap_std::ambient_authority()) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        Err(cause) if cause.kind() == ErrorKind::NotADirectory => {
            return Err(Error::usage(format!("{} is not a folder", dir.display()))
                .hint("for a tar file, write oci-archive:FILE or docker-archive:FILE"));
        }
        other => other.at("open", dir)?,
    };

    // Without O_NONBLOCK, opening a FIFO would wait for a writer for ever.
    let file = match folder.open_with(name, OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK)) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        // cap-std's own refusal, unlike the kernel's, has no errno.
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied && cause.raw_os_error().is_none() => {
            return Err(escaping_link(&path));
        }
        other => other.at("open", &path)?.into_std(),
    };

    let metadata = file.metadata().at("inspect", &path)?;
    if !metadata.is_file() {
        return Err(Error::invalid(format!("{} is not a regular file", path.display())));
    }
    Ok(Some(FileSlice::whole(file, metadata.len())))
}

pub fn escaping_link(path: &Path) -> Error {
    Error::invalid(format!("{} is behind a link that may lead out of the layout", path.display()))
        .hint("if you trust its links, copy the layout with `cp -rL` first")
}
