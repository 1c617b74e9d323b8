//! The three locks that order the changes to one instance, across processes.
//!
//! ```text
//! instance    held by whoever changes the instance's folder
//! queue       shared by those who wait for the instance lock
//! deletion    held by a `delete` while it waits for both, which tells the others to give up
//! ```
//!
//! So a `delete` comes after every `create` that began before it, and none of those can bring the instance back.

use std::path::PathBuf;
use std::time::Duration;

use davit_base::{Error, Id, Result};
use davit_store::{Lock, LockName, StateDir};

/// How soon a start that is pulling notices a `delete`.
const DELETION_POLL_INTERVAL: Duration = Duration::from_millis(25);

pub struct InstanceLocks {
    id: Id,
    instance: PathBuf,
    queue: PathBuf,
    deletion: PathBuf,
}

impl InstanceLocks {
    pub fn new(state_dir: &StateDir, id: &Id) -> Self {
        Self {
            id: id.clone(),
            instance: state_dir.lock(LockName::Instance(id.as_str())),
            queue: state_dir.lock(LockName::InstanceQueue(id.as_str())),
            deletion: state_dir.lock(LockName::InstanceDeletion(id.as_str())),
        }
    }

    pub fn try_lock(&self) -> Result<Option<Lock>> {
        Lock::try_exclusive(&self.instance)
    }

    /// Waits for the instance lock. A `delete` ends the wait with an error.
    pub async fn lock(&self) -> Result<Lock> {
        if let Some(lock) = self.try_lock()? {
            return Ok(lock);
        }
        let queued = Lock::shared(&self.queue).await?;
        let lock = tokio::select! {
            lock = Lock::exclusive(&self.instance) => lock,
            deleted = self.until_deletion() => Err(deleted),
        };
        queued.leave(&self.queue)?;
        lock
    }

    /// Returns the instance lock, and whether another change was under way or waiting.
    pub async fn lock_for_deletion(&self) -> Result<(Lock, bool)> {
        let _deletion = Lock::exclusive(&self.deletion).await?;
        let (_queue, had_waiters) = Lock::exclusive_contended(&self.queue).await?;
        let (lock, was_held) = Lock::exclusive_contended(&self.instance).await?;
        Ok((lock, had_waiters || was_held))
    }

    /// Completes when a `delete` is waiting, with the error for the work that must give way.
    pub async fn until_deletion(&self) -> Error {
        loop {
            tokio::time::sleep(DELETION_POLL_INTERVAL).await;
            if Lock::is_held(&self.deletion) {
                return Error::cancelled().context(format_args!("instance {} was deleted", self.id));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_deletion_tells_the_holder_to_give_way_and_then_gets_the_lock() {
        let dir = tempfile::tempdir().unwrap();
        let locks = InstanceLocks::new(&StateDir::new(dir.path()).unwrap(), &"vm".parse().unwrap());
        let held = locks.lock().await.unwrap();
        let holder = async {
            let error = locks.until_deletion().await;
            drop(held);
            error
        };

        let (error, deletion) = tokio::join!(holder, locks.lock_for_deletion());
        assert_eq!(error.reason(), "cancelled");
        let (_lock, interrupted) = deletion.unwrap();
        assert!(interrupted);
    }
}
