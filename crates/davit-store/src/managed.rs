//! The owner and the mode of what davit creates in a folder that it manages: the state folder, a registry's storage or
//! a supervisor's.
//!
//! Two rules hold there, and not for the files that a user asks for elsewhere:
//!
//! - Nothing is world-writable, whatever the umask, because these files decide what runs.
//! - What the superuser creates in another user's folder is handed over to that user. Otherwise one `sudo davit` would
//!   leave folders that the service can never write to.
//!
//! [`crate::durable`] applies both, so most code needs only [`register`].

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, OpenOptions};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use rustix::fs::{AtFlags, Dir, FileType, Gid, Mode, OFlags, Stat, Uid};
use rustix::io::Errno;

use crate::durable;

#[derive(Clone)]
struct ManagedFolder {
    path: PathBuf,
    /// The folder's owner, if this process is the superuser and the owner is not.
    other_owner: Option<u32>,
}

static FOLDERS: RwLock<Vec<ManagedFolder>> = RwLock::new(Vec::new());

/// Makes the rules apply to every path that starts with `folder`, which need not exist yet.
pub fn register(folder: &Path) {
    let other_owner = match fs::metadata(folder) {
        _ if !rustix::process::geteuid().is_root() => None,
        Ok(found) => Some(found.uid()).filter(|owner| *owner != 0),
        // It may be about to appear in another managed folder, as a registry's storage does in the state folder.
        Err(_) => std::path::absolute(folder).ok().and_then(|path| self::other_owner(&path)),
    };
    let mut folders = FOLDERS.write().unwrap_or_else(PoisonError::into_inner);
    folders.retain(|known| known.path != folder);
    folders.push(ManagedFolder { path: folder.to_owned(), other_owner });
}

/// The innermost managed folder that holds `path`.
fn find(path: &Path) -> Option<ManagedFolder> {
    let folders = FOLDERS.read().unwrap_or_else(PoisonError::into_inner);
    let holders = folders.iter().filter(|folder| path.starts_with(&folder.path));
    holders.max_by_key(|folder| folder.path.as_os_str().len()).cloned()
}

pub(crate) fn folder_of(path: &Path) -> Option<PathBuf> {
    find(path).map(|folder| folder.path)
}

/// The user to whom this process hands over what it creates at `path`, if it does.
pub(crate) fn other_owner(path: &Path) -> Option<u32> {
    find(path)?.other_owner
}

/// The mode to create the folder `path` with, before the umask. The folders above a managed one count too, since
/// whoever can write to those can replace it.
fn folder_mode(path: &Path) -> u32 {
    let folders = FOLDERS.read().unwrap_or_else(PoisonError::into_inner);
    let is_managed = folders.iter().any(|folder| path.starts_with(&folder.path) || folder.path.starts_with(path));
    if is_managed { 0o775 } else { 0o777 }
}

/// Options with the mode for a new file at `path`. The caller calls [`hand_over`] afterwards, or renames the file or
/// its folder with [`durable::rename`], which does.
pub fn file_options(path: &Path) -> OpenOptions {
    let mut options = OpenOptions::new();
    if find(path).is_some() {
        // The folder's owner could put a link there, to have the superuser create a file elsewhere.
        options.mode(0o664).custom_flags(libc::O_NOFOLLOW);
    }
    options
}

/// Creates one folder, with no sync.
pub fn create_dir(path: &Path) -> io::Result<()> {
    let _handing_over = lock_hand_overs(path);
    DirBuilder::new().mode(folder_mode(path)).create(path)?;
    change_owner(path)
}

/// Creates a folder and its missing parents, with no sync.
pub fn create_dir_all(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_dir_all(durable::parent(path))?;
    match create_dir(path) {
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists && path.is_dir() => Ok(()),
        created => created,
    }
}

/// Gives `path`, with all that is in it, to the owner of its managed folder. Does nothing unless this process is the
/// superuser and that owner is not.
pub fn hand_over(path: &Path) -> io::Result<()> {
    let _handing_over = lock_hand_overs(path);
    change_owner(path)
}

/// Nothing changes hands in a folder that is still the superuser's. So no thread may hand anything over while another
/// has created a folder and not yet handed that over.
fn lock_hand_overs(path: &Path) -> Option<MutexGuard<'static, ()>> {
    static HAND_OVERS: Mutex<()> = Mutex::new(());
    other_owner(path).map(|_| HAND_OVERS.lock().unwrap_or_else(PoisonError::into_inner))
}

fn change_owner(path: &Path) -> io::Result<()> {
    let (Some(owner), Some(name)) = (other_owner(path), path.file_name()) else { return Ok(()) };
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let parent = rustix::fs::open(durable::parent(path), flags, Mode::empty())?;
    let parent_stat = rustix::fs::fstat(&parent)?;
    // The owner can put a link anywhere in `path`. So nothing changes hands outside a folder that is the owner's.
    if parent_stat.st_uid != owner {
        return Ok(());
    }
    Ok(chown_tree(parent.as_fd(), name, Uid::from_raw(owner), Gid::from_raw(parent_stat.st_gid))?)
}

/// Works by descriptors and follows no link, so that it cannot be led out of the tree.
fn chown_tree(parent: BorrowedFd<'_>, name: &OsStr, owner: Uid, group: Gid) -> rustix::io::Result<()> {
    let entry = match rustix::fs::openat(parent, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
    {
        Err(Errno::NOENT) => return Ok(()),
        opened => opened?,
    };
    let stat = rustix::fs::fstat(&entry)?;
    let is_folder = FileType::from_raw_mode(stat.st_mode).is_dir();
    if is_folder {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        for child in Dir::new(rustix::fs::openat(&entry, ".", flags, Mode::empty())?)? {
            let child = child?;
            let child_name = OsStr::from_bytes(child.file_name().to_bytes());
            if child_name != "." && child_name != ".." {
                chown_tree(entry.as_fd(), child_name, owner, group)?;
            }
        }
    }
    // A file with a second name may be a hard link to one outside, if anyone but the superuser could have made it.
    let is_inside = is_folder || stat.st_nlink == 1 || is_superusers_alone(&rustix::fs::fstat(parent)?);
    if stat.st_uid == 0 && is_inside {
        rustix::fs::chownat(&entry, "", Some(owner), Some(group), AtFlags::EMPTY_PATH)?;
    }
    Ok(())
}

/// Whether only the superuser can add names to a folder.
fn is_superusers_alone(folder: &Stat) -> bool {
    folder.st_uid == 0 && folder.st_mode & 0o022 == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_managed_folder_and_those_above_it_lose_the_world_writable_bit() {
        let dir = tempfile::tempdir().unwrap();
        register(&dir.path().join("above/state"));
        for (path, expected) in [("above", 0o775), ("above/state/a/b", 0o775), ("above/output", 0o777)] {
            assert_eq!(folder_mode(&dir.path().join(path)), expected, "{path}");
        }
    }
}
