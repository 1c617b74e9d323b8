//! Removes the lock files and leases that killed processes left behind.

use davit_base::Result;
use davit_store::{Lock, LockName, StateDir, durable, files};

/// Releasing an exclusive lock removes its file, so this takes and releases each lock that nobody holds.
pub fn remove(state_dir: &StateDir) -> Result<()> {
    let folder = state_dir.locks();
    durable::sweep(&folder)?;
    for path in files::list(&folder)? {
        match LockName::of_path(&path) {
            // This file is the sign that a builder may have died before it synced the disk's name.
            Some(LockName::Disk(_)) => {
                if let Some(_lock) = Lock::try_exclusive(&path)? {
                    fsync_disk_names(state_dir)?;
                }
            }
            // Holding the deletion lock cancels a running create, so take the instance lock first.
            Some(LockName::InstanceDeletion(id)) => {
                if let Some(_instance_lock) = Lock::try_exclusive(&state_dir.lock(LockName::Instance(id)))? {
                    Lock::try_exclusive(&path)?;
                }
            }
            // Whoever finds one of these held only waits.
            Some(_) => {
                Lock::try_exclusive(&path)?;
            }
            None => {}
        }
    }
    Ok(())
}

fn fsync_disk_names(state_dir: &StateDir) -> Result<()> {
    for folder in files::list(&state_dir.rootdisks())? {
        if folder.is_dir() {
            durable::sync_dir(&folder)?;
        }
    }
    Ok(())
}
