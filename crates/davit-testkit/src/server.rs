//! A program that runs beside a test, and is killed with it.

use std::fs::File;
use std::net::TcpStream;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Only a broken run waits this long, so it is generous enough for a busy machine.
const MAX_WAIT: Duration = Duration::from_secs(90);

/// Polls until `check` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + MAX_WAIT;
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// `127.0.0.1:PORT`, unused just now, for a program that cannot pick its own port. The port lies below the range
/// that the kernel hands out, and this process never gives it twice.
pub fn free_address() -> String {
    use std::sync::atomic::{AtomicU32, Ordering};
    static NEXT: AtomicU32 = AtomicU32::new(0);
    eventually("a free port", || {
        let port = 12_000 + (std::process::id().wrapping_mul(397) + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000;
        let address = format!("127.0.0.1:{port}");
        // Binding would tell too, but a child that another test forks meanwhile would keep the port for a moment.
        TcpStream::connect(&address).is_err().then_some(address)
    })
}

pub struct Server {
    child: Child,
    log: tempfile::NamedTempFile,
    /// The address that the program listens on, if any.
    pub address: String,
}

impl Server {
    /// Starts the program, with stdout and stderr going to [`Server::log`].
    pub fn spawn(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let sink = || File::options().append(true).open(log.path()).unwrap();
        let child = command.stdout(sink()).stderr(sink()).spawn().unwrap();
        Self { child, log, address: String::new() }
    }

    /// Starts the program, and waits until `address` takes connections.
    pub fn listening(command: &mut Command, address: &str) -> Self {
        let mut server = Self::spawn(command);
        server.address = address.to_owned();
        eventually(address, || {
            assert!(server.child.try_wait().unwrap().is_none(), "the server ended: {}", server.log());
            TcpStream::connect(address).ok()
        });
        server
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into_owned()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn ended(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the program's end", || self.ended())
    }

    /// Sends SIGTERM, and waits for the end.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- the end of the log of {}\n{}",
                self.address,
                lines[lines.len().saturating_sub(40)..].join("\n")
            );
        }
    }
}
