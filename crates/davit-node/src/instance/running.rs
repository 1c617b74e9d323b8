//! The mark of an instance whose guest runs: an exclusive `flock` on its scratch disk.
//!
//! It needs no file of its own, and the kernel drops it when its holder dies. It is taken and tested only under the
//! instance lock, so a test never makes a start fail.

use std::fs::{File, TryLockError};

use davit_base::{Error, IoContext, Result};

use super::dir::InstanceDir;

/// The `reason` for a change that a running guest forbids.
pub const RUNNING: &str = "instance_running";

pub struct RunLock(File);

impl RunLock {
    pub(super) fn acquire(dir: &InstanceDir) -> Result<Self> {
        let path = dir.scratch();
        let file = File::open(&path).at("open", &path)?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(running_error(dir)),
            Err(TryLockError::Error(cause)) => Err(cause).at("lock", &path),
        }
    }
}

impl Drop for RunLock {
    fn drop(&mut self) {
        // Closing is not enough while a child process is between fork and exec.
        let _ = self.0.unlock();
    }
}

/// An instance whose scratch disk cannot be opened counts as stopped, so that a damaged one can be deleted.
/// Running out of descriptors is no such sign.
pub(super) fn check_stopped(dir: &InstanceDir) -> Result<()> {
    match RunLock::acquire(dir) {
        Err(error) if error.reason() == RUNNING || error.is_resource_limit() => Err(error),
        _ => Ok(()),
    }
}

fn running_error(dir: &InstanceDir) -> Error {
    Error::usage(format!("instance {} is running", dir.id)).hint("stop its `davit run` first").or_reason(RUNNING)
}
