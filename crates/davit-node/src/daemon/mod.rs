//! `davit daemon`: instances and the cache for a control plane, as HTTP on a Unix socket.
//!
//! It keeps no state. It takes the same locks as the command line, so both can work on one state folder, and it can be
//! killed at any moment.

mod api;
mod socket;
mod state;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use davit_base::units::HumanDuration;
use davit_base::{Error, IoContext, Result};
use davit_host::metrics_port;
use davit_trust::TrustOptions;
use futures_util::{Stream, StreamExt};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::state::Daemon;
use self::watch::Webhook;
pub use crate::config::{DaemonConfig, SocketMode};
use crate::node::Node;

const DEFAULT_INTERVAL: HumanDuration = HumanDuration(Duration::from_secs(30));

/// Checks the settings that only the daemon reads.
pub fn check(config: &DaemonConfig) -> Result<()> {
    if let Some(url) = &config.webhook {
        Webhook::new(url)?;
    }
    config.interval.map_or(Ok(()), check_interval)
}

fn check_interval(interval: HumanDuration) -> Result<()> {
    if interval.0.is_zero() {
        return Err(Error::usage("the interval cannot be zero"));
    }
    Ok(())
}

/// Serves until `stop`. Requests under way are then cancelled, which leaves nothing half done.
///
/// `reloads` gives the node anew each time that its config should be read again.
pub async fn run(
    node: Node,
    flags: DaemonConfig,
    trust_flags: TrustOptions,
    reloads: impl Stream<Item = Result<Node>>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let configured = node.config.daemon.clone();
    let path = flags.socket.or(configured.socket).unwrap_or_else(|| node.host.state_dir.daemon_socket());
    let socket_mode = flags.socket_mode.or(configured.socket_mode).unwrap_or_default();
    let interval = flags.interval.or(configured.interval).unwrap_or(DEFAULT_INTERVAL);
    let webhook = flags.webhook.or(configured.webhook).map(|url| Webhook::new(&url)).transpose()?;
    check_interval(interval)?;

    let daemon = Arc::new(Daemon::new(node, trust_flags));
    // Report a bad key or policy now, and not at the first request.
    daemon.trust()?;
    raise_open_file_limit();

    let port = match flags.metrics_listen.or(configured.metrics_listen) {
        Some(address) => Some(metrics_port::listen(address).await?),
        None => None,
    };
    let (listener, _socket_guard) = socket::bind(&path, socket_mode).await?;
    tracing::info!(socket = %path.display(), "listening");

    let metrics = async {
        match port {
            Some(port) => metrics_port::serve(port, api::metrics_routes(Arc::clone(&daemon))).await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        ended = axum::serve(listener, api::all_routes(Arc::clone(&daemon))) => ended.at("serve on", &path),
        () = metrics => Ok(()),
        () = watch::run(&daemon, interval.0, webhook) => Ok(()),
        () = apply_reloads(&daemon, reloads) => Ok(()),
        () = stop => {
            tracing::info!("stopping");
            Ok(())
        }
    }
}

/// Never ends.
async fn apply_reloads(daemon: &Daemon, reloads: impl Stream<Item = Result<Node>>) {
    let mut reloads = std::pin::pin!(reloads);
    while let Some(node) = reloads.next().await {
        match node.and_then(|node| daemon.replace_node(node)) {
            Ok(()) => tracing::info!("reloaded the config"),
            Err(error) => tracing::error!("the config stays as it was: {error}"),
        }
    }
    std::future::pending().await
}

/// A start holds several files, and the usual soft limit is 1024. If the limit cannot rise, it stays.
fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
