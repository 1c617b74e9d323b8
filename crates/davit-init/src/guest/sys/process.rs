//! Processes, signals, time and the machine.

use alloc::string::String;
use alloc::vec::Vec;

use super::arch;
use super::call::{CText, Errno, Result, call, input, output};
use super::fd::{Fd, O_CLOEXEC, O_NONBLOCK};

pub const SIGINT: u8 = 2;
pub const SIGKILL: u8 = 9;
pub const SIGPIPE: u8 = 13;
pub const SIGTERM: u8 = 15;
pub const SIGCHLD: u8 = 17;
pub const SIGPWR: u8 = 30;

pub const RLIMIT_NPROC: usize = 6;
pub const RLIMIT_NOFILE: usize = 7;

pub const WNOHANG: usize = 1;

pub fn getpid() -> i32 {
    unsafe { call(arch::GETPID, []) }.unwrap_or_default() as i32
}

/// Returns the child's id in the parent, and `None` in the child. The init has one thread, so the child may do anything.
pub fn fork() -> Result<Option<i32>> {
    let pid = unsafe { call(arch::CLONE, [SIGCHLD.into()]) }?;
    Ok((pid != 0).then_some(pid as i32))
}

/// Returns only if it fails.
pub fn execve(path: &str, arguments: &[String], env: &[String]) -> Errno {
    let texts = |list: &[String]| -> Vec<CText> { list.iter().map(|text| CText::new(text)).collect() };
    let addresses = |list: &[CText]| -> Vec<usize> { list.iter().map(CText::address).chain([0]).collect() };

    let path = CText::new(path);
    let arguments = texts(arguments);
    let env = texts(env);
    let argv = addresses(&arguments);
    let envp = addresses(&env);
    let result = unsafe { call(arch::EXECVE, [path.address(), input(argv.as_slice()), input(envp.as_slice())]) };
    result.err().unwrap_or(Errno::INVAL)
}

pub fn exit(status: u8) -> ! {
    loop {
        let _ = unsafe { call(arch::EXIT_GROUP, [status.into()]) };
    }
}

pub struct ExitedChild {
    pub pid: i32,
    /// As a shell reports it: 128 plus the signal, for a process that a signal killed.
    pub status: u8,
}

/// Fails if there is no child left. With [`WNOHANG`], returns `None` if none has ended.
pub fn reap_child(flags: usize) -> Result<Option<ExitedChild>> {
    const ANY_CHILD: usize = -1_isize as usize;
    const WALL: usize = 0x4000_0000;

    let mut wait_status = 0_u32;
    let pid = unsafe { call(arch::WAIT4, [ANY_CHILD, output(&mut wait_status), flags | WALL]) }?;
    let signal = (wait_status & 0x7f) as u8;
    let status = if signal == 0 { (wait_status >> 8) as u8 } else { 128 + signal };
    Ok((pid != 0).then_some(ExitedChild { pid: pid as i32, status }))
}

pub fn kill(pid: i32, signal: u8) -> Result<()> {
    unsafe { call(arch::KILL, [pid as usize, signal.into()]) }.map(drop)
}

pub fn setsid() -> Result<()> {
    unsafe { call(arch::SETSID, []) }.map(drop)
}

pub fn set_identity(uid: u32, gid: u32, groups: &[u32]) -> Result<()> {
    unsafe { call(arch::SETGROUPS, [groups.len(), input(groups)]) }?;
    unsafe { call(arch::SETGID, [gid as usize]) }?;
    unsafe { call(arch::SETUID, [uid as usize]) }.map(drop)
}

pub fn set_limit(resource: usize, soft: u64, hard: u64) -> Result<()> {
    const THIS_PROCESS: usize = 0;
    let limits = [soft, hard];
    unsafe { call(arch::PRLIMIT64, [THIS_PROCESS, resource, input(&limits)]) }.map(drop)
}

/// In `mask`, bit 0 stands for signal 1.
pub fn set_blocked_signals(mask: u64) -> Result<()> {
    const SIG_SETMASK: usize = 2;
    unsafe { call(arch::RT_SIGPROCMASK, [SIG_SETMASK, input(&mask), 0, size_of::<u64>()]) }.map(drop)
}

pub fn signalfd(mask: u64) -> Result<Fd> {
    const NEW_DESCRIPTOR: usize = -1_isize as usize;
    unsafe { call(arch::SIGNALFD4, [NEW_DESCRIPTOR, input(&mask), size_of::<u64>(), O_NONBLOCK | O_CLOEXEC]) }.map(Fd)
}

/// The next pending signal of a [`signalfd`].
pub fn read_signal(signals: &Fd) -> Option<u8> {
    // `struct signalfd_siginfo` begins with the signal's number.
    let mut info = [0; 128];
    signals.read(&mut info).ok()?;
    Some(u32::from_ne_bytes(*info.first_chunk()?) as u8)
}

/// Milliseconds since the boot.
pub fn now_ms() -> u64 {
    const CLOCK_MONOTONIC: usize = 1;
    let mut timespec = [0_u64; 2];
    let _ = unsafe { call(arch::CLOCK_GETTIME, [CLOCK_MONOTONIC, output(&mut timespec)]) };
    let [seconds, nanoseconds] = timespec;
    seconds * 1000 + nanoseconds / 1_000_000
}

pub fn sethostname(name: &str) -> Result<()> {
    unsafe { call(arch::SETHOSTNAME, [input(name), name.len()]) }.map(drop)
}

pub fn finit_module(module: &Fd) -> Result<()> {
    unsafe { call(arch::FINIT_MODULE, [module.0, input(c"")]) }.map(drop)
}

fn reboot_command(command: usize) -> Result<()> {
    const MAGIC_1: usize = 0xfee1_dead;
    const MAGIC_2: usize = 0x2812_1969;
    unsafe { call(arch::REBOOT, [MAGIC_1, MAGIC_2, command]) }.map(drop)
}

/// The kernel then sends SIGINT to process 1 when the keys are pressed.
pub fn send_ctrl_alt_del_to_init() -> Result<()> {
    const LINUX_REBOOT_CMD_CAD_OFF: usize = 0;
    reboot_command(LINUX_REBOOT_CMD_CAD_OFF)
}

pub fn reboot() -> ! {
    const LINUX_REBOOT_CMD_RESTART: usize = 0x0123_4567;
    let _ = reboot_command(LINUX_REBOOT_CMD_RESTART);
    exit(crate::Outcome::INIT_FAILED)
}
