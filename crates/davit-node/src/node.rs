//! What every operation on a node works with.

use std::sync::Arc;

use davit_disk::DiskConfig;
use davit_host::Host;

use crate::cache::{CacheConfig, PackageMaintenance};
use crate::daemon::DaemonConfig;
use crate::instance::Firecracker;

/// The tables of `davit.toml` that a node reads.
#[derive(Clone, Debug, Default)]
pub struct NodeConfig {
    pub disk: DiskConfig,
    pub cache: CacheConfig,
    pub firecracker: Firecracker,
    pub daemon: DaemonConfig,
}

/// A host that keeps root disks and instances. Cloning is cheap.
#[derive(Clone)]
pub struct Node {
    pub host: Host,
    pub config: Arc<NodeConfig>,
    pub packages: Arc<dyn PackageMaintenance>,
}
