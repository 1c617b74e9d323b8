//! `davit daemon`: instances and the cache for a control plane, as HTTP on a Unix socket.
//!
//! It keeps no state. It takes the same locks as the command line, so both can work on one root, and it can be killed
//! at any moment. Between requests it evicts where a mark is passed, and reports the node's status.

mod api;
mod socket;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use davit_base::units::Span;
use davit_base::{Error, IoContext, Result};
use davit_trust::{Trust, TrustOptions};
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::sync::{Mutex, Notify, watch};
use tokio::time::Instant;

use crate::Host;
use crate::cache::Status;

const INTERVAL: Span = Span(Duration::from_secs(30));

/// The least time between two looks at the cache, so that a burst of starts causes few.
const SETTLE: Duration = Duration::from_millis(500);

/// A webhook's answer is not used.
const LONGEST_ANSWER: u64 = 1 << 20;

/// The flags, and the `[daemon]` table of `davit.toml`.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct DaemonConfig {
    pub socket: Option<PathBuf>,
    /// Prometheus cannot scrape a Unix socket.
    pub metrics_listen: Option<SocketAddr>,
    pub webhook: Option<String>,
    pub interval: Option<Span>,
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
    pub(crate) fn anchor(&mut self, base: &Path) {
        self.socket = self.socket.take().map(|socket| base.join(socket));
    }
}

struct Daemon {
    host: Host,
    flags: TrustOptions,
    /// A request has changed something.
    changed: Notify,
    scraping: Mutex<()>,
}

/// Serves until `stop`. Requests under way are then cancelled, which leaves nothing half done.
pub async fn run(host: Host, own: DaemonConfig, flags: TrustOptions, stop: impl Future<Output = ()>) -> Result<()> {
    let configured = host.config.daemon.clone();
    let path = own.socket.or(configured.socket).unwrap_or_else(|| host.root.path().join("davit.sock"));
    let interval = own.interval.or(configured.interval).unwrap_or(INTERVAL);
    let webhook = own.webhook.or(configured.webhook).map(|url| Webhook::new(&url)).transpose()?;
    if interval.0.is_zero() {
        return Err(Error::usage("the interval cannot be zero"));
    }
    let daemon = Arc::new(Daemon { host, flags, changed: Notify::new(), scraping: Mutex::default() });
    daemon.trust()?;
    let port = match own.metrics_listen.or(configured.metrics_listen) {
        Some(address) => Some(listen(address).await?),
        None => None,
    };
    let (listener, _bound) = socket::bind(&path).await?;
    tracing::info!(socket = %path.display(), "listening");
    let metrics = async {
        match port {
            Some(port) => axum::serve(port, api::only_metrics(Arc::clone(&daemon))).await,
            None => std::future::pending().await,
        }
    };
    let (reports, latest) = watch::channel(None);
    tokio::select! {
        ended = axum::serve(listener, api::all(Arc::clone(&daemon))) => ended.at("serve on", &path),
        ended = metrics => ended.map_err(Error::network),
        _ = async { tokio::join!(daemon.watch(interval.0, reports), daemon.report(webhook, latest)) } => Ok(()),
        () = stop => {
            tracing::info!("stopping");
            Ok(())
        }
    }
}

async fn listen(address: SocketAddr) -> Result<TcpListener> {
    let refused = |cause| Error::usage(format!("cannot listen on {address}: {cause}"));
    let port = TcpListener::bind(address).await.map_err(refused)?;
    tracing::info!(address = %port.local_addr().map_err(refused)?, "serving metrics");
    Ok(port)
}

struct Webhook(url::Url);

impl Webhook {
    fn new(text: &str) -> Result<Self> {
        let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or_else(|| Error::usage("the webhook is not an http:// or https:// URL"))
    }

    /// Many webhooks have their secret in the path.
    fn redact(&self, error: &Error) -> String {
        let path = self.0.path();
        if path == "/" { error.to_string() } else { error.to_string().replace(path, "/…") }
    }
}

impl Daemon {
    /// Made for each request, so that a changed key or policy file counts at once.
    fn trust(&self) -> Result<Trust> {
        self.host.trust(self.flags.clone())
    }

    /// Looks at the cache after each change and each interval. A status goes out when it differs, or is due.
    async fn watch(&self, interval: Duration, reports: watch::Sender<Option<Status>>) {
        let (cache, mut known, mut due) = (self.host.cache(), None, Instant::now());
        loop {
            cache.relieve().await;
            let is_due = Instant::now() >= due;
            if is_due {
                due = Instant::now() + interval;
            }
            match cache.status().await {
                Ok(status) => {
                    let differs = known.replace(status.status) != Some(status.status);
                    match &status.message {
                        Some(why) if differs => tracing::warn!(reason = status.reason, "the node is degraded: {why}"),
                        None if differs => tracing::info!("the node is ready"),
                        _ => {}
                    }
                    if differs || is_due {
                        reports.send_replace(Some(status));
                    }
                }
                Err(error) => tracing::error!("cannot find the node's status: {error}"),
            }
            tokio::time::sleep(SETTLE.min(interval)).await;
            let _ = tokio::time::timeout_at(due, self.changed.notified()).await;
        }
    }

    /// Apart from [`Daemon::watch`], so that a slow webhook holds up no eviction. It gets the latest status, not a queue.
    async fn report(&self, webhook: Option<Webhook>, mut latest: watch::Receiver<Option<Status>>) {
        let Some(webhook) = webhook else { return };
        while latest.changed().await.is_ok() {
            let body = serde_json::to_vec(&*latest.borrow_and_update()).unwrap_or_default();
            if let Err(error) = self.host.client.post_json(webhook.0.as_str(), body.into(), LONGEST_ANSWER).await {
                tracing::warn!("cannot report to the webhook: {}", webhook.redact(&error));
            }
        }
    }
}
