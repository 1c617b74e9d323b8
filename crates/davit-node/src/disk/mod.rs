//! The root disks that a node keeps under `rootdisks/`, and their export to a file of the user's.

mod build;
mod commit;
mod donors;
mod export;
mod files;
mod store;

pub use davit_disk::verity::HashTree;
pub use davit_disk::{DiskKey, Meta, Process, Request};

pub(crate) use self::build::DiskBuild;
pub use self::files::{Disk, DiskFiles, Drive};
pub use self::store::DiskStore;
