//! Locks between processes, and between tasks of one process: `flock` on a file. The kernel drops a lock when its
//! holder dies, so none is ever stale. [`LockName`](crate::LockName) has the state folder's locks and their order.
//!
//! An exclusive holder removes the file as it lets go, so lock files do not pile up. Whoever gets a lock therefore
//! checks that its file still has the name, and starts over if not.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use davit_base::{IoContext, Result, retry::Backoff};

use crate::{durable, files};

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

#[derive(Debug)]
pub struct Lock {
    file: File,
    path: PathBuf,
    access: Access,
}

impl Lock {
    /// Waits for sole use. Dropping the future stops the wait.
    pub async fn exclusive(path: &Path) -> Result<Self> {
        wait_for(|| Self::try_exclusive(path)).await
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
        wait_for(|| Self::try_acquire(path, Access::Shared)).await
    }

    pub fn try_exclusive(path: &Path) -> Result<Option<Self>> {
        Self::try_acquire(path, Access::Exclusive)
    }

    /// Whether somebody holds the lock exclusively now. Creates nothing.
    pub fn is_held(path: &Path) -> bool {
        File::open(path).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// Lets go of a shared lock on `path`, and removes the file if nobody else holds it.
    pub fn leave(self, path: &Path) -> Result<()> {
        drop(self);
        Self::try_exclusive(path).map(drop)
    }

    fn try_acquire(path: &Path, access: Access) -> Result<Option<Self>> {
        durable::create_dir_all(durable::parent(path))?;
        loop {
            let file = File::options().append(true).create(true).open(path).at("open", path)?;
            if !access.try_lock(&file, path)? {
                return Ok(None);
            }
            if has_name(&file, path)? {
                return Ok(Some(Self { file, path: path.to_owned(), access }));
            }
        }
    }
}

/// Whether `path` still names `file`.
fn has_name(file: &File, path: &Path) -> Result<bool> {
    let inode = file.metadata().at("inspect", path)?.ino();
    let named = files::optional(fs::metadata(path)).at("inspect", path)?;
    Ok(named.is_some_and(|named| named.ino() == inode))
}

/// Calls `try_acquire` until it gets its lock. A blocking `flock` could not be cancelled.
pub(crate) async fn wait_for<T>(try_acquire: impl Fn() -> Result<Option<T>>) -> Result<T> {
    let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(25));
    loop {
        match try_acquire()? {
            Some(lock) => return Ok(lock),
            None => backoff.wait().await,
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Neither call can fail in a way that matters: a file that stays is used again, and closing unlocks. The
        // explicit unlock is for a child process that is between fork and exec, and so shares the descriptor.
        if self.access == Access::Exclusive {
            let _ = fs::remove_file(&self.path);
        }
        let _ = self.file.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
