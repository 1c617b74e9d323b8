//! Ties a process group to this process: the kernel kills the whole group when we end, even by SIGKILL.
//!
//! `PR_SET_PDEATHSIG` reaches one child only, and follows the thread that spawned it. A watchdog process can be killed
//! along with us. A pipe has neither weakness. With `O_ASYNC`, one end signals its owner when the other end closes;
//! the owner can be a process group, and the signal can be SIGKILL (see `fcntl(2)`). We hold both ends, both armed, so
//! it does not matter which the kernel closes first. The child holds neither, and need not cooperate.
#![allow(unsafe_code)]

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// From the kernel's `asm-generic/fcntl.h`; the `libc` crate lacks it.
const F_SETSIG: libc::c_int = 10;

/// Dropping it kills what is left of the group.
pub struct ProcessGroupGuard {
    _ends: (PipeReader, PipeWriter),
}

impl ProcessGroupGuard {
    /// Makes `command` start as the leader of a new process group. Keep the result until that group is to end.
    pub fn attach(command: &mut Command) -> io::Result<Self> {
        let ends = io::pipe()?;
        let descriptors = [ends.0.as_raw_fd(), ends.1.as_raw_fd()];
        // The child arms the pipe itself, before its program runs, so there is no moment at which our death goes unseen.
        // SAFETY: between fork and exec the closure makes only system calls, which allocate nothing and take no lock.
        unsafe { command.process_group(0).pre_exec(move || descriptors.into_iter().try_for_each(arm)) };
        Ok(Self { _ends: ends })
    }
}

fn arm(end: RawFd) -> io::Result<()> {
    let own_group = -rustix::process::getpid().as_raw_pid();
    for (setting, value) in [(libc::F_SETOWN, own_group), (F_SETSIG, libc::SIGKILL), (libc::F_SETFL, libc::O_ASYNC)] {
        // SAFETY: each of these settings takes a plain integer, and touches no memory.
        if unsafe { libc::fcntl(end, setting, value) } == -1 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}
