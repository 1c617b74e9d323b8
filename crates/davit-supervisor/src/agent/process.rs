//! One command of the agent, in a process group with everything that it starts.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use davit_base::ProcessGroupGuard;
use davit_base::{Error, ErrorKind, Result, retry::Backoff, units::HumanDuration};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, kill_process_group, test_kill_process_group, waitpgid};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::timeout;

use super::stderr::StderrTail;

/// Only a process that is stuck inside the kernel outlasts SIGKILL by this long.
const KILL_TIMEOUT: Duration = Duration::from_secs(30);

/// A command to run.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Launch {
    pub program: PathBuf,
    pub args: Vec<String>,
    /// Added to the supervisor's own environment.
    pub env: BTreeMap<String, String>,
    pub workdir: Option<PathBuf>,
}

pub struct Process {
    child: Child,
    group: Pid,
    stderr: StderrTail,
    _guard: ProcessGroupGuard,
}

impl Process {
    /// The process's stderr is copied to the supervisor's.
    pub fn start(launch: &Launch, stdout: Stdio) -> Result<Self> {
        Self::spawn(launch, stdout).map_err(|cause| {
            let message = format!("cannot start {}: {cause}", launch.program.display());
            // The supervisor chooses an executable's place and mode, so these are faults of the host and not of its content.
            let is_local =
                matches!(Errno::from_io_error(&cause), Some(Errno::IO | Errno::TXTBSY | Errno::ACCESS | Errno::PERM));
            Error::new(if is_local { ErrorKind::Storage } else { ErrorKind::Hook }, message).with_source(cause)
        })
    }

    fn spawn(launch: &Launch, stdout: Stdio) -> io::Result<Self> {
        let (stderr_reader, stderr_writer) = io::pipe()?;
        let mut command = Command::new(&launch.program);
        command.args(&launch.args).envs(&launch.env).stdin(Stdio::null()).stdout(stdout).stderr(stderr_writer);
        if let Some(workdir) = &launch.workdir {
            command.current_dir(workdir);
        }

        let guard = ProcessGroupGuard::attach(command.as_std_mut())?;
        let child = command.spawn()?;
        let group = child.id().and_then(|id| Pid::from_raw(id.cast_signed())).ok_or(io::ErrorKind::NotFound)?;
        Ok(Self { child, group, stderr: StderrTail::relay(stderr_reader)?, _guard: guard })
    }

    pub fn id(&self) -> i32 {
        self.group.as_raw_pid()
    }

    pub fn take_stdout(&mut self) -> Option<ChildStdout> {
        self.child.stdout.take()
    }

    /// Waits for the command itself to end. Cancel safe.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.child.wait().await
    }

    /// Sends SIGHUP to the command itself, if it has a handler for it. Returns whether it did.
    pub fn hang_up(&self) -> bool {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap_or_default();
        let caught = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigCgt:")?.trim(), 16).ok());
        // SIGHUP is signal 1, and so the lowest bit.
        caught.is_some_and(|signals| signals & 1 != 0) && kill_process(self.group, Signal::HUP).is_ok()
    }

    /// Sends SIGTERM to the whole group, and SIGKILL to what is left after `grace`.
    pub async fn stop(mut self, grace: Duration) -> StderrTail {
        // A signal can fail only because the group is empty already, or holds nothing that davit may signal.
        let _ = kill_process_group(self.group, Signal::TERM);
        let _ = kill_process_group(self.group, Signal::CONT);
        if timeout(grace, self.wait_for_group()).await.is_err() {
            tracing::warn!("the agent is still there {} after SIGTERM; sending SIGKILL", HumanDuration(grace));
            let _ = kill_process_group(self.group, Signal::KILL);
            if timeout(KILL_TIMEOUT, self.wait_for_group()).await.is_err() {
                tracing::error!("process group {} has survived SIGKILL", self.id());
            }
        }
        self.stderr
    }

    async fn wait_for_group(&mut self) {
        let _ = self.child.wait().await;
        // The kernel reports only the end of direct children, so the rest of the group is polled.
        let mut backoff = Backoff::new(Duration::from_millis(2), Duration::from_millis(30));
        loop {
            // As a container's first process the supervisor inherits orphans, and must reap them.
            while let Ok(Some(_)) = waitpgid(self.group, WaitOptions::NOHANG) {}
            if test_kill_process_group(self.group).is_err() || !has_living_member(self.group) {
                return;
            }
            backoff.wait().await;
        }
    }
}

/// A signal test also finds zombies. They hold no ports or files, so they do not count.
fn has_living_member(group: Pid) -> bool {
    let Ok(processes) = std::fs::read_dir("/proc") else { return true };
    let mut stats = processes.flatten().filter_map(|process| std::fs::read(process.path().join("stat")).ok());
    stats.any(|stat| group_of_living_process(&String::from_utf8_lossy(&stat)) == Some(group.as_raw_pid()))
}

/// Reads the process group from a line of `/proc/PID/stat`, unless the process is dead.
fn group_of_living_process(stat: &str) -> Option<i32> {
    let (_pid_and_name, rest) = stat.rsplit_once(") ")?;
    let fields: Vec<&str> = rest.split(' ').collect();
    let state = *fields.first()?;
    let threads = *fields.get(17)?;
    // A process whose first thread has ended shows as a zombie while its other threads run.
    if matches!(state, "Z" | "X") && matches!(threads, "0" | "1") {
        return None;
    }
    fields.get(2)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_group_of_a_living_process() {
        let stat = |state, threads| format!("9 (a) b) {state} 1 77 9 0 -1 0 0 0 0 0 0 0 0 0 20 0 {threads} 0 5");
        assert_eq!(group_of_living_process(&stat("S", 1)), Some(77));
        assert_eq!(group_of_living_process(&stat("Z", 1)), None);
        assert_eq!(group_of_living_process(&stat("Z", 3)), Some(77));
    }
}
