//! Internal to davit, with no stable API. What a microVM host keeps: cached disks, instances, eviction and the daemon.
//!
//! Each module uses only those above it:
//!
//! | Module | Its job |
//! |---|---|
//! | `metrics` | The counters, and how an operation adds to them. |
//! | [`cache`] | What the cache holds, eviction and free space. It learns what is pinned through a `PinSource`. |
//! | `signatures` | Verifies an image, and keeps its signatures for a start with the registry down. |
//! | [`disk`] | Finds or builds the cached root disk of an image. |
//! | [`instance`] | Instances, which pin root disks. |
//! | [`maintenance`] | `cache gc` and `cache check`, which cover all of the above. |
//! | `exposition` | The metrics as a page for Prometheus. |
//! | `node` | [`Node`], which puts them together. |
//! | [`daemon`] | The HTTP API of a node. |

mod blocking;
pub mod cache;
mod config;
pub mod daemon;
pub mod disk;
mod exposition;
pub mod instance;
pub mod maintenance;
mod metrics;
mod node;
mod signatures;

pub use config::{DaemonConfig, NodeConfig};
pub use node::Node;
