//! Copies an agent's stderr to the supervisor's, and keeps its tail to explain a failure.

use std::io::{self, Read, Write};
use std::time::Duration;

use davit_base::printable;
use tokio::sync::oneshot;

/// The bytes of the tail: a few lines.
const MAX_TAIL: usize = 600;
/// Stderr closes when the process group ends, unless a process has left the group and still holds it.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// The end of what a process wrote to stderr.
pub struct StderrTail(oneshot::Receiver<String>);

impl StderrTail {
    /// Starts the thread that copies `stderr`.
    pub fn relay(stderr: impl Read + Send + 'static) -> io::Result<Self> {
        let (sender, receiver) = oneshot::channel();
        std::thread::Builder::new().spawn(move || sender.send(copy_to_end(stderr)))?;
        Ok(Self(receiver))
    }

    /// Waits until all of stderr has been copied, and returns its last lines as one.
    pub async fn read(self) -> String {
        match tokio::time::timeout(DRAIN_TIMEOUT, self.0).await {
            Ok(Ok(tail)) => tail,
            _ => String::new(),
        }
    }
}

fn copy_to_end(mut stderr: impl Read) -> String {
    let mut chunk = [0; 16 << 10];
    let mut tail = Vec::new();
    let mut is_truncated = false;
    loop {
        let count = match stderr.read(&mut chunk) {
            Ok(count @ 1..) => count,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => continue,
            _ => return one_line(&tail, is_truncated),
        };
        // The agent must not block, or die of SIGPIPE, because nobody reads the supervisor's stderr any more.
        let _ = io::stderr().write_all(&chunk[..count]);

        tail.extend(&chunk[..count]);
        if tail.len() > MAX_TAIL {
            tail.drain(..tail.len() - MAX_TAIL);
            is_truncated = true;
        }
    }
}

fn one_line(tail: &[u8], is_truncated: bool) -> String {
    let text = String::from_utf8_lossy(tail);
    let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    let ellipsis = if is_truncated { "…" } else { "" };
    format!("{ellipsis}{}", printable(&lines.join(" | ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tail_is_one_printable_line() {
        assert_eq!(one_line(b"one\r\n\n  two\x1b[0m\n", false), "one | two\\u{1b}[0m");
        assert_eq!(one_line(b"ne\n", true), "…ne");
    }
}
