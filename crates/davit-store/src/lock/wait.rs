//! Waiting for a lock: it says after a second what it waits for, and it ends.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use davit_base::retry::Backoff;
use davit_base::units::HumanDuration;
use davit_base::{Error, Result};

/// Overrides every timeout.
const TIMEOUT_VARIABLE: &str = "DAVIT_LOCK_TIMEOUT";

const SILENT_FOR: Duration = Duration::from_secs(1);

/// For a lock that is held only during local work, such as an eviction or a switch.
pub const LOCAL_WORK_TIMEOUT: Duration = Duration::from_secs(600);

/// For a lock that is held during a download. Twice the default `pull_timeout`, so the holder gives up first.
pub const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(7200);

/// The lock is polled, because a blocking `flock` could not be cancelled.
pub struct Wait<'a> {
    path: &'a Path,
    /// What the lock guards, such as `instance vm-1`.
    subject: &'a str,
    timeout: Duration,
    started_at: Instant,
    has_spoken: bool,
    backoff: Backoff,
}

impl<'a> Wait<'a> {
    pub fn new(path: &'a Path, subject: &'a str, timeout: Duration) -> Self {
        let backoff = Backoff::new(Duration::from_micros(500), Duration::from_millis(20));
        Self { path, subject, timeout, started_at: Instant::now(), has_spoken: false, backoff }
    }

    /// Calls `try_acquire` until it gets the lock. Dropping the future stops the wait.
    pub async fn run<T>(mut self, try_acquire: impl Fn() -> Result<Option<T>>) -> Result<T> {
        loop {
            match try_acquire()? {
                Some(lock) => return Ok(lock),
                None => tokio::time::sleep(self.next_delay()?).await,
            }
        }
    }

    /// Like [`Wait::run`], for a thread that may block.
    pub fn run_blocking<T>(mut self, try_acquire: impl Fn() -> Result<Option<T>>) -> Result<T> {
        loop {
            match try_acquire()? {
                Some(lock) => return Ok(lock),
                None => std::thread::sleep(self.next_delay()?),
            }
        }
    }

    fn next_delay(&mut self) -> Result<Duration> {
        let waited = self.started_at.elapsed();
        let timeout = configured_timeout()?.unwrap_or(HumanDuration(self.timeout));
        if waited >= timeout.0 {
            return Err(Error::storage(format!("gave up after {timeout} of waiting for {}", self.describe()))
                .hint(format!("resume or end the process that holds it, or allow more time with {TIMEOUT_VARIABLE}"))
                .or_reason("lock_timeout"));
        }
        if waited >= SILENT_FOR && !self.has_spoken {
            self.has_spoken = true;
            tracing::warn!("waiting up to {timeout} for {}", self.describe());
        }
        Ok(self.backoff.delay())
    }

    fn describe(&self) -> String {
        let lock = format!("the lock on {} ({})", self.subject, self.path.display());
        match holder(self.path) {
            Some(pid) => format!("{lock}, which process {pid} holds"),
            None => lock,
        }
    }
}

fn configured_timeout() -> Result<Option<HumanDuration>> {
    match std::env::var(TIMEOUT_VARIABLE) {
        Ok(text) if !text.is_empty() => text.parse().map(Some).map_err(|error: Error| error.context(TIMEOUT_VARIABLE)),
        _ => Ok(None),
    }
}

/// A process that has a `flock` on `path`, if the kernel tells. See `proc_locks(5)`.
fn holder(path: &Path) -> Option<u32> {
    let file = fs::metadata(path).ok()?;
    let wanted = format!("{:02x}:{:02x}:{}", rustix::fs::major(file.dev()), rustix::fs::minor(file.dev()), file.ino());
    fs::read_to_string("/proc/locks").ok()?.lines().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "FLOCK", _, _, pid, file, ..] if file == wanted => pid.parse().ok().filter(|pid| *pid != 0),
            _ => None,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_ends_with_an_error_that_names_the_lock() {
        let wait = Wait::new(Path::new("/state/locks/agent-a"), "agent a", Duration::from_millis(10));
        let error = wait.run_blocking(|| Ok(None::<()>)).unwrap_err();
        assert_eq!(error.reason(), "lock_timeout");
        assert_eq!(error.to_string(), "gave up after 10ms of waiting for the lock on agent a (/state/locks/agent-a)");
    }
}
