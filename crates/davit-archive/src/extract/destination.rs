//! The folder that an archive goes into. Every path is opened through `cap-std`, which follows a link only while it
//! stays inside, and nothing that exists is ever written through: it is removed, and made anew.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt, Permissions, PermissionsExt};
use davit_base::{Error, IoContext, Result};
use rustix::io::Errno;

use crate::{Budget, shown};

/// Leaves room within `PATH_MAX` for the folder's own path, so that every file can be named from outside.
const MAX_PATH: usize = 3072;
/// Removing a tree takes one descriptor for each level.
const MAX_DEPTH: usize = 256;

/// The path inside the folder that a name from an archive stands for; empty for the folder itself. A leading `/` is
/// dropped, as tar and unzip do.
pub fn confine(name: &[u8]) -> Result<PathBuf> {
    let parts = name.split(|byte| *byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
    if parts.clone().any(|part| part == b"..") || matches!(name, [b'A'..=b'Z' | b'a'..=b'z', b':', b'/', ..]) {
        return Err(Error::invalid(format!("the path {} leads outside the folder", shown(name))));
    }
    let path: PathBuf = parts.map(OsStr::from_bytes).collect();
    check_length(&path)?;
    Ok(path)
}

fn check_length(path: &Path) -> Result<()> {
    if path.as_os_str().len() > MAX_PATH || path.iter().count() > MAX_DEPTH {
        let name = shown(path.as_os_str().as_bytes());
        return Err(Error::invalid(format!("{name} passes the limit of {MAX_PATH} bytes or {MAX_DEPTH} levels")));
    }
    Ok(())
}

pub struct Destination {
    root: Dir,
    pub path: PathBuf,
    /// The folder of the last entry, where the next one usually goes too.
    last: Option<(PathBuf, Dir)>,
    budget: Budget,
}

impl Destination {
    pub fn open(path: &Path, budget: Budget) -> Result<Self> {
        let root = Dir::open_ambient_dir(path, cap_std::ambient_authority()).at("open", path)?;
        Ok(Self { root, path: path.to_owned(), last: None, budget })
    }

    /// Classifies a failure as invalid content if the archive caused it, and otherwise as a storage error.
    fn classify(&self, action: &str, path: &Path, cause: io::Error) -> Error {
        let name = shown(path.as_os_str().as_bytes());
        let misnamed = [Errno::NOTDIR, Errno::ISDIR, Errno::LOOP, Errno::NAMETOOLONG, Errno::NOENT, Errno::EXIST];
        let misused = [Errno::NOTEMPTY, Errno::INVAL, Errno::MLINK, Errno::PERM, Errno::ILSEQ];
        match Errno::from_io_error(&cause) {
            None if cause.kind() == ErrorKind::PermissionDenied => {
                Error::invalid(format!("the path {name} leads outside the folder through a link"))
            }
            Some(number) if !misnamed.contains(&number) && !misused.contains(&number) => {
                Error::io(action, &self.path.join(path), cause)
            }
            _ => Error::unwrap_io(cause, |cause| {
                Error::invalid(format!("cannot {action} {name}: {cause}")).with_source(cause)
            }),
        }
    }

    /// Opens a folder, and makes it and its parents if the archive did not list them.
    fn folder(&self, path: &Path) -> io::Result<Dir> {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return self.root.try_clone() };
        let folder = match self.root.open_dir(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                let parent = self.folder(parent)?;
                self.budget.spend_entry()?;
                parent.create_dir(name)?;
                // Like the modes that the archive states, this one does not depend on the umask.
                parent.set_permissions(name, cap_std::fs::PermissionsExt::from_mode(0o755))?;
                parent.open_dir(name)?
            }
            opened => opened?,
        };
        // Links can make a short path stand for a long one.
        check_length(&self.root.canonicalize(path)?)?;
        Ok(folder)
    }

    /// Runs `make` on the entry's folder and name, again after removing what is in the way.
    fn create<T>(&mut self, path: &Path, make: impl Fn(&Dir, &Dir, &OsStr) -> io::Result<T>) -> Result<T> {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(Error::invalid("an entry that is not a folder has no name"));
        };
        let last = self.last.take().filter(|(last, _)| last == parent);

        let attempt = || {
            let (parent, folder) = match last {
                Some(last) => last,
                None => (parent.to_owned(), self.folder(parent)?),
            };
            match make(&self.root, &folder, name) {
                Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {
                    let is_folder = folder.symlink_metadata(name)?.is_dir();
                    if is_folder { folder.remove_dir(name) } else { folder.remove_file(name) }?;
                    make(&self.root, &folder, name)
                }
                Err(cause) => Err(cause),
                Ok(made) => {
                    self.last = Some((parent, folder));
                    Ok(made)
                }
            }
        };
        attempt().map_err(|cause| self.classify("create", path, cause))
    }

    pub fn file(&mut self, path: &Path) -> Result<File> {
        let mut options = OpenOptions::new();
        options.write(true).create_new(true).mode(0o600);
        self.create(path, |_, folder, name| folder.open_with(name, &options)).map(cap_std::fs::File::into_std)
    }

    pub fn directory(&mut self, path: &Path) -> Result<()> {
        self.create(path, |_, folder, name| match folder.create_dir(name) {
            Err(_) if folder.symlink_metadata(name).is_ok_and(|found| found.is_dir()) => Ok(()),
            created => created,
        })
    }

    pub fn symlink(&mut self, path: &Path, target: &[u8]) -> Result<()> {
        self.create(path, |_, folder, name| folder.symlink_contents(OsStr::from_bytes(target), name))
    }

    pub fn hard_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        // GNU tar stores a file that was named twice as a link to itself.
        if path == target {
            return self.root.symlink_metadata(path).map(drop).map_err(|cause| self.classify("link to", path, cause));
        }
        self.create(path, |root, folder, name| root.hard_link(target, folder, name))
    }

    /// Does nothing if a later entry took the folder's place.
    pub fn set_folder_mode(&self, path: &Path, mode: u32) -> Result<()> {
        if !self.root.symlink_metadata(path).is_ok_and(|found| found.is_dir()) {
            return Ok(());
        }
        let set = self.root.set_permissions(path, Permissions::from_mode(mode));
        set.map_err(|cause| self.classify("set the mode of", path, cause))
    }

    /// Lets whoever may read the file run it.
    pub fn make_executable(&self, path: &Path) -> Result<()> {
        let set = self.root.open(path).and_then(|file| {
            let found = file.metadata()?;
            let mode = found.permissions().mode() & 0o777;
            if found.is_dir() {
                return Err(Errno::ISDIR.into());
            }
            file.set_permissions(Permissions::from_mode(mode | (mode & 0o444) >> 2))
        });
        set.map_err(|cause| self.classify("find the executable", path, cause))
    }
}
