//! Chooses the settings for each connection, and reloads them as they change.
//!
//! Settings from the server are on trial until a server has answered a message that was sent with them. Only then are
//! they saved. If they stop working later, they take turns with the file's own, so a host is never cut off for good.

use std::sync::Arc;
use std::time::Duration;

use davit_base::Result;
use davit_remote::Client;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::messages::{ConnectionSettings, ConnectionSettingsOffers};
use super::saved_offer::SavedOffer;
use super::settings::{Settings, overlay};
use crate::config::Server;

/// After this many failed connections in a row, the other of the saved settings and the file's own gets its turn.
const FAILURES_PER_TURN: u32 = 5;
/// A server that repeats settings which did not work gets them tried no more often than this.
const RETRY_INTERVAL: Duration = Duration::from_secs(300);

pub struct Connector {
    server: Arc<Server>,
    client: Client,
    file: SavedOffer,
    pub endpoint: Endpoint,
    /// The server's settings that are in use. The default value stands for the file's own.
    active: ConnectionSettings,
    /// The settings whose turn is next.
    standby: ConnectionSettings,
    failures: u32,
    /// While `active` is on trial: what to go back to.
    before_trial: Option<(ConnectionSettings, Endpoint)>,
    rejected: Option<Rejected>,
    /// The last problem with the TLS files, so that it is logged once.
    reload_error: Option<String>,
}

struct Rejected {
    settings: ConnectionSettings,
    cause: String,
    at: Instant,
}

/// The immediate answer to an offer of settings.
pub enum Offered {
    InUse,
    /// The next connection uses them, and must end in [`Connector::confirm`] or [`Connector::revert`].
    OnTrial,
    Refused(String),
}

impl Connector {
    /// Fails on a mistake in the file's own settings. Saved ones are used only if the server `may_offer` any.
    pub async fn new(server: Arc<Server>, client: &Client, file: SavedOffer, may_offer: bool) -> Result<Self> {
        let settings = Settings::load(&server, &ConnectionSettings::default())?;
        let endpoint = Endpoint::new(settings, client, server.max_message_size()).await?;
        let saved = if may_offer { file.load().and_then(|offers| offers.opamp) } else { None };
        let mut connector = Self {
            server,
            client: client.clone(),
            file,
            endpoint,
            active: saved.unwrap_or_default(),
            standby: ConnectionSettings::default(),
            failures: 0,
            before_trial: None,
            rejected: None,
            reload_error: None,
        };
        connector.reload().await;
        Ok(connector)
    }

    async fn open(&self, offered: &ConnectionSettings) -> Result<Endpoint> {
        let settings = Settings::load(&self.server, offered)?;
        if settings == self.endpoint.settings {
            return Ok(self.endpoint.clone());
        }
        Endpoint::new(settings, &self.client, self.server.max_message_size()).await
    }

    /// Picks up renewed certificates. Files that cannot be used, as halfway through a renewal, change nothing.
    pub async fn reload(&mut self) {
        match self.open(&self.active).await {
            Ok(endpoint) => {
                self.endpoint = endpoint;
                self.reload_error = None;
            }
            Err(error) => {
                let cause = error.to_string();
                if self.reload_error.as_ref() != Some(&cause) {
                    tracing::warn!("{cause}; keeping the connection settings from before");
                }
                self.reload_error = Some(cause);
            }
        }
    }

    pub async fn offer(&mut self, offered: ConnectionSettings) -> Offered {
        let settings = overlay(&self.active, offered);
        if settings == self.active {
            return Offered::InUse;
        }
        if let Some(rejected) = &self.rejected
            && rejected.settings == settings
            && rejected.at.elapsed() < RETRY_INTERVAL
        {
            return Offered::Refused(rejected.cause.clone());
        }
        match self.open(&settings).await {
            Ok(endpoint) => {
                tracing::info!("trying the server's new connection settings");
                let active = std::mem::replace(&mut self.active, settings);
                self.before_trial = Some((active, std::mem::replace(&mut self.endpoint, endpoint)));
                Offered::OnTrial
            }
            Err(error) => {
                self.reject(settings, error.to_string());
                Offered::Refused(error.to_string())
            }
        }
    }

    pub fn is_on_trial(&self) -> bool {
        self.before_trial.is_some()
    }

    /// Records that a server has answered, and saves the settings if they were on trial.
    pub fn confirm(&mut self) -> Result<()> {
        self.failures = 0;
        if self.is_on_trial() {
            self.file.save(&ConnectionSettingsOffers { opamp: Some(self.active.clone()), ..Default::default() })?;
            self.before_trial = None;
            self.standby = ConnectionSettings::default();
            tracing::info!("the new connection settings work, and are saved");
        }
        Ok(())
    }

    /// Ends a trial that failed.
    pub fn revert(&mut self, cause: String) {
        if let Some((settings, endpoint)) = self.before_trial.take() {
            self.endpoint = endpoint;
            let failed = std::mem::replace(&mut self.active, settings);
            self.reject(failed, cause);
        }
    }

    fn reject(&mut self, settings: ConnectionSettings, cause: String) {
        tracing::warn!("the server's new connection settings are not used: {cause}");
        self.rejected = Some(Rejected { settings, cause, at: Instant::now() });
    }

    /// Records that a connection failed outside a trial.
    pub fn count_failure(&mut self) {
        self.failures += 1;
        if self.failures == FAILURES_PER_TURN {
            self.failures = 0;
            std::mem::swap(&mut self.active, &mut self.standby);
        }
    }
}
