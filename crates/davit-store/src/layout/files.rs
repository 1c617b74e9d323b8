//! The files of a layout, by name. Only a blob may be a link out of the layout: see [`linked_blob`].

use std::collections::{BTreeMap, BTreeSet};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use davit_base::{Error, IoContext, Result, units::Size};

use super::linked_blob;
use super::names::digest_of;
use super::slice::FileSlice;
use super::tar_file::TarFile;

/// A folder, a tar file, or both. A file in the folder hides the tar member of the same name.
pub struct LayoutFiles {
    /// The path that errors show.
    origin: PathBuf,
    folder: Option<PathBuf>,
    members: BTreeMap<String, FileSlice>,
    /// Tar members that count as deleted.
    hidden: Mutex<BTreeSet<String>>,
}

impl LayoutFiles {
    pub fn in_folder(folder: &Path) -> Self {
        Self {
            origin: folder.to_owned(),
            folder: Some(folder.to_owned()),
            members: BTreeMap::new(),
            hidden: Mutex::default(),
        }
    }

    pub fn in_tar(tar: TarFile) -> Self {
        Self { origin: tar.path, folder: None, members: tar.members, hidden: Mutex::default() }
    }

    /// Lays the files of `folder` over the tar members.
    pub fn with_overlay(self, folder: &Path) -> Self {
        Self { folder: Some(folder.to_owned()), ..self }
    }

    /// Adds a file that exists only in memory.
    pub fn add_virtual(&mut self, name: String, bytes: Bytes) {
        self.members.insert(name, FileSlice::in_memory(bytes));
    }

    /// Adds a file whose content lies elsewhere, such as in another tar member.
    pub fn add_member(&mut self, name: String, content: FileSlice) {
        self.members.insert(name, content);
    }

    /// Makes a tar member count as deleted.
    pub fn hide_member(&self, name: &str) {
        self.hidden().insert(name.to_owned());
    }

    fn hidden(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.hidden.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn member_names(&self) -> Vec<String> {
        let hidden = self.hidden();
        self.members.keys().filter(|name| !hidden.contains(*name)).cloned().collect()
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
        Ok(self.members.get(name).filter(|_| !self.hidden().contains(name)).cloned())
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
        let members = self.member_names();
        let in_tar = members.iter().filter_map(|member| member.strip_prefix(dir)?.strip_prefix('/'));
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
            return match digest_of(name) {
                Some(digest) => linked_blob::open(&path, &digest),
                None => Err(escaping_link(&path)),
            };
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
