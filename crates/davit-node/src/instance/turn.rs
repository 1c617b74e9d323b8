//! Whose turn it is to change an instance, in any process. Three locks have its id in their names.
//!
//! ```text
//! instance-   held by whoever changes the folder
//! queue-      shared by those who wait for that
//! deletion-   held by a `delete` while it waits for both, which tells the others to give up
//! ```
//!
//! So a `delete` comes after every `create` that began before it, and none of those can bring the instance back.

use std::fs::{File, TryLockError};
use std::path::PathBuf;
use std::time::Duration;

use davit_base::{Error, Result};
use davit_store::Lock;

use super::folder::Folder;

/// How soon a start that is pulling notices a `delete`.
const LOOK_EVERY: Duration = Duration::from_millis(25);

impl Folder {
    fn lock(&self, kind: &str) -> PathBuf {
        self.root.lock(&format!("{kind}-{}", self.id))
    }

    pub fn try_turn(&self) -> Result<Option<Lock>> {
        Lock::try_exclusive(&self.lock("instance"))
    }

    /// Waits for it. A `delete` ends the wait.
    pub async fn turn(&self) -> Result<Lock> {
        if let Some(lock) = self.try_turn()? {
            return Ok(lock);
        }
        let (queue, instance) = (self.lock("queue"), self.lock("instance"));
        let queued = Lock::shared(&queue).await?;
        let lock = tokio::select! {
            lock = Lock::exclusive(&instance) => lock,
            deleted = self.deletion() => Err(deleted),
        };
        queued.leave(&queue).and(lock)
    }

    /// Also says whether someone else was in the way.
    pub async fn turn_to_delete(&self) -> Result<(Lock, bool)> {
        let _asking = Lock::exclusive(&self.lock("deletion")).await?;
        let (_nobody_queued, were_queued) = take(self.lock("queue")).await?;
        let (lock, was_held) = take(self.lock("instance")).await?;
        Ok((lock, were_queued || was_held))
    }

    /// Completes when a `delete` is waiting, with the error for the work that gives way.
    pub async fn deletion(&self) -> Error {
        let is_held = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            if File::open(self.lock("deletion")).is_ok_and(is_held) {
                return Error::cancelled().context(format_args!("instance {} was deleted", self.id));
            }
        }
    }
}

/// With whether it had to wait.
async fn take(path: PathBuf) -> Result<(Lock, bool)> {
    match Lock::try_exclusive(&path)? {
        Some(lock) => Ok((lock, false)),
        None => Ok((Lock::exclusive(&path).await?, true)),
    }
}
