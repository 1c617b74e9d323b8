//! Keeps the conversation going over either transport: when to speak, when to try again, and how to leave.

use std::time::Duration;

use davit_base::{Result, retry::Backoff, units::HumanDuration};
use davit_host::Host;
use prost::Message;
use reqwest::StatusCode;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use uuid::Uuid;

use super::decode::decode;
use super::endpoint::{Endpoint, Fault};
use super::exchange::{Inbox, Report, Reporter};
use super::messages::{AgentToServer, agent_can};
use super::polling::{self, Answer};
use super::{session::Session, websocket::Socket};
use crate::Config;

/// The waits between attempts to reach the server.
const RECONNECT: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
/// No wait that the server asks for is longer, so that one mistake of its own cannot cut a fleet off for good.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// A server that takes longer to answer a request, or a ping, counts as gone.
const PATIENCE: Duration = Duration::from_secs(60);
/// A server that asks for the full state in every answer gets it no more often than this.
const FULL_STATE_PAUSE: Duration = Duration::from_secs(1);
/// A WebSocket that lasted this long was a success, and the next wait is short again.
const SETTLED: Duration = Duration::from_secs(10);
/// How long the goodbye may hold up the supervisor's exit.
const GOODBYE: Duration = Duration::from_secs(5);

pub struct Client {
    task: JoinHandle<()>,
    leave: watch::Sender<bool>,
}

/// A client that is configured, and has not yet spoken.
pub struct Conversation {
    endpoint: Endpoint,
    speaker: Speaker,
}

impl Client {
    /// Sends the last state with a goodbye, if the server is there to hear it.
    pub async fn leave(mut self) {
        self.leave.send_replace(true);
        if timeout(GOODBYE, &mut self.task).await.is_err() {
            tracing::warn!("the server did not take the goodbye in time");
            self.task.abort();
        }
    }
}

impl Conversation {
    /// Reads the TLS files. A mistake in them shows before any agent starts.
    pub async fn new(config: &Config, host: &Host, uid: Uuid, reporter: Reporter, inbox: Inbox) -> Result<Self> {
        let (server, can) = (&config.server, config.capabilities.bits());
        let endpoint = Endpoint::new(server, &host.client).await?;
        let interval = match endpoint.is_websocket {
            true if can & agent_can::REPORT_HEARTBEAT == 0 => Duration::ZERO,
            true => server.heartbeat_interval.0,
            false => server.polling_interval.0,
        };
        let speaker = Speaker {
            session: Session::new(uid, can, endpoint.size_limit, inbox),
            reporter,
            interval,
            polls: !endpoint.is_websocket,
            spoke_at: Instant::now(),
            full_state_at: Instant::now(),
            backoff: Backoff::new(RECONNECT.0, RECONNECT.1),
        };
        Ok(Self { endpoint, speaker })
    }

    pub fn start(self) -> Client {
        let (leave, leaving) = watch::channel(false);
        Client { task: tokio::spawn(self.run(Leaving(leaving))), leave }
    }

    async fn run(self, mut leaving: Leaving) {
        let Self { endpoint, mut speaker } = self;
        loop {
            let ended = match endpoint.is_websocket {
                true => speaker.stream(&endpoint, &mut leaving).await,
                false => speaker.poll(&endpoint, &mut leaving).await,
            };
            let Err(fault) = ended else { return };
            let wait = speaker.backoff.delay().max(fault.retry_after.unwrap_or_default()).min(LONGEST_WAIT);
            tracing::warn!("{}: {}; trying again in {}", endpoint.name, fault.cause, HumanDuration(wait));
            speaker.session.start_over();
            tokio::select! {
                () = sleep(wait) => {}
                () = leaving.asked() => return,
            }
        }
    }
}

struct Leaving(watch::Receiver<bool>);

impl Leaving {
    async fn asked(&mut self) {
        // An error means that the supervisor is gone, which asks for the same.
        let _ = self.0.wait_for(|leave| *leave).await;
    }
}

struct Speaker {
    session: Session,
    reporter: Reporter,
    /// The longest silence, unless the server chooses another. Zero: no limit.
    interval: Duration,
    polls: bool,
    spoke_at: Instant,
    /// When the full state may next be sent on request.
    full_state_at: Instant,
    backoff: Backoff,
}

impl Speaker {
    /// The next report to send, and whether it is only a heartbeat. Dropping the future loses nothing.
    async fn due(&self) -> (Report, bool) {
        // Polling cannot be turned off: the server would have no way to turn it on again.
        let chosen = self.session.heartbeat.filter(|chosen| !(self.polls && chosen.is_zero()));
        let interval = chosen.unwrap_or(self.interval).min(LONGEST_WAIT);
        tokio::select! {
            biased;
            report = self.reporter.next() => (report, false),
            () = sleep_until(self.full_state_at), if self.session.owes_full_state => (self.reporter.latest(), false),
            () = sleep_until(self.spoke_at + interval), if !interval.is_zero() => (self.reporter.latest(), true),
        }
    }

    fn delivered(&mut self, report: Report) {
        self.spoke_at = Instant::now();
        if self.session.owes_full_state {
            self.full_state_at = self.spoke_at + FULL_STATE_PAUSE;
        }
        self.session.delivered(report);
    }

    fn goodbye(&self) -> Vec<u8> {
        AgentToServer { disconnect: Some(()), ..self.session.message(&self.reporter.latest()) }.encode_to_vec()
    }

    async fn poll(&mut self, endpoint: &Endpoint, leaving: &mut Leaving) -> Result<(), Fault> {
        let (mut report, mut connected) = (self.reporter.latest(), false);
        loop {
            let message = self.session.message(&report);
            let answer = in_time(polling::post(endpoint, self.session.uid(), message.encode_to_vec().into())).await?;
            self.delivered(report);
            match answer {
                Answer::Message(bytes) => {
                    self.session.receive(decode(&bytes)?)?;
                    self.backoff.reset();
                    if !std::mem::replace(&mut connected, true) {
                        tracing::info!("connected to {}", endpoint.name);
                    }
                }
                Answer::Rejected(status) => {
                    tracing::warn!("{} rejected a message: {status}", endpoint.name);
                    if status == StatusCode::PAYLOAD_TOO_LARGE && message.effective_config.is_some() {
                        self.session.too_large(message.encoded_len());
                    }
                }
            }
            tokio::select! {
                biased;
                (next, _) = self.due() => report = next,
                () = leaving.asked() => break,
            }
        }
        polling::post(endpoint, self.session.uid(), self.goodbye().into()).await.map(drop)
    }

    async fn stream(&mut self, endpoint: &Endpoint, leaving: &mut Leaving) -> Result<(), Fault> {
        let mut socket = in_time(Socket::open(endpoint, self.session.uid())).await?;
        tracing::info!("connected to {}", endpoint.name);
        let (opened, mut pinged) = (Instant::now(), None);
        self.send(&mut socket, self.reporter.latest()).await?;
        let fault = loop {
            let step = tokio::select! {
                biased;
                (report, is_heartbeat) = self.due() => async {
                    self.send(&mut socket, report).await?;
                    // A server need not answer a heartbeat, but it must answer a ping.
                    if is_heartbeat && pinged.is_none() {
                        pinged = Some(Instant::now());
                        in_time(socket.ping()).await?;
                    }
                    Ok(())
                }.await,
                () = leaving.asked() => {
                    socket.send(&self.goodbye()).await?;
                    return socket.close().await;
                }
                received = socket.receive() => {
                    pinged = None;
                    received.and_then(|message| message.map_or(Ok(()), |bytes| self.session.receive(decode(&bytes)?)))
                }
                () = sleep_until(pinged.unwrap_or(opened) + PATIENCE), if pinged.is_some() => Err(silence()),
            };
            if let Err(fault) = step {
                break fault;
            }
        };
        if opened.elapsed() >= SETTLED {
            self.backoff.reset();
        }
        Err(fault)
    }

    async fn send(&mut self, socket: &mut Socket<'_>, report: Report) -> Result<(), Fault> {
        in_time(socket.send(&self.session.message(&report).encode_to_vec())).await?;
        self.delivered(report);
        Ok(())
    }
}

async fn in_time<T>(step: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    timeout(PATIENCE, step).await.unwrap_or_else(|_| Err(silence()))
}

fn silence() -> Fault {
    Fault::new(format!("no answer in {}", HumanDuration(PATIENCE)))
}
