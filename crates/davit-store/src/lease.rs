//! Leases keep eviction off what a running process is working with.
//!
//! A lease is a staged file in `locks/` that lists names, one a line, so it ends with its process. Taking one shares a
//! `flock` on that folder for a moment. An evictor holds it alone, and so sees every lease that exists until it is done.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::{File, TryLockError};
use std::path::PathBuf;
use std::time::Duration;

use davit_base::{IoContext, Result, retry::Backoff};

use crate::durable::{self, Staged};
use crate::{StateDir, files};

#[derive(Debug)]
pub struct Lease {
    _file: Staged,
}

/// The lock on the folder.
struct Gate(File);

impl Gate {
    async fn pass(root: &StateDir, lock: fn(&File) -> Result<(), TryLockError>) -> Result<Self> {
        let folder = folder(root);
        durable::create_dir_all(&folder)?;
        let file = File::open(&folder).at("open", &folder)?;
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(10));
        loop {
            match lock(&file) {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::WouldBlock) => backoff.wait().await,
                Err(TryLockError::Error(cause)) => return Err(cause).at("lock", &folder),
            }
        }
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        // Closing is not enough while a child process is between fork and exec.
        let _ = self.0.unlock();
    }
}

fn folder(root: &StateDir) -> PathBuf {
    durable::parent(&root.lock("any")).to_owned()
}

impl Lease {
    /// A name is a digest, or a root disk's name. What it names may be gone already: look for it afterwards.
    pub async fn take(root: &StateDir, names: impl IntoIterator<Item: Display>) -> Result<Self> {
        let text: String = names.into_iter().map(|name| format!("{name}\n")).collect();
        let _no_eviction = Gate::pass(root, File::try_lock_shared).await?;
        let file = Staged::file_in(&folder(root))?;
        file.write_all(text.as_bytes())?;
        Ok(Self { _file: file })
    }

    /// Keeps new leases, and other evictors, waiting.
    pub async fn hold_off(root: &StateDir) -> Result<impl Send + use<>> {
        Gate::pass(root, File::try_lock).await
    }

    /// The names that live processes have leased.
    pub fn names(root: &StateDir) -> Result<HashSet<String>> {
        let folder = folder(root);
        let dead: HashSet<PathBuf> = durable::leftovers(&folder)?.map(|(path, _)| path).collect();
        let mut names = HashSet::new();
        for path in files::list(&folder)?.iter().filter(|path| durable::is_staged(path) && !dead.contains(*path)) {
            let bytes = files::read_optional(path)?.unwrap_or_default();
            names.extend(String::from_utf8_lossy(&bytes).lines().map(str::to_owned));
        }
        Ok(names)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn none_is_taken_during_an_eviction_and_each_ends_with_its_holder() {
        let dir = tempfile::tempdir().unwrap();
        let root = StateDir::new(dir.path()).unwrap();
        let lease = Lease::take(&root, ["a", "b"]).await.unwrap();
        std::fs::write(root.lock(&format!("{}dead", durable::STAGED_PREFIX)), "c\n").unwrap();
        let eviction = Lease::hold_off(&root).await.unwrap();
        assert!(tokio::time::timeout(Duration::from_millis(20), Lease::take(&root, ["d"])).await.is_err());
        assert_eq!(Lease::names(&root).unwrap(), ["a", "b"].map(String::from).into());
        drop((eviction, lease));
        assert!(Lease::names(&root).unwrap().is_empty());
    }
}
