//! Internal to davit, with no stable API: root disks, instances and packages, the pipeline from a reference to the host.

pub mod cache;
mod cached;
mod config;
pub mod daemon;
pub mod disk;
mod host;
pub mod instance;
pub mod metrics;
pub mod packages;
mod signatures;
mod tether;

pub use config::Config;
pub use host::Host;
pub use tether::Tether;
