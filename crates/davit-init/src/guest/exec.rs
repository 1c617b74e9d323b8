//! Starts the workload's process as a container engine would.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::accounts::{self, Identity};
use super::error::{Context, Failure, Result};
use super::stdio::Stdio;
use super::sys::{self, Errno};
use super::{files, log, network, rootfs};
use crate::{Outcome, Workload};

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// The kernel's 1024 is too few for a server, and some programs loop over every descriptor up to the soft limit.
const SOFT_OPEN_FILES: u64 = 65_536;
const HARD_OPEN_FILES: u64 = 1 << 20;

/// Returns the process id once the workload's program runs.
pub fn spawn(workload: &Workload, stdio: Stdio) -> Result<i32> {
    // A successful `execve` closes this pipe. A child that fails writes the reason to it.
    let failure_pipe = sys::pipe().context("create", "a pipe")?;
    let Some(pid) = sys::fork().context("start", "a process")? else {
        let Err(failure) = become_workload(workload, &stdio);
        let outcome = Outcome::from(failure);
        let _ = failure_pipe.writer.write_all(outcome.encode().as_bytes());
        sys::exit(outcome.status);
    };
    drop(stdio);
    drop(failure_pipe.writer);

    let mut buffer = [0; 4096];
    let length = failure_pipe.reader.read(&mut buffer).context("read", "a pipe")?;
    match Outcome::decode(&buffer[..length]) {
        Some(Outcome { status, failure }) => Err(Failure { status, message: failure.unwrap_or_default() }),
        None => Ok(pid),
    }
}

fn become_workload(workload: &Workload, stdio: &Stdio) -> Result<core::convert::Infallible> {
    rootfs::enter()?;
    if let Err(failure) = network::write_name_files(workload) {
        // A guest whose scratch disk is full must still start, so that someone can delete files.
        log(&failure.message);
    }

    let passwd = files::read_text_or_empty("/etc/passwd")?;
    let groups = files::read_text_or_empty("/etc/group")?;
    let identity = accounts::resolve(&workload.user, &passwd, &groups)?;
    if !workload.working_dir.is_empty() {
        files::create_dir_all(&workload.working_dir)?;
        sys::chdir(&workload.working_dir).context("enter", &workload.working_dir)?;
    }

    sys::set_limit(sys::RLIMIT_NOFILE, SOFT_OPEN_FILES, HARD_OPEN_FILES).context("raise", "the limit on open files")?;
    sys::set_limit(sys::RLIMIT_NPROC, u64::MAX, u64::MAX).context("raise", "the limit on processes")?;
    sys::setsid().context("start", "a session")?;
    stdio.install(identity.uid)?;
    sys::set_identity(identity.uid, identity.gid, &identity.groups).context("become the user", &workload.user)?;
    sys::set_blocked_signals(0).context("unblock", "signals")?;

    Err(execute(&workload.command, &environment(workload, &identity)))
}

/// The workload's variables, and the usual ones that it does not set.
fn environment(workload: &Workload, identity: &Identity) -> Vec<String> {
    let mut defaults = Vec::from([("PATH", DEFAULT_PATH), ("HOME", &identity.home), ("HOSTNAME", &workload.hostname)]);
    if workload.terminal.is_some() {
        defaults.push(("TERM", "xterm"));
    }

    let mut env = workload.env.clone();
    for (name, value) in defaults {
        if variable(&env, name).is_none() {
            env.push(format!("{name}={value}"));
        }
    }
    env
}

fn variable<'a>(env: &'a [String], name: &str) -> Option<&'a str> {
    env.iter().find_map(|entry| entry.strip_prefix(name)?.strip_prefix('='))
}

/// The paths at which `program` may be.
fn candidates(program: &str, env: &[String]) -> Vec<String> {
    if program.contains('/') {
        return Vec::from([program.into()]);
    }
    let folders = variable(env, "PATH").unwrap_or_default().split(':');
    folders.filter(|folder| !folder.is_empty()).map(|folder| format!("{folder}/{program}")).collect()
}

/// Returns only if the program could not be started.
fn execute(command: &[String], env: &[String]) -> Failure {
    let Some(program) = command.first() else { return Failure::new("the workload has no command") };
    let failure = |status, cause: &dyn core::fmt::Display| Failure {
        status,
        message: format!("cannot run {program:.200}: {cause}"),
    };

    let mut result = failure(Outcome::COMMAND_NOT_FOUND, &"the image has no such program");
    for path in candidates(program, env) {
        match sys::execve(&path, command, env) {
            Errno::NOENT if sys::exists(&path) => {
                return failure(Outcome::COMMAND_NOT_FOUND, &"the image lacks its interpreter");
            }
            Errno::NOENT | Errno::NOTDIR => {}
            // A later folder may have a program of this name that the user can run.
            Errno::ACCES if sys::exists(&path) => result = failure(Outcome::CANNOT_EXECUTE, &Errno::ACCES),
            // A folder in PATH that the user cannot search says nothing of the program.
            Errno::ACCES if !program.contains('/') => {}
            errno => return failure(Outcome::CANNOT_EXECUTE, &errno),
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_variables_are_added_and_never_replace_the_workloads() {
        let env = vec!["PATH=/opt::/bin".into(), "HOMES=x".into()];
        let workload = Workload { env, hostname: "db".into(), ..Workload::default() };
        let identity = Identity { uid: 1, gid: 1, groups: Vec::new(), home: "/srv".into() };
        let env = environment(&workload, &identity);
        assert_eq!(env, ["PATH=/opt::/bin", "HOMES=x", "HOME=/srv", "HOSTNAME=db"]);
        assert_eq!(candidates("sh", &env), ["/opt/sh", "/bin/sh"]);
        assert_eq!(candidates("./sh", &env), ["./sh"]);
    }
}
