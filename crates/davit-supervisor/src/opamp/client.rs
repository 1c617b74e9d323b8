//! Keeps the connection going over either transport: when to send, when to reconnect, and how to disconnect.

use std::time::Duration;

use davit_base::{Result, retry::Backoff, units::HumanDuration};
use davit_remote::Client;
use prost::Message;
use reqwest::StatusCode;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use uuid::Uuid;

use super::decode::decode;
use super::endpoint::Endpoint;
use super::error::ConnectionError;
use super::exchange::{Inbox, Report, Reporter};
use super::messages::{AgentToServer, agent_can};
use super::polling::{self, Response};
use super::session::Session;
use super::websocket::Socket;
use crate::config::{Capabilities, Config};

const FIRST_RECONNECT_DELAY: Duration = Duration::from_secs(1);
const MAX_RECONNECT_DELAY: Duration = Duration::from_secs(60);
/// Caps any wait that the server asks for, so that one mistake there cannot cut a fleet off for good.
const MAX_WAIT: Duration = Duration::from_secs(3600);
/// A server that takes longer to answer a request, or a ping, counts as gone.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);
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
    endpoint: Endpoint,
    session: Session,
    reporter: Reporter,
    /// The longest time between two messages, unless the server chooses another. Zero means no limit.
    interval: Duration,
    last_sent: Instant,
    /// When the full state may next be sent on request.
    next_full_state: Instant,
    backoff: Backoff,
    disconnect: CancellationToken,
}

/// A report that is to be sent now.
struct Due {
    report: Report,
    is_heartbeat: bool,
}

impl ClientTask {
    /// Reads the TLS files, so that a mistake in them shows before any agent starts.
    pub async fn new(config: &Config, client: &Client, uid: Uuid, reporter: Reporter, inbox: Inbox) -> Result<Self> {
        let capabilities = capability_bits(&config.capabilities);
        let endpoint = Endpoint::new(&config.server, client).await?;
        let interval = if !endpoint.is_websocket {
            config.server.polling_interval.0
        } else if capabilities & agent_can::REPORT_HEARTBEAT != 0 {
            config.server.heartbeat_interval.0
        } else {
            Duration::ZERO
        };
        Ok(Self {
            session: Session::new(uid, capabilities, endpoint.size_limit, inbox),
            endpoint,
            reporter,
            interval,
            last_sent: Instant::now(),
            next_full_state: Instant::now(),
            backoff: Backoff::new(FIRST_RECONNECT_DELAY, MAX_RECONNECT_DELAY),
            disconnect: CancellationToken::new(),
        })
    }

    pub fn spawn(self) -> ClientHandle {
        let disconnect = self.disconnect.clone();
        ClientHandle { task: AbortOnDropHandle::new(tokio::spawn(self.run())), disconnect }
    }

    async fn run(mut self) {
        loop {
            let result = if self.endpoint.is_websocket { self.run_websocket().await } else { self.run_polling().await };
            let Err(error) = result else { return };

            let wait = self.backoff.delay().max(error.retry_after.unwrap_or_default()).min(MAX_WAIT);
            tracing::warn!("{}: {}; trying again in {}", self.endpoint.name, error.cause, HumanDuration(wait));
            self.session.reset();
            tokio::select! {
                () = sleep(wait) => {}
                () = self.disconnect.cancelled() => return,
            }
        }
    }

    /// Waits until there is something to send. Cancel safe.
    async fn next_due(&self) -> Due {
        // Polling cannot be turned off, because the server would have no way to turn it on again.
        let chosen = self.session.heartbeat.filter(|chosen| self.endpoint.is_websocket || !chosen.is_zero());
        let interval = chosen.unwrap_or(self.interval).min(MAX_WAIT);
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

    async fn run_polling(&mut self) -> Result<(), ConnectionError> {
        let mut report = self.reporter.take_latest();
        let mut is_connected = false;
        loop {
            let message = self.session.message(&report);
            let request = polling::post(&self.endpoint, self.session.uid(), message.encode_to_vec());
            let response = with_timeout(request).await?;
            self.mark_delivered(report);

            match response {
                Response::Message(bytes) => {
                    self.session.receive(decode(&bytes)?)?;
                    self.backoff.reset();
                    if !is_connected {
                        tracing::info!("connected to {}", self.endpoint.name);
                        is_connected = true;
                    }
                }
                Response::Rejected(status) => {
                    tracing::warn!("{} rejected a message: {status}", self.endpoint.name);
                    if status == StatusCode::PAYLOAD_TOO_LARGE && message.effective_config.is_some() {
                        self.session.lower_size_limit(message.encoded_len());
                    }
                }
            }

            tokio::select! {
                biased;
                due = self.next_due() => report = due.report,
                () = self.disconnect.cancelled() => break,
            }
        }
        polling::post(&self.endpoint, self.session.uid(), self.disconnect_message()).await?;
        Ok(())
    }

    async fn run_websocket(&mut self) -> Result<(), ConnectionError> {
        let socket = with_timeout(Socket::open(&self.endpoint, self.session.uid())).await?;
        tracing::info!("connected to {}", self.endpoint.name);
        let opened = Instant::now();
        let result = self.exchange_frames(socket).await;
        if opened.elapsed() >= STABLE_CONNECTION {
            self.backoff.reset();
        }
        result
    }

    async fn exchange_frames(&mut self, mut socket: Socket) -> Result<(), ConnectionError> {
        self.send(&mut socket, self.reporter.take_latest()).await?;
        let mut pong_deadline = None;
        loop {
            tokio::select! {
                biased;
                due = self.next_due() => {
                    self.send(&mut socket, due.report).await?;
                    // A server need not answer a heartbeat, but it must answer a ping.
                    if due.is_heartbeat && pong_deadline.is_none() {
                        pong_deadline = Some(Instant::now() + RESPONSE_TIMEOUT);
                        with_timeout(socket.ping()).await?;
                    }
                }
                () = self.disconnect.cancelled() => {
                    socket.send(&self.disconnect_message()).await?;
                    return socket.close().await;
                }
                received = socket.receive() => {
                    pong_deadline = None;
                    if let Some(bytes) = received? {
                        self.session.receive(decode(&bytes)?)?;
                    }
                }
                () = sleep_until(pong_deadline.unwrap_or_else(Instant::now)), if pong_deadline.is_some() => {
                    return Err(timed_out());
                }
            }
        }
    }

    async fn send(&mut self, socket: &mut Socket, report: Report) -> Result<(), ConnectionError> {
        with_timeout(socket.send(&self.session.message(&report).encode_to_vec())).await?;
        self.mark_delivered(report);
        Ok(())
    }
}

async fn with_timeout<T>(step: impl Future<Output = Result<T, ConnectionError>>) -> Result<T, ConnectionError> {
    timeout(RESPONSE_TIMEOUT, step).await.unwrap_or_else(|_| Err(timed_out()))
}

fn timed_out() -> ConnectionError {
    ConnectionError::new(format!("no answer in {}", HumanDuration(RESPONSE_TIMEOUT)))
}

/// What is accepted is off unless set, and what is reported is on unless set.
fn capability_bits(set: &Capabilities) -> u64 {
    let capabilities = [
        (true, agent_can::REPORT_STATUS),
        (set.accepts_packages, agent_can::ACCEPT_PACKAGES | agent_can::REPORT_PACKAGE_STATUSES),
        (set.accepts_remote_config, agent_can::ACCEPT_REMOTE_CONFIG),
        (set.accepts_restart_command, agent_can::ACCEPT_RESTART),
        (set.reports_effective_config.unwrap_or(true), agent_can::REPORT_EFFECTIVE_CONFIG),
        (set.reports_health.unwrap_or(true), agent_can::REPORT_HEALTH),
        (set.reports_heartbeat.unwrap_or(true), agent_can::REPORT_HEARTBEAT),
        (set.reports_remote_config.unwrap_or(set.accepts_remote_config), agent_can::REPORT_REMOTE_CONFIG),
    ];
    capabilities.into_iter().filter_map(|(is_on, bits)| is_on.then_some(bits)).sum()
}
