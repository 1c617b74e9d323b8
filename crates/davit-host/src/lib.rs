//! Internal to davit, with no stable API: root disks, instances and packages, the pipeline from a reference to the host.

mod cached;
mod config;
pub mod disk;
mod host;
pub mod packages;

pub use config::Config;
pub use host::Host;
