//! `install`, `rollback`, `list`, `uninstall` and the library. The interop suite runs the modules that go through the
//! command again, as a user who is not root.

mod agent_types;
mod faults;
mod install;
mod library;
mod rig;
mod signed;
mod upkeep;

/// Whom davit runs as, if not the caller.
const USER: Option<u32> = None;
