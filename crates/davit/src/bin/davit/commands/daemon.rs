use std::net::SocketAddr;
use std::path::PathBuf;

use davit_base::{Result, units::HumanDuration};
use davit_node::daemon::{self, DaemonConfig, SocketMode};
use futures_util::StreamExt;

use crate::{context::Context, trust_args::TrustArgs};

/// Offer instances and the cache to a control plane on a Unix socket, with metrics
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit daemon --socket /run/davit/davit.sock --metrics-listen 127.0.0.1:9464 \\
    --key cosign.pub")]
pub struct Args {
    /// The API's socket [default: davit.sock in the state folder]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Who can open the socket: 0600 for its owner, 0660 for its group too [default: 0600]
    #[arg(long, value_name = "MODE")]
    socket_mode: Option<SocketMode>,
    /// Also serve /metrics, and nothing else, on this TCP address
    #[arg(long, value_name = "IP:PORT")]
    metrics_listen: Option<SocketAddr>,
    /// Post the node's status to this URL when it changes, and at each interval
    #[arg(long, value_name = "URL")]
    webhook: Option<String>,
    /// How often to look at the cache and report [default: 30s]
    #[arg(long, value_name = "DURATION")]
    interval: Option<HumanDuration>,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let Self { socket, socket_mode, metrics_listen, webhook, interval, trust } = self;
        let node = context.services()?.without_progress().node();
        let own = DaemonConfig { socket, socket_mode, metrics_listen, webhook, interval, node: None };
        let reloads = crate::signals::hangups()?.map(|()| Ok(context.services()?.without_progress().node()));
        daemon::run(node, own, trust.into(), reloads, crate::signals::stop_signal()?).await
    }
}
