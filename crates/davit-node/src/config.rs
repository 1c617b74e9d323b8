//! The tables of `davit.toml` that a node reads.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use davit_base::units::HumanDuration;
use davit_base::{Error, Result};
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
    pub socket_mode: Option<SocketMode>,
    /// A TCP address for `/metrics`, since Prometheus cannot scrape a Unix socket.
    pub metrics_listen: Option<SocketAddr>,
    pub webhook: Option<String>,
    pub interval: Option<HumanDuration>,
    /// The node's name in its status, in place of the host name.
    pub node: Option<String>,
}

/// Who can open the API's socket. The API has no other authentication, so no mode lets everyone in.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(try_from = "String")]
pub enum SocketMode {
    #[default]
    Owner,
    OwnerAndGroup,
}

impl SocketMode {
    pub fn bits(self) -> u32 {
        match self {
            Self::Owner => 0o600,
            Self::OwnerAndGroup => 0o660,
        }
    }
}

impl FromStr for SocketMode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "0600" | "600" => Ok(Self::Owner),
            "0660" | "660" => Ok(Self::OwnerAndGroup),
            _ => Err(Error::usage(format!("`{text}` is neither 0600 nor 0660"))),
        }
    }
}

impl TryFrom<String> for SocketMode {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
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
