//! The marker that remembers how many bytes the last refused build needed.
//!
//! It is a symbolic link whose target is that number, because a link can be made on a disk with no free block.

use std::fs;

use davit_store::StateDir;

/// The caller is about to report a full disk itself, so a failure here is ignored.
pub fn mark(state_dir: &StateDir, needed_bytes: u64) {
    clear(state_dir);
    let _ = std::os::unix::fs::symlink(needed_bytes.to_string(), state_dir.degraded_marker());
}

pub fn clear(state_dir: &StateDir) {
    let _ = fs::remove_file(state_dir.degraded_marker());
}

pub fn needed_bytes(state_dir: &StateDir) -> Option<u64> {
    let target = fs::read_link(state_dir.degraded_marker()).ok()?;
    target.to_str()?.parse().ok()
}
