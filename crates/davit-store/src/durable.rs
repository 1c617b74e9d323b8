//! The one way that anything appears on disk: write, fsync, rename, fsync of the folder.
//!
//! Work in progress has a name that starts with [`STAGED_PREFIX`], and its owner holds a `flock` on it. So whatever
//! has that name and no lock belongs to a dead process, and [`sweep`] may remove it. Each step here is a point for
//! `davit_base::fault`.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result, fault};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::files::{self, optional};
use crate::managed;

pub const STAGED_PREFIX: &str = ".davit-staged-";

/// The folder that holds `path`.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn step(action: &str, path: &Path, run: impl FnOnce() -> io::Result<()>) -> Result<()> {
    fault::step(action, path).and_then(|()| run()).at(action, path)
}

pub fn sync_file(file: &File, path: &Path) -> Result<()> {
    step("sync", path, || fsync(file))
}

pub fn sync_dir(dir: &Path) -> Result<()> {
    step("sync the folder", dir, || match File::open(dir) {
        // A folder that may be written but not read, such as a drop box, can be synced only with everything else.
        Err(cause) if is_errno(&cause, &[Errno::ACCESS]) => {
            rustix::fs::sync();
            Ok(())
        }
        opened => fsync(&opened?),
    })
}

fn fsync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        // Some file systems, such as CIFS and many on FUSE, have no fsync for folders. Nothing more can be done there.
        Err(cause) if is_errno(&cause, &[Errno::INVAL, Errno::NOTSUP, Errno::NOSYS]) && file.metadata()?.is_dir() => {
            Ok(())
        }
        synced => synced,
    }
}

fn is_errno(cause: &io::Error, candidates: &[Errno]) -> bool {
    Errno::from_io_error(cause).is_some_and(|errno| candidates.contains(&errno))
}

/// Creates a folder and its missing parents, each one durably.
pub fn create_dir_all(dir: &Path) -> Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    create_dir_all(parent(dir))?;
    step("create the folder", dir, || match managed::create_dir(dir) {
        // Another process was quicker.
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists && dir.is_dir() => Ok(()),
        created => created,
    })?;
    sync_dir(parent(dir))
}

/// Renames something that is already synced, and makes the new name durable.
pub fn rename(from: &Path, to: &Path) -> Result<()> {
    managed::hand_over(from).at("set the owner of", from)?;
    step("rename to", to, || fs::rename(from, to))?;
    sync_dir(parent(to))
}

/// Like [`rename`], but copies the file if `to` is on another file system.
pub fn move_file(from: &Path, to: &Path) -> Result<()> {
    match rename(from, to) {
        Err(error) if error.errno() == Some(Errno::XDEV) => {}
        renamed => return renamed,
    }
    let mut source = File::open(from).at("open", from)?;
    let staged = Staged::file_in(parent(to))?;
    io::copy(&mut source, &mut staged.file()).at("write", staged.path())?;
    staged.commit(to)?;
    discard(from)
}

/// Replaces or creates a small file, and its folder.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    create_dir_all(parent(path))?;
    let staged = Staged::file_in(parent(path))?;
    staged.write_all(bytes)?;
    staged.commit(path)
}

/// Creates a symbolic link, or points it elsewhere, in one step.
pub fn symlink(target: &Path, link: &Path) -> Result<()> {
    let staged = Staged::dir_in(parent(link))?;
    let new_link = staged.path().join("link");
    step("create the link", link, || std::os::unix::fs::symlink(target, &new_link))?;
    sync_dir(staged.path())?;
    rename(&new_link, link)
}

/// Removes a file, a link or a whole folder, and returns whether it was there.
///
/// A folder loses its name first, where the file system allows that, so no half-removed one is seen under it. Files in
/// it that this user may not remove then cost only a warning, and are left for a later [`sweep`].
pub fn remove(path: &Path) -> Result<bool> {
    let Some(metadata) = optional(fs::symlink_metadata(path)).at("inspect", path)? else { return Ok(false) };
    fault::step("remove", path).at("remove", path)?;

    let trash = staged_name(parent(path));
    let unlinked = if metadata.is_dir() { rename_or_remove(path, &trash) } else { fs::remove_file(path) };
    if optional(unlinked).at("remove", path)?.is_none() {
        return Ok(false);
    }
    sync_dir(parent(path))?;

    if metadata.is_dir() {
        discard_or_warn(&trash)?;
    }
    Ok(true)
}

fn rename_or_remove(folder: &Path, trash: &Path) -> io::Result<()> {
    match fs::rename(folder, trash) {
        // overlayfs renames no folder of a lower layer, and a full file system may have no room for the longer name.
        Err(cause) if is_errno(&cause, &[Errno::XDEV, Errno::NOSPC, Errno::DQUOT]) => remove_tree(folder),
        renamed => renamed,
    }
}

/// Removes a file or a tree that nothing refers to, read-only folders included. Not durable, and not atomic.
pub fn discard(path: &Path) -> Result<()> {
    optional(remove_tree(path)).at("remove", path)?;
    Ok(())
}

/// Like [`discard`], but what is [protected](is_protected) costs only a warning.
pub fn discard_or_warn(path: &Path) -> Result<()> {
    match discard(path) {
        Err(error) if is_protected(&error) => {
            tracing::warn!("{error}");
            Ok(())
        }
        discarded => discarded,
    }
}

/// Whether a removal failed on another user's file, an immutable one, or a mount point. Trying again does not help.
pub fn is_protected(error: &Error) -> bool {
    matches!(error.errno(), Some(Errno::ACCESS | Errno::PERM | Errno::BUSY))
}

/// Removes all that it can, and returns the first failure.
fn remove_tree(path: &Path) -> io::Result<()> {
    if !fs::symlink_metadata(path)?.is_dir() {
        return fs::remove_file(path);
    }
    if fs::remove_dir_all(path).is_ok() {
        return Ok(());
    }

    // If the folder is another user's, removing its entries gives the better error.
    let _ = fs::set_permissions(path, Permissions::from_mode(0o700));
    let children = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    let mut result = Ok(());
    for child in children {
        result = result.and(optional(remove_tree(&child)).map(drop));
    }
    result?;
    fs::remove_dir(path)
}

fn staged_name(dir: &Path) -> PathBuf {
    dir.join(format!("{STAGED_PREFIX}{}-{:016x}", std::process::id(), fastrand::u64(..)))
}

/// A file or a folder on its way to its name. Dropped without [`Staged::commit`], it is removed.
#[derive(Debug)]
pub struct Staged {
    file: File,
    path: PathBuf,
    committed: bool,
}

impl Staged {
    /// Creates an empty file, open for reading and writing. `dir` exists, on the file system of the final name.
    pub fn file_in(dir: &Path) -> Result<Self> {
        // Not world-writable in any folder: it may be a public key, a lock, a disk or a hypervisor's config.
        Self::file_with_mode(dir, 0o664)
    }

    /// Creates an empty file for a secret: only its owner can ever open it.
    pub fn private_file_in(dir: &Path) -> Result<Self> {
        Self::file_with_mode(dir, 0o600)
    }

    fn file_with_mode(dir: &Path, mode: u32) -> Result<Self> {
        Self::create(dir, |path| {
            let file = File::options().read(true).write(true).create_new(true).mode(mode).open(path)?;
            managed::hand_over(path)?;
            Ok(Some(file))
        })
    }

    /// Creates an empty folder. Whoever fills it syncs what is in it before the commit.
    pub fn dir_in(dir: &Path) -> Result<Self> {
        Self::create(dir, |path| {
            managed::create_dir(path)?;
            optional(File::open(path))
        })
    }

    /// A sweep can remove the new entry before it is locked. `make` then returns `None`, or the entry has no link
    /// left, and this tries again.
    fn create(dir: &Path, make: impl Fn(&Path) -> io::Result<Option<File>>) -> Result<Self> {
        loop {
            let path = staged_name(dir);
            let made = fault::step("create a file in", dir).and_then(|()| make(&path));
            let Some(file) = made.at("create a file in", dir)? else { continue };

            let staged = Self { file, path, committed: false };
            staged.file.lock().at("lock", &staged.path)?;
            if staged.file.metadata().at("inspect", &staged.path)?.nlink() > 0 {
                return Ok(staged);
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn write_all(&self, bytes: &[u8]) -> Result<()> {
        step("write", &self.path, || (&self.file).write_all(bytes))
    }

    pub fn set_mode(&self, mode: u32) -> Result<()> {
        self.file.set_permissions(Permissions::from_mode(mode)).at("set the mode of", &self.path)
    }

    /// Syncs the file or folder and renames it to `to`, in place of any file that has that name.
    pub fn commit(mut self, to: &Path) -> Result<()> {
        sync_file(&self.file, to)?;
        rename(&self.path, to)?;
        self.committed = true;
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if !self.committed
            && let Err(error) = discard(&self.path)
        {
            tracing::warn!("{error}");
        }
    }
}

/// Whether `path` is work in progress, of a live process or a dead one.
pub fn is_staged(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(STAGED_PREFIX.as_bytes()))
}

/// Returns what this user's dead processes left staged in `dir`, each with its lock. A missing folder has none.
pub fn leftovers(dir: &Path) -> Result<impl Iterator<Item = (PathBuf, File)> + use<>> {
    let mut paths = files::list(dir)?;
    paths.retain(|path| is_staged(path));
    Ok(paths.into_iter().filter_map(|path| abandoned(&path).map(|lock| (path, lock))))
}

/// Locks a staged file or folder, if its owner is dead.
pub fn abandoned(path: &Path) -> Option<File> {
    // In a folder that others write to, the name alone proves nothing.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    let found = file.metadata().ok()?;
    let is_ours = found.uid() == rustix::process::geteuid().as_raw() || Some(found.uid()) == managed::other_owner(path);
    if !is_ours || !(found.is_file() || found.is_dir()) {
        return None;
    }
    file.try_lock().ok()?;
    Some(file)
}

/// Removes the [`leftovers`] of `dir`, if this user may list it.
pub fn sweep(dir: &Path) -> Result<()> {
    match leftovers(dir) {
        Err(error) if error.errno() == Some(Errno::ACCESS) => Ok(()),
        found => found?.try_for_each(|(path, _lock)| discard_or_warn(&path)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::list;

    #[test]
    fn a_sweep_takes_only_what_no_process_holds() {
        let dir = tempfile::tempdir().unwrap();
        let live = Staged::dir_in(dir.path()).unwrap();
        fs::create_dir_all(staged_name(dir.path()).join("deep")).unwrap();
        write(&dir.path().join("kept"), b"x").unwrap();
        let fifo = staged_name(dir.path());
        rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, Mode::RUSR).unwrap();
        sweep(dir.path()).unwrap();
        fs::remove_file(fifo).unwrap();
        assert_eq!(list(dir.path()).unwrap(), [live.path().to_owned(), dir.path().join("kept")]);
        drop(live);
        assert_eq!(list(dir.path()).unwrap(), [dir.path().join("kept")]);
    }

    #[test]
    fn a_link_is_switched_and_a_folder_removed() {
        let dir = tempfile::tempdir().unwrap();
        let link = dir.path().join("current");
        write(&dir.path().join("a/b/file"), b"x").unwrap();
        symlink(Path::new("old"), &link).unwrap();
        symlink(Path::new("a"), &link).unwrap();
        assert_eq!(fs::read(link.join("b/file")).unwrap(), b"x");
        assert_eq!([remove(&dir.path().join("a")).unwrap(), remove(&dir.path().join("a")).unwrap()], [true, false]);
        assert_eq!(list(dir.path()).unwrap(), [link]);
    }
}
