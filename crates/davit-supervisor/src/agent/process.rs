//! One command of the agent, with everything that it starts: a process group.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use davit_base::ProcessGroupGuard;
use davit_base::{Error, ErrorKind, Result, printable, retry::Backoff, units::HumanDuration};
use rustix::process::{Pid, Signal, WaitOptions, kill_process_group, test_kill_process_group, waitpgid};
use tokio::process::{Child, Command};
use tokio::sync::oneshot;
use tokio::time::timeout;

/// How much of the end of stderr is kept to explain a failure: a few lines.
const LAST_WORDS: usize = 600;
/// Stderr ends with the group, unless a process has left the group and taken it along.
const DRAIN: Duration = Duration::from_secs(5);
/// Only a process that is stuck inside the kernel outlasts SIGKILL by this long.
const UNKILLABLE: Duration = Duration::from_secs(30);

/// What to run.
#[derive(Clone, Default)]
pub struct Launch {
    pub program: PathBuf,
    pub args: Vec<String>,
    /// On top of the supervisor's own environment.
    pub env: BTreeMap<String, String>,
    pub workdir: Option<PathBuf>,
}

pub struct Process {
    child: Child,
    group: Pid,
    last_words: oneshot::Receiver<String>,
    _tether: ProcessGroupGuard,
}

/// The end of what a process wrote to stderr.
pub struct LastWords(oneshot::Receiver<String>);

impl LastWords {
    /// Waits until all of stderr has been passed on.
    pub async fn hear(self) -> String {
        timeout(DRAIN, self.0).await.ok().and_then(Result::ok).unwrap_or_default()
    }
}

impl Process {
    /// Its stdout is ours, or goes to `stdout`. Its stderr is copied to ours.
    pub fn start(launch: &Launch, stdout: Stdio) -> Result<Self> {
        let started = io::pipe().and_then(|(stderr, sink)| {
            let mut command = Command::new(&launch.program);
            command.args(&launch.args).envs(&launch.env).stdin(Stdio::null()).stdout(stdout).stderr(sink);
            if let Some(workdir) = &launch.workdir {
                command.current_dir(workdir);
            }
            let tether = ProcessGroupGuard::attach(command.as_std_mut())?;
            let child = command.spawn()?;
            let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)).ok_or(io::ErrorKind::NotFound)?;
            let (said, last_words) = oneshot::channel();
            std::thread::Builder::new().spawn(move || said.send(relay(stderr)))?;
            Ok(Self { child, group, last_words, _tether: tether })
        });
        started
            .map_err(|cause| Error::new(ErrorKind::Hook, format!("cannot start {}: {cause}", launch.program.display())))
    }

    pub fn id(&self) -> i32 {
        self.group.as_raw_pid()
    }

    pub fn stdout(&mut self) -> Option<tokio::process::ChildStdout> {
        self.child.stdout.take()
    }

    /// Waits for the command itself to end. Dropping the future loses nothing.
    pub async fn exit(&mut self) -> io::Result<ExitStatus> {
        self.child.wait().await
    }

    /// SIGTERM for the whole group, and SIGKILL for what is left after `grace`.
    pub async fn stop(mut self, grace: Duration) -> LastWords {
        // A signal can fail only because the group is empty already, or holds nothing that we may signal.
        let _ = kill_process_group(self.group, Signal::TERM);
        let _ = kill_process_group(self.group, Signal::CONT);
        if timeout(grace, self.emptied()).await.is_err() {
            tracing::warn!("the agent is still there {} after SIGTERM; sending SIGKILL", HumanDuration(grace));
            let _ = kill_process_group(self.group, Signal::KILL);
            if timeout(UNKILLABLE, self.emptied()).await.is_err() {
                tracing::error!("process group {} has survived SIGKILL", self.id());
            }
        }
        LastWords(self.last_words)
    }

    async fn emptied(&mut self) {
        let _ = self.child.wait().await;
        // Nothing tells us when the processes of a group end, unless they are our children.
        let mut backoff = Backoff::new(Duration::from_millis(2), Duration::from_millis(30));
        loop {
            // As a container's first process we inherit orphans, and must collect them.
            while let Ok(Some(_)) = waitpgid(self.group, WaitOptions::NOHANG) {}
            if test_kill_process_group(self.group).is_err() || !has_living_member(self.group) {
                return;
            }
            backoff.wait().await;
        }
    }
}

/// A signal test also finds the dead that nobody has collected. They hold no ports or files, so they do not count.
fn has_living_member(group: Pid) -> bool {
    let Ok(processes) = std::fs::read_dir("/proc") else { return true };
    let mut stats = processes.flatten().filter_map(|process| std::fs::read(process.path().join("stat")).ok());
    stats.any(|stat| living_group(&String::from_utf8_lossy(&stat)) == Some(group.as_raw_pid()))
}

/// The process group in a line of `/proc/PID/stat`, unless the process is dead.
fn living_group(stat: &str) -> Option<i32> {
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let (state, group, threads) = (*fields.first()?, fields.get(2)?, *fields.get(17)?);
    // A process whose first thread has ended shows as dead while its other threads run.
    (!matches!(state, "Z" | "X") || !matches!(threads, "0" | "1")).then(|| group.parse().ok())?
}

/// Copies `from` to our stderr until it ends, and gives its last lines as one.
fn relay(mut from: impl Read) -> String {
    let (mut piece, mut tail, mut cut) = ([0; 16 << 10], Vec::new(), false);
    loop {
        let count = match from.read(&mut piece) {
            Ok(count @ 1..) => count,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => continue,
            _ => return one_line(&tail, cut),
        };
        // The agent must not block, or die of SIGPIPE, because nobody reads our own stderr any more.
        let _ = io::stderr().write_all(&piece[..count]);
        tail.extend(&piece[..count]);
        cut |= tail.drain(..tail.len().saturating_sub(LAST_WORDS)).len() > 0;
    }
}

fn one_line(tail: &[u8], cut: bool) -> String {
    let text = String::from_utf8_lossy(tail);
    let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    format!("{}{}", if cut { "…" } else { "" }, printable(&lines.join(" | ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_group_of_a_living_process() {
        let stat = |state, threads| format!("9 (a) b) {state} 1 77 9 0 -1 0 0 0 0 0 0 0 0 0 20 0 {threads} 0 5");
        assert_eq!(living_group(&stat("S", 1)), Some(77));
        assert_eq!(living_group(&stat("Z", 1)), None);
        assert_eq!(living_group(&stat("Z", 3)), Some(77));
    }

    #[test]
    fn last_words_are_one_printable_line() {
        assert_eq!(one_line(b"one\r\n\n  two\x1b[0m\n", false), "one | two\\u{1b}[0m");
        assert_eq!(one_line(b"ne\n", true), "…ne");
    }
}
