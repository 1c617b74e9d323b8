//! Leases keep eviction off what a running process is working with.
//!
//! A lease is a staged file in `locks/` that lists names, one a line, so it ends with its process. Taking one shares the
//! [`GcLock`] for a moment. An evictor holds that lock alone, and so knows of every lease until it is done.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::File;
use std::path::PathBuf;

use davit_base::{ErrorKind, IoContext, Result, fault};

use crate::durable::{self, Staged};
use crate::lock::{self, Access, LOCAL_WORK_TIMEOUT, Wait};
use crate::{StateDir, files};

/// The `flock` on the `locks/` folder itself.
#[derive(Debug)]
pub struct GcLock {
    /// `None` if the folder is missing and cannot be created. Then no lease can be taken either.
    folder: Option<File>,
}

impl GcLock {
    /// Waits for sole use. New leases and other evictors wait until it is dropped.
    pub async fn acquire(state_dir: &StateDir) -> Result<Self> {
        Self::acquire_as(state_dir, Access::Exclusive).await
    }

    async fn acquire_as(state_dir: &StateDir, access: Access) -> Result<Self> {
        let folder = state_dir.locks();
        fault::step("lock", &folder).at("lock", &folder)?;
        match durable::create_dir_all(&folder) {
            // An eviction must work on a full file system, and a dry run on a read-only one.
            Err(error)
                if access == Access::Exclusive
                    && (error.kind() == ErrorKind::DiskFull || lock::is_read_only(&error)) =>
            {
                return Ok(Self { folder: None });
            }
            created => created?,
        }

        let file = File::open(&folder).at("open", &folder)?;
        let wait = Wait::new(&folder, "the cache", LOCAL_WORK_TIMEOUT);
        wait.run(|| Ok(access.try_lock(&file, &folder)?.then_some(()))).await?;
        Ok(Self { folder: Some(file) })
    }
}

impl Drop for GcLock {
    fn drop(&mut self) {
        // Closing is not enough while a child process is between fork and exec.
        if let Some(folder) = &self.folder {
            let _ = folder.unlock();
        }
    }
}

#[derive(Debug)]
pub struct Lease {
    _file: Staged,
}

impl Lease {
    /// Leases digests and root disks' names. What they name may be gone already, so look for it afterwards.
    pub async fn take(state_dir: &StateDir, names: impl IntoIterator<Item: Display>) -> Result<Self> {
        let text: String = names.into_iter().map(|name| format!("{name}\n")).collect();
        let _no_eviction = GcLock::acquire_as(state_dir, Access::Shared).await?;
        let file = Staged::file_in(&state_dir.locks())?;
        file.write_all(text.as_bytes())?;
        Ok(Self { _file: file })
    }

    /// Returns the names that live processes have leased.
    pub fn names(state_dir: &StateDir) -> Result<HashSet<String>> {
        let folder = state_dir.locks();
        let expired: HashSet<PathBuf> = durable::leftovers(&folder)?.map(|(path, _lock)| path).collect();

        let mut names = HashSet::new();
        for path in files::list(&folder)? {
            if durable::is_staged(&path) && !expired.contains(&path) {
                let bytes = files::read_optional(&path)?.unwrap_or_default();
                names.extend(String::from_utf8_lossy(&bytes).lines().map(str::to_owned));
            }
        }
        Ok(names)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn no_lease_is_taken_during_an_eviction_and_each_ends_with_its_holder() {
        let dir = tempfile::tempdir().unwrap();
        let state_dir = StateDir::new(dir.path()).unwrap();
        let lease = Lease::take(&state_dir, ["a", "b"]).await.unwrap();
        std::fs::write(state_dir.locks().join(format!("{}dead", durable::STAGED_PREFIX)), "c\n").unwrap();

        let eviction = GcLock::acquire(&state_dir).await.unwrap();
        assert!(tokio::time::timeout(Duration::from_millis(20), Lease::take(&state_dir, ["d"])).await.is_err());
        assert_eq!(Lease::names(&state_dir).unwrap(), ["a", "b"].map(String::from).into());

        drop(eviction);
        drop(lease);
        assert!(Lease::names(&state_dir).unwrap().is_empty());
    }
}
