//! Carries a running workload's input and output, and the user's requests to stop it.
//!
//! Each direction and the stop requests are separate futures, so a stalled reader or a stalled guest never keeps a stop
//! from taking effect.

use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::time::Duration;

use davit_init::Outcome;
use davit_init::protocol::Kind;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

use super::channel::{Channel, Message, Receiver, Sender, malformed};
use super::stdio::{self, Output, Streams};
use super::terminal::Terminal;

/// After the workload's own grace period, the time that the guest gets to flush and unmount its disk.
const UNMOUNT_TIMEOUT: Duration = Duration::from_secs(60);

/// `timeout` and systemd send two signals at once. Requests this close together count as one.
const REPEAT_INTERVAL: Duration = Duration::from_millis(500);

/// Has an item for each Ctrl-C or SIGTERM.
pub type StopRequests = mpsc::UnboundedReceiver<()>;

/// Why a session ended with no outcome.
#[derive(Debug)]
pub enum Interrupted {
    /// The hypervisor ended, or the guest broke the protocol.
    Lost(io::Error),
    /// The guest did not stop in time, or the user would not wait.
    GaveUp,
    /// davit could not set up or write its own streams.
    Streams(io::Error),
}

/// What is to be sent to the init. Every producer but the input is bounded by nature, and the input waits for
/// [`Kind::StdinTaken`].
#[derive(Clone)]
struct Outbox(mpsc::UnboundedSender<Message>);

impl Outbox {
    fn push(&self, kind: Kind, payload: Vec<u8>) {
        let _ = self.0.send(Message { kind, payload });
    }
}

/// Sends the encoded `workload`, and relays until the guest reports its outcome.
pub async fn relay(
    channel: Channel,
    workload: Vec<u8>,
    stop_timeout: Duration,
    streams: Streams,
    terminal: Option<Terminal>,
    stops: &mut StopRequests,
) -> Result<Outcome, Interrupted> {
    let (outbox, queued) = mpsc::unbounded_channel();
    let outbox = Outbox(outbox);
    outbox.push(Kind::Workload, workload);

    let has_terminal = terminal.is_some();
    let wants_input = Notify::new();
    let outputs = Outputs {
        stdout: Some(Output::new(streams.stdout).map_err(Interrupted::Streams)?),
        stderr: Some(Output::new(streams.stderr).map_err(Interrupted::Streams)?),
        failure: None,
    };
    tokio::select! {
        outcome = receive_all(channel.receiver, outputs, terminal, &wants_input, &outbox) => outcome,
        never = send_all(channel.sender, queued) => match never {},
        cause = forward_input(streams.stdin, &wants_input, &outbox) => Err(Interrupted::Streams(cause)),
        cause = forward_resizes(&outbox), if has_terminal => Err(Interrupted::Streams(cause)),
        () = escalate_stops(stops, stop_timeout, &outbox) => Err(Interrupted::GaveUp),
    }
}

struct Outputs {
    /// Each is `None` once a write to it has failed.
    stdout: Option<Output>,
    stderr: Option<Output>,
    /// The first failure that was not a reader going away.
    failure: Option<io::Error>,
}

impl Outputs {
    async fn write(&mut self, message: Message, outbox: &Outbox) {
        let (slot, close) = match message.kind {
            Kind::Stdout => (&mut self.stdout, Kind::CloseStdout),
            _ => (&mut self.stderr, Kind::CloseStderr),
        };
        let Some(output) = slot else { return };
        if let Err(cause) = output.write(message.payload).await {
            *slot = None;
            outbox.push(close, Vec::new());
            if cause.kind() != io::ErrorKind::BrokenPipe {
                self.failure.get_or_insert(cause);
            }
        }
    }
}

async fn receive_all(
    mut receiver: Receiver,
    mut outputs: Outputs,
    mut terminal: Option<Terminal>,
    wants_input: &Notify,
    outbox: &Outbox,
) -> Result<Outcome, Interrupted> {
    loop {
        let message = receiver.receive().await.map_err(Interrupted::Lost)?;
        match message.kind {
            Kind::Started => {
                tracing::info!("the workload has started");
                if let Some(terminal) = &mut terminal {
                    terminal.make_raw();
                }
                wants_input.notify_one();
            }
            Kind::StdinTaken => wants_input.notify_one(),
            Kind::Stdout | Kind::Stderr => outputs.write(message, outbox).await,
            Kind::Exit => {
                let outcome = Outcome::decode(&message.payload).ok_or_else(|| Interrupted::Lost(malformed()))?;
                // Output that was lost, to a full disk for example, must not pass for success.
                return match outputs.failure {
                    Some(cause) => Err(Interrupted::Streams(cause)),
                    None => Ok(outcome),
                };
            }
            _ => return Err(Interrupted::Lost(malformed())),
        }
    }
}

/// A write fails only when the guest has gone, which the receiving side reports once it has read what is left.
async fn send_all(mut sender: Sender, mut queued: mpsc::UnboundedReceiver<Message>) -> Infallible {
    while let Some(Message { kind, payload }) = queued.recv().await {
        let _ = sender.send(kind, &payload).await;
    }
    std::future::pending().await
}

/// Nothing is read before the workload runs. Completes only if the reading thread cannot start.
async fn forward_input(stdin: File, wants_input: &Notify, outbox: &Outbox) -> io::Error {
    wants_input.notified().await;
    let mut chunks = match stdio::read_in_background(stdin) {
        Ok(chunks) => chunks,
        Err(cause) => return cause,
    };
    while let Some(chunk) = chunks.recv().await {
        outbox.push(Kind::Stdin, chunk);
        wants_input.notified().await;
    }
    outbox.push(Kind::CloseStdin, Vec::new());
    std::future::pending().await
}

/// Completes only if it cannot listen for the signal.
async fn forward_resizes(outbox: &Outbox) -> io::Error {
    let mut resizes = match signal(SignalKind::window_change()) {
        Ok(resizes) => resizes,
        Err(cause) => return cause,
    };
    while resizes.recv().await.is_some() {
        outbox.push(Kind::Resize, Terminal::size().encode().into_bytes());
    }
    std::future::pending().await
}

/// The first request stops the workload, and the second kills it. Completes at the third, or when the guest is overdue.
async fn escalate_stops(stops: &mut StopRequests, stop_timeout: Duration, outbox: &Outbox) {
    next_stop(stops, Instant::now()).await;
    tracing::info!("stopping the workload");
    outbox.push(Kind::Stop, Vec::new());

    let further_requests = async {
        next_stop(stops, Instant::now() + REPEAT_INTERVAL).await;
        tracing::info!("killing the workload");
        outbox.push(Kind::Kill, Vec::new());
        next_stop(stops, Instant::now() + REPEAT_INTERVAL).await;
    };
    let _ = tokio::time::timeout(stop_timeout.saturating_add(UNMOUNT_TIMEOUT), further_requests).await;
}

async fn next_stop(stops: &mut StopRequests, not_before: Instant) {
    while stops.recv().await.is_some() {
        if Instant::now() >= not_before {
            return;
        }
    }
    std::future::pending().await
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;

    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixStream;
    use tokio::task::JoinHandle;

    use super::*;

    /// The guest's end of a running session.
    struct FakeGuest {
        channel: Channel,
        stop: mpsc::UnboundedSender<()>,
        session: JoinHandle<Result<Outcome, Interrupted>>,
    }

    fn streams(stdin: &str, stdout: File) -> Streams {
        Streams { stdin: File::open(stdin).unwrap(), stdout, stderr: tempfile::tempfile().unwrap() }
    }

    impl FakeGuest {
        async fn start(streams: Streams) -> Self {
            let (host_end, guest_end) = UnixStream::pair().unwrap();
            let (stop, mut stops) = mpsc::unbounded_channel();
            let session = tokio::spawn(async move {
                relay(Channel::new(host_end), b"workload".to_vec(), Duration::ZERO, streams, None, &mut stops).await
            });
            let mut guest = Self { channel: Channel::new(guest_end), stop, session };
            guest.expect(Kind::Workload).await;
            guest
        }

        async fn expect(&mut self, kind: Kind) {
            assert_eq!(self.channel.receiver.receive().await.unwrap().kind, kind);
        }

        async fn send(&mut self, kind: Kind, payload: &str) {
            self.channel.sender.send(kind, payload.as_bytes()).await.unwrap();
        }
    }

    #[tokio::test]
    async fn input_that_the_workload_ignores_does_not_hold_up_a_stop() {
        let mut guest = FakeGuest::start(streams("/dev/zero", tempfile::tempfile().unwrap())).await;
        guest.send(Kind::Started, "").await;
        guest.expect(Kind::Stdin).await;

        guest.stop.send(()).unwrap();
        guest.expect(Kind::Stop).await;
        guest.send(Kind::Exit, "davit-exit 143\n").await;
        assert_eq!(guest.session.await.unwrap().unwrap().status, 143);
    }

    #[tokio::test]
    async fn a_reader_that_went_away_closes_the_workloads_stdout() {
        let (_, writer) = io::pipe().unwrap();
        let mut guest = FakeGuest::start(streams("/dev/null", OwnedFd::from(writer).into())).await;
        // Another test's child process may hold the reading end for a moment, so keep writing.
        let Channel { receiver, sender } = &mut guest.channel;
        let writing = async {
            loop {
                sender.send(Kind::Stdout, b"y\n").await.unwrap();
            }
        };
        tokio::select! {
            message = receiver.receive() => assert_eq!(message.unwrap().kind, Kind::CloseStdout),
            () = writing => {}
        }
    }

    #[tokio::test]
    async fn output_that_cannot_be_written_is_not_a_success() {
        let full = File::options().write(true).open("/dev/full").unwrap();
        let mut guest = FakeGuest::start(streams("/dev/null", full)).await;
        guest.send(Kind::Stdout, "data").await;
        guest.send(Kind::Exit, "davit-exit 0\n").await;
        assert!(matches!(guest.session.await.unwrap(), Err(Interrupted::Streams(_))));
    }

    #[tokio::test]
    async fn a_guest_cannot_make_the_host_allocate() {
        let (host_end, mut guest_end) = UnixStream::pair().unwrap();
        guest_end.write_all(&[Kind::Hello as u8, 255, 255, 255, 255]).await.unwrap();
        assert_eq!(Channel::new(host_end).hello().await.unwrap_err().kind(), io::ErrorKind::InvalidData);
    }
}
