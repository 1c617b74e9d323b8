//! Keeps the connection going over either transport: when to send, when to reconnect, and how to disconnect.

use std::time::Duration;

use davit_base::{retry::Backoff, units::HumanDuration};
use prost::Message;
use reqwest::StatusCode;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use uuid::Uuid;

use super::connector::{Connector, Offered};
use super::decode::decode;
use super::error::ConnectionError;
use super::exchange::{Inbox, Report, Reporter};
use super::messages::{AgentToServer, ConfigStage, ConnectionSettingsOffers, agent_can};
use super::polling::{self, Response};
use super::session::{Session, optional_size};
use super::websocket::Socket;
use crate::config::Server;
use crate::local_status::ServerStatus;

const FIRST_RECONNECT_DELAY: Duration = Duration::from_secs(1);
const MAX_RECONNECT_DELAY: Duration = Duration::from_secs(60);
/// Caps any wait that the server asks for, so that one mistake there cannot cut a fleet off for good.
const MAX_WAIT: Duration = Duration::from_secs(3600);
/// A server that takes longer to answer a request, or a ping, counts as gone.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);
/// New connection settings that get no answer in this time have failed.
const SETTINGS_TRIAL_TIMEOUT: Duration = Duration::from_secs(15);
/// A server that asks for the full state in every response gets it no more often than this.
const FULL_STATE_INTERVAL: Duration = Duration::from_secs(1);
/// A WebSocket that lasted this long was a success, and resets the reconnect delay.
const STABLE_CONNECTION: Duration = Duration::from_secs(10);
/// How long the last message may hold up the supervisor's exit.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A running [`ClientTask`].
pub struct ClientHandle {
    task: AbortOnDropHandle<()>,
    disconnect: CancellationToken,
}

impl ClientHandle {
    /// Sends the last state with `agent_disconnect`, if the server is connected.
    pub async fn disconnect(self) {
        self.disconnect.cancel();
        if timeout(DISCONNECT_TIMEOUT, self.task).await.is_err() {
            tracing::warn!("the server did not take the goodbye in time");
        }
    }
}

pub struct ClientTask {
    connector: Connector,
    session: Session,
    reporter: Reporter,
    inbox: Inbox,
    polling_interval: Duration,
    /// Zero means no heartbeats.
    heartbeat_interval: Duration,
    last_sent: Instant,
    /// When the full state may next be sent on request.
    next_full_state: Instant,
    /// The largest [`optional_size`] that was sent on this WebSocket.
    largest_sent: usize,
    /// The offer whose OpAMP settings are on trial.
    offer_on_trial: Option<ConnectionSettingsOffers>,
    backoff: Backoff,
    disconnect: CancellationToken,
}

/// A report that is to be sent now.
struct Due {
    report: Report,
    is_heartbeat: bool,
}

/// Why a connection was closed from this side.
enum Closed {
    Shutdown,
    NewSettings,
}

impl ClientTask {
    pub fn new(
        server: &Server,
        connector: Connector,
        uid: Uuid,
        capabilities: u64,
        reporter: Reporter,
        inbox: Inbox,
    ) -> Self {
        let sends_heartbeats = capabilities & agent_can::REPORT_HEARTBEAT != 0;
        Self {
            connector,
            session: Session::new(uid, capabilities, server.max_message_size(), inbox.clone()),
            reporter,
            inbox,
            polling_interval: server.polling_interval(),
            heartbeat_interval: if sends_heartbeats { server.heartbeat_interval() } else { Duration::ZERO },
            last_sent: Instant::now(),
            next_full_state: Instant::now(),
            largest_sent: 0,
            offer_on_trial: None,
            backoff: Backoff::new(FIRST_RECONNECT_DELAY, MAX_RECONNECT_DELAY),
            disconnect: CancellationToken::new(),
        }
    }

    pub fn spawn(self) -> ClientHandle {
        let disconnect = self.disconnect.clone();
        ClientHandle { task: AbortOnDropHandle::new(tokio::spawn(self.run())), disconnect }
    }

    async fn run(mut self) {
        self.show_connected(false);
        loop {
            self.connector.reload().await;
            let is_websocket = self.connector.endpoint.is_websocket;
            let result = if is_websocket { self.run_websocket().await } else { self.run_polling().await };
            self.show_connected(false);
            self.session.reset();

            match result {
                Ok(Closed::Shutdown) => return,
                // A server may offer new settings in every response.
                Ok(Closed::NewSettings) => sleep(FIRST_RECONNECT_DELAY).await,
                Err(error) if self.connector.is_on_trial() => {
                    self.connector.revert(error.cause.clone());
                    if let Some(offer) = self.offer_on_trial.take() {
                        self.finish_offer(offer, Err(error.cause));
                    }
                }
                Err(error) => {
                    self.connector.count_failure();
                    let wait = self.backoff.delay().max(error.retry_after.unwrap_or_default()).min(MAX_WAIT);
                    let name = &self.connector.endpoint.name;
                    tracing::warn!("{name}: {}; trying again in {}", error.cause, HumanDuration(wait));
                    tokio::select! {
                        () = sleep(wait) => {}
                        () = self.disconnect.cancelled() => return,
                    }
                }
            }
        }
    }

    fn show_connected(&self, connected: bool) {
        let endpoint = self.connector.endpoint.name.clone();
        if connected {
            tracing::info!("connected to {endpoint}");
        }
        self.reporter.update_local(|status| status.server = Some(ServerStatus { endpoint, connected }));
    }

    /// Acts on a message from the server. Returns a reason if the connection is to be closed now.
    async fn receive(&mut self, bytes: &[u8]) -> Result<Option<Closed>, ConnectionError> {
        let message = decode(bytes)?;
        match &message.error {
            Some(error) if self.connector.is_on_trial() => {
                return Err(ConnectionError::new(format!("the server reports an error: {}", error.message)));
            }
            Some(_) => {}
            None => self.connector.confirm().map_err(ConnectionError::new)?,
        }
        if let Some(offer) = self.offer_on_trial.take() {
            self.finish_offer(offer, Ok(()));
        }

        let Some(mut offer) = self.session.receive(message)? else { return Ok(None) };
        let answer = match offer.opamp.take() {
            Some(settings) => self.connector.offer(settings).await,
            None => Offered::InUse,
        };
        match answer {
            Offered::InUse => self.finish_offer(offer, Ok(())),
            Offered::Refused(cause) => self.finish_offer(offer, Err(cause)),
            Offered::OnTrial => {
                self.reporter.report_connection_settings(&offer.hash, ConfigStage::Applying, "");
                self.offer_on_trial = Some(offer);
                return Ok(Some(Closed::NewSettings));
            }
        }
        Ok(None)
    }

    /// Ends an offer's OpAMP part. An offer has one status, so if it has telemetry settings too, the supervisor
    /// reports how those fare. They are not tried if the OpAMP part failed, and their failure does not undo that part.
    fn finish_offer(&self, offer: ConnectionSettingsOffers, result: Result<(), String>) {
        match result {
            Ok(()) if offer.has_telemetry() => self.inbox.add(|commands| commands.own_telemetry = Some(offer)),
            Ok(()) => self.reporter.report_connection_settings(&offer.hash, ConfigStage::Applied, ""),
            Err(cause) => self.reporter.report_connection_settings(&offer.hash, ConfigStage::Failed, &cause),
        }
    }

    fn response_timeout(&self) -> Duration {
        if self.connector.is_on_trial() { SETTINGS_TRIAL_TIMEOUT } else { RESPONSE_TIMEOUT }
    }

    /// Waits until there is something to send. Cancel safe.
    async fn next_due(&self) -> Due {
        let interval = if self.connector.endpoint.is_websocket {
            self.session.heartbeat.unwrap_or(self.heartbeat_interval)
        } else {
            // Polling cannot be turned off, because the server would have no way to turn it on again.
            self.session.heartbeat.filter(|chosen| !chosen.is_zero()).unwrap_or(self.polling_interval)
        };
        let interval = interval.min(MAX_WAIT);
        tokio::select! {
            biased;
            report = self.reporter.next_unsent() => Due { report, is_heartbeat: false },
            () = sleep_until(self.next_full_state), if self.session.owes_full_state => {
                Due { report: self.reporter.take_latest(), is_heartbeat: false }
            }
            () = sleep_until(self.last_sent + interval), if !interval.is_zero() => {
                Due { report: self.reporter.take_latest(), is_heartbeat: true }
            }
        }
    }

    fn mark_delivered(&mut self, report: Report) {
        self.last_sent = Instant::now();
        if self.session.owes_full_state {
            self.next_full_state = self.last_sent + FULL_STATE_INTERVAL;
        }
        self.session.mark_delivered(report);
    }

    fn disconnect_message(&self) -> Vec<u8> {
        let message = self.session.message(&self.reporter.take_latest());
        AgentToServer { disconnect: Some(()), ..message }.encode_to_vec()
    }

    async fn run_polling(&mut self) -> Result<Closed, ConnectionError> {
        let mut report = self.reporter.take_latest();
        let mut is_connected = false;
        loop {
            let message = self.session.message(&report);
            let request = polling::post(&self.connector.endpoint, self.session.uid(), message.encode_to_vec());
            let response = within(self.response_timeout(), request).await?;
            self.mark_delivered(report);

            match response {
                Response::Message(bytes) => {
                    if let Some(closed) = self.receive(&bytes).await? {
                        return Ok(closed);
                    }
                    self.backoff.reset();
                    if !is_connected {
                        self.show_connected(true);
                        is_connected = true;
                    }
                }
                Response::Rejected(status) if self.connector.is_on_trial() => {
                    return Err(ConnectionError::new(format!("the server answered {status}")));
                }
                Response::Rejected(status) => {
                    tracing::warn!("{} rejected a message: {status}", self.connector.endpoint.name);
                    if status == StatusCode::PAYLOAD_TOO_LARGE {
                        self.session.lower_size_limit(optional_size(&message));
                    }
                }
            }

            tokio::select! {
                biased;
                due = self.next_due() => report = due.report,
                () = self.disconnect.cancelled() => break,
            }
            self.connector.reload().await;
        }
        polling::post(&self.connector.endpoint, self.session.uid(), self.disconnect_message()).await?;
        Ok(Closed::Shutdown)
    }

    async fn run_websocket(&mut self) -> Result<Closed, ConnectionError> {
        let socket =
            within(self.response_timeout(), Socket::open(&self.connector.endpoint, self.session.uid())).await?;
        self.show_connected(true);
        self.largest_sent = 0;
        let opened = Instant::now();

        let result = self.exchange_frames(socket).await;
        if opened.elapsed() >= STABLE_CONNECTION {
            self.backoff.reset();
        }
        if result.as_ref().is_err_and(|error| error.message_too_large) {
            self.session.lower_size_limit(self.largest_sent);
        }
        result
    }

    async fn exchange_frames(&mut self, mut socket: Socket) -> Result<Closed, ConnectionError> {
        self.send(&mut socket, self.reporter.take_latest()).await?;
        let trial_deadline = Instant::now() + SETTINGS_TRIAL_TIMEOUT;
        let mut pong_deadline = None;
        loop {
            tokio::select! {
                biased;
                due = self.next_due() => {
                    self.send(&mut socket, due.report).await?;
                    // A server need not answer a heartbeat, but it must answer a ping.
                    if due.is_heartbeat && pong_deadline.is_none() {
                        pong_deadline = Some(Instant::now() + RESPONSE_TIMEOUT);
                        within(RESPONSE_TIMEOUT, socket.ping()).await?;
                    }
                }
                () = self.disconnect.cancelled() => {
                    socket.send(&self.disconnect_message()).await?;
                    socket.close().await?;
                    return Ok(Closed::Shutdown);
                }
                received = socket.receive() => {
                    pong_deadline = None;
                    if let Some(bytes) = received?
                        && let Some(closed) = self.receive(&bytes).await?
                    {
                        // How the old connection ends says nothing about the new settings.
                        let _ = timeout(DISCONNECT_TIMEOUT, socket.close()).await;
                        return Ok(closed);
                    }
                }
                () = sleep_until(pong_deadline.unwrap_or_else(Instant::now)), if pong_deadline.is_some() => {
                    return Err(timed_out(RESPONSE_TIMEOUT));
                }
                () = sleep_until(trial_deadline), if self.connector.is_on_trial() => {
                    return Err(timed_out(SETTINGS_TRIAL_TIMEOUT));
                }
            }
        }
    }

    async fn send(&mut self, socket: &mut Socket, report: Report) -> Result<(), ConnectionError> {
        let message = self.session.message(&report);
        self.largest_sent = self.largest_sent.max(optional_size(&message));
        within(RESPONSE_TIMEOUT, socket.send(&message.encode_to_vec())).await?;
        self.mark_delivered(report);
        Ok(())
    }
}

async fn within<T>(
    limit: Duration,
    step: impl Future<Output = Result<T, ConnectionError>>,
) -> Result<T, ConnectionError> {
    timeout(limit, step).await.unwrap_or_else(|_| Err(timed_out(limit)))
}

fn timed_out(limit: Duration) -> ConnectionError {
    ConnectionError::new(format!("no answer in {}", HumanDuration(limit)))
}
