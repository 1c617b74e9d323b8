//! The agent's health check.

use std::time::Duration;

use davit_base::Result;
use davit_remote::{Client, raw};
use reqwest::header::CONNECTION;
use tokio::time::{Instant, sleep};

use crate::config;

/// The pause between probes while the agent may be on trial.
const TRIAL_INTERVAL: Duration = Duration::from_millis(100);
/// An agent that takes longer to answer is unhealthy.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// An error says what is wrong with the agent.
pub type ProbeResult = Result<(), String>;

#[derive(Clone)]
pub struct Probe {
    /// Without a target, an agent that runs is healthy.
    target: Option<(reqwest::Client, reqwest::Url)>,
    trial_length: Duration,
    interval: Duration,
}

impl Probe {
    pub async fn new(health: &config::Health, client: &Client) -> Result<Self> {
        let target = match &health.url {
            Some(url) => Some((raw::client(client, &url.0).await?, url.0.clone())),
            None => None,
        };
        let trial_length = health.start_timeout() + health.stable_for.0;
        Ok(Self { target, trial_length, interval: health.interval.0 })
    }

    /// Waits for the time of the next probe of a run that began at `started`, and makes it.
    pub async fn next(self, started: Instant) -> ProbeResult {
        sleep(if started.elapsed() < self.trial_length { TRIAL_INTERVAL.min(self.interval) } else { self.interval })
            .await;
        let Some((client, url)) = self.target else { return Ok(()) };
        // A kept connection would say nothing about whether the agent still accepts new ones.
        match client.get(url).header(CONNECTION, "close").timeout(PROBE_TIMEOUT).send().await {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => Err(format!("the health check answered {}", response.status())),
            Err(cause) => Err(raw::explain("the health check failed", cause).to_string()),
        }
    }
}
