//! Locks between processes, and between tasks of one process: `flock` on a file. The kernel drops one when its
//! holder dies, so none is ever stale.
//!
//! An exclusive holder removes the file as it lets go, so lock files do not pile up. Whoever gets a lock therefore
//! checks that its file still has the name, and starts over if not.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use davit_base::{IoContext, Result, retry::Backoff};

use crate::{durable, files::optional};

#[derive(Debug)]
pub struct Lock {
    file: File,
    remove: Option<PathBuf>,
}

impl Lock {
    /// Waits for sole use. Dropping the future stops the wait.
    pub async fn exclusive(path: &Path) -> Result<Self> {
        poll(|| Self::try_exclusive(path)).await
    }

    /// Waits until nobody holds it exclusively.
    pub async fn shared(path: &Path) -> Result<Self> {
        poll(|| Self::attempt(path, File::try_lock_shared, false)).await
    }

    pub fn try_exclusive(path: &Path) -> Result<Option<Self>> {
        Self::attempt(path, File::try_lock, true)
    }

    /// Lets go of a shared lock on `path`, and removes the file if nobody else holds it.
    pub fn leave(self, path: &Path) -> Result<()> {
        drop(self);
        Self::try_exclusive(path).map(drop)
    }

    fn attempt(path: &Path, lock: fn(&File) -> Result<(), TryLockError>, exclusive: bool) -> Result<Option<Self>> {
        durable::create_dir_all(durable::parent(path))?;
        loop {
            let file = File::options().append(true).create(true).open(path).at("open", path)?;
            match lock(&file) {
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(cause)) => return Err(cause).at("lock", path),
            }
            let held = file.metadata().at("inspect", path)?.ino();
            if optional(fs::metadata(path)).at("inspect", path)?.is_some_and(|named| named.ino() == held) {
                return Ok(Some(Self { file, remove: exclusive.then(|| path.to_owned()) }));
            }
        }
    }
}

async fn poll(attempt: impl Fn() -> Result<Option<Lock>>) -> Result<Lock> {
    let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(25));
    loop {
        match attempt()? {
            Some(lock) => return Ok(lock),
            None => backoff.wait().await,
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Neither can fail in a way that matters: a file that stays is used again, and closing unlocks. The explicit
        // unlock is for a child process that is between fork and exec, and so shares the descriptor.
        if let Some(path) = &self.remove {
            let _ = fs::remove_file(path);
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
        let readers = (Lock::shared(&path).await.unwrap(), Lock::shared(&path).await.unwrap());
        assert!(Lock::try_exclusive(&path).unwrap().is_none());
        drop(readers);
        let writer = Lock::exclusive(&path).await.unwrap();
        assert!(tokio::time::timeout(Duration::from_millis(20), Lock::shared(&path)).await.is_err());
        drop(writer);
        assert!(!path.exists());
    }
}
