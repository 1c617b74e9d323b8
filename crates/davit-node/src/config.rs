//! The tables of `davit.toml` that a node reads.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use davit_base::units::HumanDuration;
use davit_disk::DiskConfig;
use serde::Deserialize;

use crate::cache::CacheConfig;
use crate::instance::Firecracker;

#[derive(Clone, Debug, Default)]
pub struct NodeConfig {
    pub disk: DiskConfig,
    pub cache: CacheConfig,
    pub firecracker: Firecracker,
    pub daemon: DaemonConfig,
}

/// The flags of `davit daemon`, and the `[daemon]` table.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct DaemonConfig {
    pub socket: Option<PathBuf>,
    /// A TCP address for `/metrics`, since Prometheus cannot scrape a Unix socket.
    pub metrics_listen: Option<SocketAddr>,
    pub webhook: Option<String>,
    pub interval: Option<HumanDuration>,
    /// The node's name in its status, in place of the host name.
    pub node: Option<String>,
}

/// Leaves out the webhook, whose URL may hold a secret.
impl fmt::Debug for DaemonConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DaemonConfig").field("socket", &self.socket).finish_non_exhaustive()
    }
}

impl DaemonConfig {
    /// Makes relative paths start at `base`.
    pub fn anchor(&mut self, base: &Path) {
        self.socket = self.socket.take().map(|socket| base.join(socket));
    }
}
