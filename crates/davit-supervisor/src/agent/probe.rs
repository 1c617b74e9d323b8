//! The agent's health check over HTTP.

use std::time::Duration;

use davit_base::Result;
use davit_remote::{Client, raw};
use futures_util::future::{BoxFuture, FutureExt};
use reqwest::header::CONNECTION;

use crate::config;

/// An agent that takes longer to answer is unhealthy.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// An error says what is wrong with the agent.
pub type ProbeResult = Result<(), String>;

pub struct Probe {
    /// Without a target, an agent that runs is healthy.
    target: Option<(reqwest::Client, reqwest::Url)>,
}

impl Probe {
    pub async fn new(health: &config::Health, client: &Client) -> Result<Self> {
        let target = match &health.url {
            Some(url) => Some((raw::client(client, &url.0).await?, url.0.clone())),
            None => None,
        };
        Ok(Self { target })
    }

    pub fn has_url(&self) -> bool {
        self.target.is_some()
    }

    pub fn after(&self, delay: Duration) -> BoxFuture<'static, ProbeResult> {
        let target = self.target.clone();
        async move {
            tokio::time::sleep(delay).await;
            let Some((client, url)) = target else { return Ok(()) };
            // A kept connection would say nothing about whether the agent still accepts new ones.
            match client.get(url).header(CONNECTION, "close").timeout(PROBE_TIMEOUT).send().await {
                Ok(response) if response.status().is_success() => Ok(()),
                Ok(response) => Err(format!("the health check answered {}", response.status())),
                Err(cause) => Err(raw::explain("the health check failed", cause).to_string()),
            }
        }
        .boxed()
    }
}
