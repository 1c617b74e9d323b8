//! The entry point to this crate.

use std::sync::Arc;

use davit_base::Result;
use davit_host::Host;

use crate::blocking::with_state_dir;
use crate::cache::{Cache, Status};
use crate::config::NodeConfig;
use crate::disk::DiskStore;
use crate::exposition;
use crate::instance::{InstancePins, Instances};
use crate::maintenance::{Maintenance, PackageMaintenance};

/// A host that keeps root disks and instances. Cloning is cheap.
#[derive(Clone)]
pub struct Node {
    pub host: Host,
    pub config: Arc<NodeConfig>,
    pub packages: Arc<dyn PackageMaintenance>,
}

impl Node {
    pub fn cache(&self) -> Cache {
        let pins = InstancePins::new(self.host.state_dir.clone());
        Cache::new(self.host.state_dir.clone(), self.config.cache, Arc::new(pins))
    }

    pub fn disks(&self) -> DiskStore {
        DiskStore { host: self.host.clone(), cache: self.cache(), config: self.config.disk.clone() }
    }

    pub fn instances(&self) -> Instances {
        Instances::new(self.disks())
    }

    pub fn maintenance(&self) -> Maintenance {
        Maintenance { cache: self.cache(), instances: self.instances(), packages: Arc::clone(&self.packages) }
    }

    /// Whether the node can take new starts.
    pub async fn status(&self) -> Result<Status> {
        Status::read(&self.cache(), self.config.daemon.node.clone()).await
    }

    /// The metrics in Prometheus's text format.
    pub async fn metrics(&self) -> Result<String> {
        let status = self.status().await?;

        // On a full disk the database may not open, and that is when the gauges matter most.
        let counters = with_state_dir(&self.host.state_dir, crate::metrics::read_counters).await;
        let counters = counters.inspect_err(|error| tracing::warn!("{error}")).ok();
        exposition::render(status, counters)
    }
}
