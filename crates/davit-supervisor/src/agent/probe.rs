//! Asks one run of the agent, again and again, whether it is well.

use std::time::Duration;

use davit_base::Result;
use davit_remote::{Client, raw};
use reqwest::header::CONNECTION;
use tokio::time::{Instant, sleep};

use crate::config;

/// The pause between probes while the agent has yet to prove itself.
const EAGER: Duration = Duration::from_millis(100);
/// An agent that takes longer to answer is not well.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Probe {
    /// Without one, being alive is health.
    target: Option<(reqwest::Client, reqwest::Url)>,
    eager_for: Duration,
    interval: Duration,
}

impl Probe {
    pub async fn new(health: &config::Health, client: &Client) -> Result<Self> {
        let target = match &health.url {
            Some(url) => Some((raw::client(client, &url.0).await?, url.0.clone())),
            None => None,
        };
        let eager_for = health.start_timeout() + health.stable_for.0;
        Ok(Self { target, eager_for, interval: health.interval.0 })
    }

    /// Waits for the time of the next probe of a run that began at `started`, and makes it. An error says what is wrong.
    pub async fn next(self, started: Instant) -> Result<(), String> {
        sleep(if started.elapsed() < self.eager_for { EAGER.min(self.interval) } else { self.interval }).await;
        let Some((client, url)) = self.target else { return Ok(()) };
        // A kept connection would say nothing about whether the agent still accepts new ones.
        match client.get(url).header(CONNECTION, "close").timeout(PATIENCE).send().await {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => Err(format!("the health check answered {}", response.status())),
            Err(cause) => Err(raw::explain("the health check failed", cause).to_string()),
        }
    }
}
