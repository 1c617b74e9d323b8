//! Runs a post-install command: with no shell, none of davit's environment, and a time limit. Its process group ends
//! with it or with davit, so nothing that it started goes on changing the package.

use std::io::{self, PipeReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{self, Child, Stdio};
use std::time::{Duration, Instant};

use davit_base::{Error, ErrorKind, ProcessGroupGuard, Result, retry::Backoff, task::Cancel, units::HumanDuration};
use rustix::fs::Mode;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

use crate::template::Command;
use crate::version::LockedVersion;

const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// How much of the end of the command's output is kept.
const MAX_TAIL_BYTES: usize = 4096;
/// How often to check whether the command has ended, while it prints nothing.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The leader of a process group.
struct Running {
    child: Child,
    _group: ProcessGroupGuard,
}

impl Running {
    /// Does not reap the process, so that its id cannot go to another process before the group is killed.
    fn has_ended(&self) -> io::Result<bool> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        Ok(waitid(WaitId::Pid(Pid::from_child(&self.child)), options)?.is_some())
    }

    fn kill_and_wait(mut self) -> io::Result<process::ExitStatus> {
        // Either fails only if there is nothing left to kill.
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.kill();
        self.child.wait()
    }
}

fn start(
    command: &Command,
    version: &LockedVersion,
    must_stop: &impl Fn() -> bool,
) -> io::Result<(Running, PipeReader)> {
    let (output, sink) = io::pipe()?;
    rustix::fs::fcntl_setfl(&output, rustix::fs::OFlags::NONBLOCK)?;
    let mut process = process::Command::new(&command.path);
    process.args(&command.args).env_clear().env("PATH", PATH);
    process.env("DAVIT_AGENT", version.agent.id.as_str()).env("DAVIT_PACKAGE", version.package.as_str());
    process.env("DAVIT_PACKAGE_DIR", version.dir()).envs(&command.env);
    process.current_dir(version.dir().join(command.workdir.as_deref().unwrap_or(".")));
    process.stdin(Stdio::null()).stdout(sink.try_clone()?).stderr(sink);
    set_umask(&mut process);
    let _group = ProcessGroupGuard::attach(&mut process)?;
    let mut backoff = Backoff::new(POLL_INTERVAL, 20 * POLL_INTERVAL);
    loop {
        match process.spawn() {
            // A child that another thread forked during the extraction holds the file open until its own exec.
            Err(cause) if cause.kind() == io::ErrorKind::ExecutableFileBusy && !must_stop() => {
                std::thread::sleep(backoff.delay());
            }
            started => return Ok((Running { child: started?, _group }, output)),
        }
    }
}

/// Like the package's own files, those that the command makes do not depend on davit's umask.
#[allow(unsafe_code)]
fn set_umask(process: &mut process::Command) {
    let set = || {
        rustix::process::umask(Mode::WGRP | Mode::WOTH);
        Ok(())
    };
    // SAFETY: between fork and exec the closure makes one system call, which allocates nothing and takes no lock.
    unsafe { process.pre_exec(set) };
}

/// Adds what the command has printed to `tail`, and returns whether there was anything to read.
fn read_output(output: &mut PipeReader, tail: &mut Vec<u8>) -> bool {
    // A pipe's whole capacity.
    let mut buffer = [0; 64 << 10];
    let count = output.read(&mut buffer).unwrap_or(0);
    tail.extend(&buffer[..count]);
    tail.drain(..tail.len().saturating_sub(MAX_TAIL_BYTES));
    count > 0
}

/// Blocks until the command has ended.
pub fn run(command: &Command, timeout: HumanDuration, version: &LockedVersion, cancel: &Cancel) -> Result<()> {
    let failed = |how: String| {
        Error::new(ErrorKind::Hook, format!("the post-install command {} {how}", command.path))
            .hint("nothing was switched; --verbose shows more of the command's output")
    };
    if let Some(workdir) = command.workdir.as_deref().filter(|workdir| !version.dir().join(workdir).exists()) {
        let message = format!("the post-install command {} has no working folder {workdir}", command.path);
        return Err(Error::new(ErrorKind::Hook, message));
    }
    let started_at = Instant::now();
    let must_stop = || started_at.elapsed() >= timeout.0 || cancel.check().is_err();
    let (running, mut output) = start(command, version, &must_stop).map_err(|cause| {
        let error = failed(format!("cannot start: {cause}")).with_source(cause);
        // A limit on processes or open files is no fault of the command.
        if error.is_local() { error.with_kind(ErrorKind::Storage) } else { error }
    })?;

    let mut tail = Vec::new();
    let ended = loop {
        let printed = read_output(&mut output, &mut tail);
        match running.has_ended() {
            Ok(false) if must_stop() => break false,
            Ok(false) if printed => {}
            Ok(false) => std::thread::sleep(POLL_INTERVAL),
            _ => break true,
        }
    };
    let status = running.kill_and_wait().map_err(|cause| failed(format!("was lost: {cause}")))?;
    read_output(&mut output, &mut tail);
    cancel.check()?;

    let tail = String::from_utf8_lossy(&tail);
    let mut last = String::new();
    for line in tail.lines().map(str::trim).filter(|line| !line.is_empty()) {
        tracing::info!("post-install: {line}");
        last = format!(": {line:.300}");
    }
    match status.code() {
        _ if !ended => Err(failed(format!("did not end within {timeout}{last}"))),
        Some(0) => Ok(()),
        Some(code) => Err(failed(format!("exited with status {code}{last}"))),
        None => Err(failed(format!("was ended by {status}{last}"))),
    }
}
