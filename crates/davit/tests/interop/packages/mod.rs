//! Packages from the real tools, and the command's own tests again, all with davit run as a user who is not root.

#[path = "../../cli/packages/agent_types.rs"]
mod agent_types;
#[path = "../../cli/packages/downloads.rs"]
mod downloads;
#[path = "../../cli/packages/faults.rs"]
mod faults;
#[path = "../../cli/packages/install.rs"]
mod install;
mod peers;
#[path = "../../cli/packages/rig.rs"]
mod rig;
#[path = "../../cli/packages/signed.rs"]
mod signed;

/// `nobody`.
const USER: Option<u32> = Some(65_534);
/// An I/O error takes the same way as a full disk, whoever runs it.
const FAULTS: &[&str] = &["kill", "enospc"];
