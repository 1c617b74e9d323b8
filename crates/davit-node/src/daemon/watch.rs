//! What the daemon does between requests: it evicts where a limit is exceeded, and reports the node's status.

use std::collections::HashSet;
use std::time::Duration;

use davit_base::{Error, Result};
use tokio::sync::watch;
use tokio::time::Instant;

use super::state::Daemon;
use crate::cache::{self, Status};
use crate::metrics::MetricsBatch;

/// The least time between two looks at the cache, so that a burst of starts causes few.
const DEBOUNCE: Duration = Duration::from_millis(500);

/// A webhook's response is not used.
const MAX_RESPONSE_BYTES: u64 = 1 << 20;

pub struct Webhook(url::Url);

impl Webhook {
    pub fn new(text: &str) -> Result<Self> {
        let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or_else(|| Error::usage("the webhook is not an http:// or https:// URL"))
    }

    /// Many webhooks have their secret in the path, which an error about a redirect would show.
    fn redact(&self, error: &Error) -> String {
        let path = self.0.path();
        if path == "/" { error.to_string() } else { error.to_string().replace(path, "/…") }
    }
}

/// Never ends.
pub async fn run(daemon: &Daemon, interval: Duration, webhook: Option<Webhook>) {
    let (reports, latest) = watch::channel(None);
    tokio::join!(watch_cache(daemon, interval, reports), post_reports(daemon, webhook, latest));
}

/// Looks at the cache after each change and each interval. Sends the status when it has changed, or is due.
async fn watch_cache(daemon: &Daemon, interval: Duration, reports: watch::Sender<Option<Status>>) {
    let mut last_status = None;
    let mut next_report = Instant::now();
    loop {
        // A limit can be exceeded with no build, since guests write to their scratch disks.
        let cache = daemon.node().cache();
        let batch = MetricsBatch::default();
        cache::evict_if_over_limit(&cache, HashSet::new(), &batch).await;
        batch.save(&cache.state_dir).await;

        let is_due = Instant::now() >= next_report;
        if is_due {
            next_report = Instant::now() + interval;
        }
        match daemon.status().await {
            Ok(status) => {
                let has_changed = last_status.replace(status.status) != Some(status.status);
                if has_changed {
                    log_status(&status);
                }
                if has_changed || is_due {
                    reports.send_replace(Some(status));
                }
            }
            Err(error) => tracing::error!("cannot find the node's status: {error}"),
        }

        tokio::time::sleep(DEBOUNCE.min(interval)).await;
        let _ = tokio::time::timeout_at(next_report, daemon.changed.notified()).await;
    }
}

fn log_status(status: &Status) {
    match &status.message {
        Some(message) => tracing::warn!(reason = status.reason, "the node is degraded: {message}"),
        None => tracing::info!("the node is ready"),
    }
}

/// Runs beside [`watch_cache`], so that a slow webhook holds up no eviction. It posts the latest status, not a queue.
async fn post_reports(daemon: &Daemon, webhook: Option<Webhook>, mut latest: watch::Receiver<Option<Status>>) {
    let Some(webhook) = webhook else { return };
    while latest.changed().await.is_ok() {
        let client = daemon.node().host.client;
        let body = serde_json::to_vec(&*latest.borrow_and_update()).unwrap_or_default();
        if let Err(error) = client.post_to_webhook(webhook.0.as_str(), body.into(), MAX_RESPONSE_BYTES).await {
            tracing::warn!("cannot report to the webhook: {}", webhook.redact(&error));
        }
    }
}
