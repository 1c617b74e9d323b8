//! What the daemon does between requests: it evicts where a mark is passed, and reports the node's status.

use std::time::Duration;

use davit_base::{Error, Result};
use tokio::sync::watch;
use tokio::time::Instant;

use super::Daemon;
use crate::cache::Status;

/// The least time between two looks at the cache, so that a burst of starts causes few.
const SETTLE: Duration = Duration::from_millis(500);

/// A webhook's answer is not used.
const LONGEST_ANSWER: u64 = 1 << 20;

pub struct Webhook(url::Url);

impl Webhook {
    pub fn new(text: &str) -> Result<Self> {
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
    /// Never ends.
    pub(super) async fn keep_watch(&self, interval: Duration, webhook: Option<Webhook>) {
        let (reports, latest) = watch::channel(None);
        tokio::join!(self.watch(interval, reports), self.report(webhook, latest));
    }

    /// Looks at the cache after each change and each interval. A status goes out when it differs, or is due.
    async fn watch(&self, interval: Duration, reports: watch::Sender<Option<Status>>) {
        let (cache, mut known, mut due) = (self.node.cache(), None, Instant::now());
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
            if let Err(error) = self.node.host.client.post_json(webhook.0.as_str(), body.into(), LONGEST_ANSWER).await {
                tracing::warn!("cannot report to the webhook: {}", webhook.redact(&error));
            }
        }
    }
}
