//! Whose turn it is to change an instance, in any process. Three locks have its id in their names.
//!
//! ```text
//! instance-   held by whoever changes the folder
//! queue-      shared by those who wait for that
//! deletion-   held by a `delete` while it waits for both, which tells the others to give up
//! ```
//!
//! So a `delete` comes after every `create` that began before it, and none of those can bring the instance back.

use std::time::Duration;

use davit_base::{Error, Result};
use davit_store::{Lock, LockName};

use super::folder::Folder;

/// How soon a start that is pulling notices a `delete`.
const LOOK_EVERY: Duration = Duration::from_millis(25);

impl Folder {
    pub fn try_turn(&self) -> Result<Option<Lock>> {
        Lock::try_exclusive(&self.root.lock(LockName::Instance(self.id.as_str())))
    }

    /// Waits for it. A `delete` ends the wait.
    pub async fn turn(&self) -> Result<Lock> {
        if let Some(lock) = self.try_turn()? {
            return Ok(lock);
        }
        let (queue, instance) = (
            self.root.lock(LockName::InstanceQueue(self.id.as_str())),
            self.root.lock(LockName::Instance(self.id.as_str())),
        );
        let queued = Lock::shared(&queue).await?;
        let lock = tokio::select! {
            lock = Lock::exclusive(&instance) => lock,
            deleted = self.deletion() => Err(deleted),
        };
        queued.leave(&queue).and(lock)
    }

    /// Also says whether someone else was in the way.
    pub async fn turn_to_delete(&self) -> Result<(Lock, bool)> {
        let _asking = Lock::exclusive(&self.root.lock(LockName::InstanceDeletion(self.id.as_str()))).await?;
        let (_nobody_queued, were_queued) =
            Lock::exclusive_contended(&self.root.lock(LockName::InstanceQueue(self.id.as_str()))).await?;
        let (lock, was_held) = Lock::exclusive_contended(&self.root.lock(LockName::Instance(self.id.as_str()))).await?;
        Ok((lock, were_queued || was_held))
    }

    /// Completes when a `delete` is waiting, with the error for the work that gives way.
    pub async fn deletion(&self) -> Error {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            if Lock::is_held(&self.root.lock(LockName::InstanceDeletion(self.id.as_str()))) {
                return Error::cancelled().context(format_args!("instance {} was deleted", self.id));
            }
        }
    }
}
