//! davit's own standard streams, as the workload's.
//!
//! They are shared with other processes, so they cannot be made non-blocking. Each has a thread instead, which is never
//! joined: a read from a silent terminal, or a write to a stalled pipe, must not keep davit from exiting.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use davit_init::protocol::MAX_CHUNK_BYTES;
use rustix::event::{PollFd, PollFlags};
use tokio::sync::{mpsc, oneshot};

use super::terminal::is_in_foreground;

/// How often a davit in the background checks whether it may read the terminal.
const FOREGROUND_POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Streams {
    pub stdin: File,
    pub stdout: File,
    pub stderr: File,
}

impl Streams {
    pub fn inherited() -> io::Result<Self> {
        Ok(Self {
            stdin: io::stdin().as_fd().try_clone_to_owned()?.into(),
            stdout: io::stdout().as_fd().try_clone_to_owned()?.into(),
            stderr: io::stderr().as_fd().try_clone_to_owned()?.into(),
        })
    }
}

/// Retries `operation` until it is done, also on a stream that another process has made non-blocking.
fn blocking<T>(
    mut file: &File,
    ready: PollFlags,
    mut operation: impl FnMut(&mut &File) -> io::Result<T>,
) -> io::Result<T> {
    loop {
        match operation(&mut file) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                let _ = rustix::event::poll(&mut [PollFd::new(&file, ready)], None);
            }
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Gives chunks of `input`, and closes at its end.
pub(super) fn read_in_background(input: File) -> io::Result<mpsc::Receiver<Vec<u8>>> {
    let (chunks, receiver) = mpsc::channel(1);
    thread::Builder::new().name("stdin".into()).spawn(move || {
        let mut buffer = vec![0; MAX_CHUNK_BYTES];
        loop {
            if input.is_terminal() {
                wait_for_typing(&input);
            }
            let Ok(length @ 1..) = blocking(&input, PollFlags::IN, |input| input.read(&mut buffer)) else { return };
            if chunks.blocking_send(buffer[..length].to_vec()).is_err() {
                return;
            }
        }
    })?;
    Ok(receiver)
}

/// A read from the background would stop davit with SIGTTIN, and so stall the guest's output.
fn wait_for_typing(terminal: &File) {
    loop {
        let _ = rustix::event::poll(&mut [PollFd::new(terminal, PollFlags::IN)], None);
        if is_in_foreground(terminal) {
            return;
        }
        thread::sleep(FOREGROUND_POLL_INTERVAL);
    }
}

struct WriteRequest {
    bytes: Vec<u8>,
    done: oneshot::Sender<io::Result<()>>,
}

pub(super) struct Output(mpsc::UnboundedSender<WriteRequest>);

impl Output {
    pub fn new(file: File) -> io::Result<Self> {
        let (sender, mut requests) = mpsc::unbounded_channel::<WriteRequest>();
        thread::Builder::new().name("output".into()).spawn(move || {
            while let Some(request) = requests.blocking_recv() {
                let _ = request.done.send(write_all(&file, &request.bytes));
            }
        })?;
        Ok(Self(sender))
    }

    /// Completes once the bytes are written.
    pub async fn write(&self, bytes: Vec<u8>) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        self.0.send(WriteRequest { bytes, done }).map_err(io::Error::other)?;
        result.await.map_err(io::Error::other)?
    }
}

fn write_all(file: &File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match blocking(file, PollFlags::OUT, |file| file.write(bytes))? {
            0 => return Err(ErrorKind::WriteZero.into()),
            written => bytes = &bytes[written..],
        }
    }
    Ok(())
}
