//! Internal to davit, with no stable API. What a microVM host keeps: cached disks, instances, eviction and the daemon.

pub mod cache;
pub mod daemon;
pub mod disk;
pub mod instance;
pub mod metrics;
mod node;
mod signatures;

pub use node::{Node, NodeConfig};
