//! The workload's stdin, stdout and stderr: the console, or pipes or a terminal that the init relays to the host.

use alloc::vec;
use alloc::vec::Vec;

use super::channel::Channel;
use super::error::{Context, Result};
use super::sys::{self, Errno, Fd, PollFd};
use crate::protocol::{Kind, MAX_CHUNK_BYTES};
use crate::{Outcome, WindowSize};

/// Ctrl-D, with which a terminal's input ends.
const END_OF_FILE: u8 = 4;

/// The workload's ends.
pub struct Stdio {
    descriptors: [Fd; 3],
    is_terminal: bool,
}

impl Stdio {
    /// Makes them the init's stdout and stderr too, since images with several processes log to `/proc/1/fd/1`.
    pub fn share_output(&self) -> sys::Result<()> {
        sys::keep_console()?;
        self.descriptors[1].duplicate_to(1)?;
        self.descriptors[2].duplicate_to(2)
    }

    /// Makes them descriptors 0, 1 and 2 of the calling process, which leads a new session.
    pub fn install(&self, uid: u32) -> Result<()> {
        for (number, descriptor) in self.descriptors.iter().enumerate() {
            // Owning them lets the workload open /dev/stdout.
            descriptor.set_owner(uid).context("hand over", "the standard streams")?;
            descriptor.duplicate_to(number).context("set up", "the standard streams")?;
        }
        if self.is_terminal {
            self.descriptors[0].make_controlling_terminal().context("take", "the terminal")?;
        }
        Ok(())
    }
}

pub fn console() -> Result<Stdio> {
    let open = || sys::open("/dev/console", sys::O_RDWR).context("open", "/dev/console");
    Ok(Stdio { descriptors: [open()?, open()?, open()?], is_terminal: false })
}

/// What the host wants done to the workload's process.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Request {
    Stop,
    Kill,
}

/// Carries the workload's input and output over the channel.
pub struct Relay {
    channel: Channel,
    /// The init's ends, each `None` once it is closed. A terminal has no separate stderr.
    stdin: Option<Fd>,
    stdout: Option<Fd>,
    stderr: Option<Fd>,
    is_terminal: bool,
    /// Input that the workload has not taken yet.
    input: Vec<u8>,
    /// Whether the input so far ends in the middle of a line.
    is_mid_line: bool,
    buffer: Vec<u8>,
}

impl Relay {
    pub fn new(channel: Channel) -> Self {
        let buffer = vec![0; MAX_CHUNK_BYTES];
        Self {
            channel,
            stdin: None,
            stdout: None,
            stderr: None,
            is_terminal: false,
            input: Vec::new(),
            is_mid_line: false,
            buffer,
        }
    }

    /// Creates the pipes or the terminal.
    pub fn connect(&mut self, terminal: Option<WindowSize>) -> Result<Stdio> {
        self.is_terminal = terminal.is_some();
        let descriptors = match terminal {
            Some(size) => self.open_terminal(size).context("open", "a terminal")?,
            None => self.open_pipes().context("create", "pipes")?,
        };
        for own_end in [&self.stdin, &self.stdout, &self.stderr].into_iter().flatten() {
            own_end.set_nonblocking().context("set up", "the standard streams")?;
        }
        Ok(Stdio { descriptors, is_terminal: self.is_terminal })
    }

    fn open_pipes(&mut self) -> sys::Result<[Fd; 3]> {
        let stdin = sys::pipe()?;
        let stdout = sys::pipe()?;
        let stderr = sys::pipe()?;
        self.stdin = Some(stdin.writer);
        self.stdout = Some(stdout.reader);
        self.stderr = Some(stderr.reader);
        Ok([stdin.reader, stdout.writer, stderr.writer])
    }

    fn open_terminal(&mut self, size: WindowSize) -> sys::Result<[Fd; 3]> {
        let master = sys::open("/dev/pts/ptmx", sys::O_RDWR | sys::O_NOCTTY)?;
        master.set_window_size(size)?;
        let slave = master.open_terminal_peer()?;
        self.stdin = Some(master.duplicate()?);
        self.stdout = Some(master);
        Ok([slave.duplicate()?, slave.duplicate()?, slave])
    }

    pub fn report_start(&mut self) {
        self.channel.send(Kind::Started, &[]);
    }

    /// What to wait for before the next [`Relay::step`]. Output waits while the host is behind, which slows the workload.
    pub fn interests(&self) -> [PollFd; 4] {
        let can_send = !self.channel.has_unsent();
        [
            self.channel.interest(),
            PollFd::new(self.stdin.as_ref().filter(|_| !self.input.is_empty()), sys::POLLOUT),
            PollFd::new(self.stdout.as_ref().filter(|_| can_send), sys::POLLIN),
            PollFd::new(self.stderr.as_ref().filter(|_| can_send), sys::POLLIN),
        ]
    }

    /// Moves what can be moved without blocking.
    pub fn step(&mut self) -> Result<Option<Request>> {
        let request = self.receive()?;
        self.feed_stdin();
        if !self.channel.has_unsent() {
            self.forward_output(Kind::Stdout);
            self.forward_output(Kind::Stderr);
        }
        self.channel.flush()?;
        Ok(request)
    }

    fn receive(&mut self) -> Result<Option<Request>> {
        let mut request = None;
        while let Some(message) = self.channel.receive()? {
            match message.kind {
                Kind::Stdin => {
                    self.is_mid_line = message.payload.last().is_some_and(|last| !b"\r\n".contains(last));
                    self.input.extend_from_slice(message.payload);
                }
                // In the middle of a line, the first Ctrl-D only hands over what was typed.
                Kind::CloseStdin if self.is_terminal && self.is_mid_line => self.input.extend([END_OF_FILE; 2]),
                Kind::CloseStdin if self.is_terminal => self.input.push(END_OF_FILE),
                Kind::CloseStdin => self.stdin = None,
                Kind::CloseStdout if self.is_terminal => {
                    // Closing the master hangs up the terminal.
                    self.stdin = None;
                    self.stdout = None;
                }
                Kind::CloseStdout => self.stdout = None,
                Kind::CloseStderr => self.stderr = None,
                Kind::Resize => {
                    let size = core::str::from_utf8(message.payload).ok().and_then(WindowSize::decode);
                    if let (Some(size), Some(terminal)) = (size, &self.stdout) {
                        let _ = terminal.set_window_size(size);
                    }
                }
                Kind::Stop => request = request.max(Some(Request::Stop)),
                Kind::Kill => request = Some(Request::Kill),
                _ => {}
            }
        }
        Ok(request)
    }

    /// Once the workload has closed its stdin, no input is acknowledged, so the host stops reading its own.
    fn feed_stdin(&mut self) {
        let Some(stdin) = &self.stdin else { return };
        if self.input.is_empty() {
            return;
        }
        match stdin.write(&self.input) {
            Ok(written) => {
                self.input.drain(..written);
                if self.input.is_empty() {
                    self.channel.send(Kind::StdinTaken, &[]);
                }
            }
            Err(Errno::AGAIN) => {}
            Err(_) => self.stdin = None,
        }
    }

    /// Returns whether there was any output of this kind.
    fn forward_output(&mut self, kind: Kind) -> bool {
        let source = if kind == Kind::Stdout { &mut self.stdout } else { &mut self.stderr };
        let Some(descriptor) = source else { return false };
        match descriptor.read(&mut self.buffer) {
            Ok(length @ 1..) => {
                self.channel.send(kind, &self.buffer[..length]);
                return true;
            }
            Err(Errno::AGAIN) => {}
            // A pipe ends with no bytes, and a terminal with EIO.
            Ok(0) | Err(_) => *source = None,
        }
        false
    }

    /// Sends the rest of the output and the outcome, and waits for the host to end the VM. The workload has ended.
    pub fn finish(mut self, outcome: &Outcome) -> Result<()> {
        while self.forward_output(Kind::Stdout) || self.forward_output(Kind::Stderr) {
            self.send_all()?;
        }
        self.channel.send(Kind::Exit, outcome.encode().as_bytes());
        self.send_all()?;

        // A reboot now could lose the bytes that the hypervisor still holds.
        while self.receive().is_ok() {
            self.channel.wait()?;
        }
        Ok(())
    }

    fn send_all(&mut self) -> Result<()> {
        loop {
            self.channel.flush()?;
            if !self.channel.has_unsent() {
                return Ok(());
            }
            self.channel.wait()?;
            self.receive()?;
        }
    }
}
