//! Runs the agent's executable for one answer, such as its version.

use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use davit_base::{Result, printable, units::HumanDuration};
use rustix::process::Signal;
use tokio::io::AsyncReadExt;

use super::process::{Launch, Process};

/// The list of components of the largest collector has under 100 KiB.
const MAX_OUTPUT: u64 = 1 << 20;

pub struct Output {
    /// `None` if the program did not end in time.
    pub status: Option<ExitStatus>,
    pub stdout: String,
    /// The last lines, as one.
    pub stderr: String,
    timeout: Duration,
}

impl Output {
    /// Whether something else ended the program, such as a service manager that stops, or the out-of-memory killer.
    pub fn was_killed(&self) -> bool {
        let signal = self.status.and_then(|status| status.signal());
        [Signal::TERM, Signal::KILL].iter().any(|fatal| signal == Some(fatal.as_raw()))
    }

    /// Says how the program failed, as the end of a sentence about it. `None` if it succeeded.
    pub fn failure(&self) -> Option<String> {
        let how = match self.status {
            Some(status) if status.success() => return None,
            Some(status) => format!("ended ({status})"),
            None => format!("did not end within {}", HumanDuration(self.timeout)),
        };
        let last_output =
            if self.stderr.is_empty() { self.stdout.trim().lines().last().unwrap_or_default() } else { &self.stderr };
        Some(if last_output.is_empty() {
            how
        } else {
            format!("{how}; it last wrote: {:.700}", printable(last_output))
        })
    }
}

/// An error means that the program could not be started.
pub async fn run_to_end(launch: &Launch, timeout: Duration) -> Result<Output> {
    let mut process = Process::start(launch, Stdio::piped())?;
    let mut stdout = Vec::new();
    let run = async {
        if let Some(pipe) = process.take_stdout() {
            pipe.take(MAX_OUTPUT).read_to_end(&mut stdout).await?;
        }
        process.wait().await
    };
    let status = tokio::time::timeout(timeout, run).await.ok().and_then(Result::ok);

    let stderr = process.stop(Duration::from_secs(1)).await.read().await;
    Ok(Output { status, stdout: String::from_utf8_lossy(&stdout).into_owned(), stderr, timeout })
}
