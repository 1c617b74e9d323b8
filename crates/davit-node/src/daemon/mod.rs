//! `davit daemon`: instances and the cache for a control plane, as HTTP on a Unix socket.
//!
//! It keeps no state. It takes the same locks as the command line, so both can work on one root, and it can be killed
//! at any moment.

mod api;
mod port;
mod socket;
mod watch;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use davit_base::units::HumanDuration;
use davit_base::{Error, IoContext, Result};
use davit_trust::{Trust, TrustOptions};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Deserialize;
use tokio::sync::{Mutex, Notify};

use self::watch::Webhook;
use crate::Node;

const INTERVAL: HumanDuration = HumanDuration(Duration::from_secs(30));

/// The flags, and the `[daemon]` table of `davit.toml`.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct DaemonConfig {
    pub socket: Option<PathBuf>,
    /// Prometheus cannot scrape a Unix socket.
    pub metrics_listen: Option<SocketAddr>,
    pub webhook: Option<String>,
    pub interval: Option<HumanDuration>,
    /// The node's name in its status, in place of the host's.
    pub node: Option<String>,
}

/// The webhook's URL may hold a secret.
impl std::fmt::Debug for DaemonConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("DaemonConfig").field("socket", &self.socket).finish_non_exhaustive()
    }
}

impl DaemonConfig {
    pub fn anchor(&mut self, base: &Path) {
        self.socket = self.socket.take().map(|socket| base.join(socket));
    }
}

struct Daemon {
    node: Node,
    flags: TrustOptions,
    /// A request has changed something.
    changed: Notify,
    scraping: Mutex<()>,
}

/// Serves until `stop`. Requests under way are then cancelled, which leaves nothing half done.
pub async fn run(node: Node, own: DaemonConfig, flags: TrustOptions, stop: impl Future<Output = ()>) -> Result<()> {
    let configured = node.config.daemon.clone();
    let path = own.socket.or(configured.socket).unwrap_or_else(|| node.host.state_dir.daemon_socket());
    let interval = own.interval.or(configured.interval).unwrap_or(INTERVAL);
    let webhook = own.webhook.or(configured.webhook).map(|url| Webhook::new(&url)).transpose()?;
    if interval.0.is_zero() {
        return Err(Error::usage("the interval cannot be zero"));
    }
    let daemon = Arc::new(Daemon { node, flags, changed: Notify::new(), scraping: Mutex::default() });
    daemon.trust()?;
    // A start holds several files, and the usual soft limit is 1024. Where it cannot rise, it stays.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let port = match own.metrics_listen.or(configured.metrics_listen) {
        Some(address) => Some(port::listen(address).await?),
        None => None,
    };
    let (listener, _bound) = socket::bind(&path).await?;
    tracing::info!(socket = %path.display(), "listening");
    let metrics = async {
        match port {
            Some(port) => port::serve(port, api::only_metrics(Arc::clone(&daemon))).await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        ended = axum::serve(listener, api::all(Arc::clone(&daemon))) => ended.at("serve on", &path),
        () = metrics => Ok(()),
        () = daemon.keep_watch(interval.0, webhook) => Ok(()),
        () = stop => {
            tracing::info!("stopping");
            Ok(())
        }
    }
}

impl Daemon {
    /// Made for each request, so that a changed key or policy file counts at once.
    fn trust(&self) -> Result<Trust> {
        self.node.host.trust(self.flags.clone())
    }
}
