//! Locks between processes, and between tasks of one process: `flock` on a file. The kernel drops a lock when its
//! holder dies, so none is ever stale. [`LockName`](crate::LockName) has the state folder's locks and their order.
//!
//! An exclusive holder removes the file as it lets go, so lock files do not pile up. Whoever gets a lock therefore
//! checks that its file still has the name, and starts over if not.
//!
//! Taking a lock must work on a full file system, or nothing could free space. Where the file cannot be created, a
//! spare from the [reserve] gets its name. With no spare either, the lock is taken without a file (see `fileless`).

mod fileless;
mod wait;

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use davit_base::{Error, ErrorKind, IoContext, Result, fault};
use rustix::io::Errno;

use self::fileless::FilelessLock;
pub(crate) use self::wait::{DOWNLOAD_TIMEOUT, LOCAL_WORK_TIMEOUT, Wait};
use crate::{LockName, durable, files, managed, reserve};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Shared,
    Exclusive,
}

impl Access {
    /// Returns whether it got the `flock` on `file`. `path` names the file in errors.
    pub fn try_lock(self, file: &File, path: &Path) -> Result<bool> {
        let locked = match self {
            Self::Shared => file.try_lock_shared(),
            Self::Exclusive => file.try_lock(),
        };
        match locked {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(cause)) => Err(cause).at("lock", path),
        }
    }
}

/// Dropping it lets go.
#[derive(Debug)]
pub struct Lock {
    _file: Option<FileLock>,
    _fileless: Option<FilelessLock>,
}

impl Lock {
    /// Waits for sole use. Dropping the future stops the wait.
    pub async fn exclusive(path: &Path) -> Result<Self> {
        Self::acquire(path, Access::Exclusive).await
    }

    /// Waits for sole use. Returns the lock, and whether it was contended.
    pub async fn exclusive_contended(path: &Path) -> Result<(Self, bool)> {
        match Self::try_exclusive(path)? {
            Some(lock) => Ok((lock, false)),
            None => Ok((Self::exclusive(path).await?, true)),
        }
    }

    /// Waits until nobody holds the lock exclusively.
    pub async fn shared(path: &Path) -> Result<Self> {
        Self::acquire(path, Access::Shared).await
    }

    pub fn try_exclusive(path: &Path) -> Result<Option<Self>> {
        fault::step("lock", path).at("lock", path)?;
        Self::try_acquire(path, Access::Exclusive)
    }

    /// Whether somebody holds the lock exclusively now. Creates nothing.
    pub fn is_held(path: &Path) -> bool {
        File::open(path).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
            || FilelessLock::excludes(path, Access::Shared).unwrap_or(false)
    }

    /// Lets go of a shared lock on `path`, and removes the file if nobody else holds it.
    pub fn leave(self, path: &Path) -> Result<()> {
        drop(self);
        Self::try_acquire(path, Access::Exclusive).map(drop)
    }

    async fn acquire(path: &Path, access: Access) -> Result<Self> {
        fault::step("lock", path).at("lock", path)?;
        let name = LockName::of_path(path);
        let subject = name.map_or_else(|| "a file that another davit writes".to_owned(), LockName::subject);
        let timeout = match name {
            Some(LockName::Agent(_) | LockName::RegistryCaps) => LOCAL_WORK_TIMEOUT,
            _ => DOWNLOAD_TIMEOUT,
        };
        Wait::new(path, &subject, timeout).run(|| Self::try_acquire(path, access)).await
    }

    fn try_acquire(path: &Path, access: Access) -> Result<Option<Self>> {
        let mut spare = None;
        loop {
            let file = match open_or_create(path) {
                Ok(file) => file,
                Err(error) if !can_do_without_file(path, &error) => return Err(error),
                Err(_) => {
                    spare = reserve::lend_file(path);
                    if spare.is_some() {
                        continue;
                    }
                    let Some(fileless) = FilelessLock::try_acquire(path, access)? else { return Ok(None) };
                    if path.exists() {
                        // Another process has created the file meanwhile, and may hold it.
                        return Ok(None);
                    }
                    return Ok(Some(Self { _file: None, _fileless: Some(fileless) }));
                }
            };
            if !access.try_lock(&file, path)? {
                return Ok(None);
            }
            if !has_name(&file, path)? {
                continue;
            }

            let lock = FileLock { file, path: path.to_owned(), access, spare };
            if FilelessLock::excludes(path, access)? {
                return Ok(None);
            }
            return Ok(Some(Self { _file: Some(lock), _fileless: None }));
        }
    }
}

/// Waits for sole use of a folder, for as long as the result is open. `subject` says in messages what that guards. On a
/// file system that has no locks, it excludes nobody.
pub async fn lock_folder(folder: &Path, subject: &str) -> Result<File> {
    let file = File::open(folder).at("open", folder)?;
    let is_taken = || matches!(file.try_lock(), Err(TryLockError::WouldBlock));
    Wait::new(folder, subject, LOCAL_WORK_TIMEOUT).run(|| Ok((!is_taken()).then_some(()))).await?;
    Ok(file)
}

fn open_or_create(path: &Path) -> Result<File> {
    durable::create_dir_all(durable::parent(path))?;
    let file = match managed::file_options(path).append(true).create(true).open(path) {
        Ok(file) => file,
        // `flock` needs only the right to read, except on NFS.
        Err(cause) => match File::open(path) {
            Ok(file) => return Ok(file),
            Err(second) if second.kind() == io::ErrorKind::NotFound => return Err(cause).at("open", path),
            Err(second) => return Err(second).at("open", path),
        },
    };
    managed::hand_over(path).at("set the owner of", path)?;
    Ok(file)
}

/// Whether a lock whose file could not be created, with this error, should be taken all the same.
fn can_do_without_file(path: &Path, error: &Error) -> bool {
    // Commands that only read the state folder try its locks too. Any other lock is taken in order to write.
    let is_only_read = is_read_only(error) && LockName::of_path(path).is_some() && !path.exists();
    error.kind() == ErrorKind::DiskFull || is_only_read
}

/// Whether `error` says that this user cannot write there.
pub(crate) fn is_read_only(error: &Error) -> bool {
    matches!(error.errno(), Some(Errno::ROFS | Errno::ACCESS))
}

/// Whether `path` still names `file`.
fn has_name(file: &File, path: &Path) -> Result<bool> {
    let inode = file.metadata().at("inspect", path)?.ino();
    let named = files::optional(fs::metadata(path)).at("inspect", path)?;
    Ok(named.is_some_and(|named| named.ino() == inode))
}

#[derive(Debug)]
struct FileLock {
    file: File,
    path: PathBuf,
    access: Access,
    /// Where the file goes back to, if it came from the reserve.
    spare: Option<PathBuf>,
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // No call here can fail in a way that matters: a file that stays is used again, and closing unlocks. The
        // explicit unlock is for a child process that is between fork and exec, and so shares the descriptor.
        if self.access == Access::Exclusive {
            let is_returned = self.spare.as_ref().is_some_and(|spare| fs::rename(&self.path, spare).is_ok());
            if !is_returned {
                let _ = fs::remove_file(&self.path);
            }
        }
        let _ = self.file.unlock();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_lock_without_a_file_excludes_locks_with_one_and_without() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a");
        let fileless = |access| FilelessLock::try_acquire(&path, access).unwrap();

        let writer = fileless(Access::Exclusive).unwrap();
        assert!(Lock::is_held(&path));
        assert!(fileless(Access::Shared).is_none());
        assert!(Lock::try_exclusive(&path).unwrap().is_none());
        assert!(Lock::try_exclusive(&dir.path().join("b")).unwrap().is_some());
        drop(writer);

        let readers = [fileless(Access::Shared).unwrap(), fileless(Access::Shared).unwrap()];
        assert!(fileless(Access::Exclusive).is_none());
        assert!(Lock::try_exclusive(&path).unwrap().is_none());
        assert!(Lock::try_acquire(&path, Access::Shared).unwrap().is_some());
        drop(readers);
        assert!(Lock::try_exclusive(&path).unwrap().is_some());
    }

    #[test]
    fn a_lock_without_even_a_folder_excludes_others_also_once_the_folder_exists() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("locks/a");
        let fileless = || FilelessLock::try_acquire(&path, Access::Exclusive).unwrap();

        let holder = fileless().unwrap();
        assert!(fileless().is_none());
        assert!(Lock::try_exclusive(&path).unwrap().is_none());
        assert!(dir.path().join("locks").exists() && fileless().is_none());
        drop(holder);
        assert!(Lock::try_exclusive(&path).unwrap().is_some());
    }

    #[tokio::test]
    async fn readers_share_and_a_writer_excludes() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("locks/a");
        let readers = [Lock::shared(&path).await.unwrap(), Lock::shared(&path).await.unwrap()];
        assert!(Lock::try_exclusive(&path).unwrap().is_none());
        assert!(!Lock::is_held(&path));
        drop(readers);

        let writer = Lock::exclusive(&path).await.unwrap();
        assert!(Lock::is_held(&path));
        assert!(tokio::time::timeout(Duration::from_millis(20), Lock::shared(&path)).await.is_err());
        drop(writer);
        assert!(!path.exists());
    }
}
