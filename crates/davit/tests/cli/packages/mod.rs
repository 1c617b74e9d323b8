//! `install`, `rollback`, `list` and `uninstall`. The interop suite runs the same modules as a user who is not root.

mod agent_types;
mod faults;
mod install;
mod rig;

/// Whom davit runs as, if not the caller.
const USER: Option<u32> = None;
