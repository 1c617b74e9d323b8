//! The program that runs as process 1.
//!
//! It stays in the initramfs for its whole life, with the image's overlay mounted at `/root`. Only the workload enters
//! the overlay, in a mount namespace of its own. So the image needs no file of davit's, and once the workload's
//! processes are gone, nothing keeps the scratch disk from being unmounted.

mod accounts;
mod channel;
mod error;
mod exec;
mod files;
mod network;
mod rootfs;
pub mod runtime;
mod stdio;
mod supervise;
mod sys;
mod system;
mod verity;

use alloc::format;
use alloc::string::String;

use self::channel::Channel;
use self::error::{Context, Failure, Result};
use self::stdio::Relay;
use self::supervise::Signals;
use crate::protocol::Kind;
use crate::{FROM_VIRTIO_SERIAL, FROM_VSOCK, Outcome, SECTOR_BYTES, WORKLOAD_ARGUMENT, Workload};

/// Runs the workload, and ends the VM.
pub extern "C" fn main() -> ! {
    if sys::getpid() != 1 {
        log("this program is the first process of a guest, and does nothing elsewhere");
        sys::exit(Outcome::INIT_FAILED);
    }
    if let Err(failure) = boot() {
        log(&failure.message);
    }
    // Firecracker exits when its guest reboots, and so does QEMU with -no-reboot.
    sys::reboot()
}

/// Writes a line to the console.
fn log(message: &str) {
    sys::write_to_console(format!("init: {message}\n").as_bytes());
}

fn boot() -> Result<()> {
    let signals = Signals::listen()?;
    system::mount_kernel_file_systems()?;
    system::load_modules()?;

    match workload_source()?.as_str() {
        FROM_VIRTIO_SERIAL => serve_host(Channel::over_virtio_serial()?, &signals),
        FROM_VSOCK => serve_host(Channel::over_vsock()?, &signals),
        drive => run_on_console(drive, &signals),
    }
}

fn workload_source() -> Result<String> {
    let arguments = files::read_text("/proc/cmdline")?;
    let value = arguments.split_whitespace().find_map(|word| word.strip_prefix(WORKLOAD_ARGUMENT)?.strip_prefix('='));
    value.map(String::from).ok_or_else(|| Failure::new(format!("the kernel's command line has no {WORKLOAD_ARGUMENT}")))
}

fn decode_workload(bytes: &[u8]) -> Result<Workload> {
    Workload::decode(bytes).ok_or_else(|| Failure::new("the workload's description is damaged, or from another davit"))
}

/// For `davit run`, which sends the workload and takes its input, output and outcome.
fn serve_host(mut channel: Channel, signals: &Signals) -> Result<()> {
    channel.send(Kind::Hello, &[]);
    let workload = decode_workload(&channel.receive_workload()?)?;

    let mut relay = Relay::new(channel);
    let outcome = run(&workload, signals, Some(&mut relay));
    relay.finish(&outcome)
}

/// For a control plane, which supplies a drive with the workload, and reads the outcome from another.
fn run_on_console(drive: &str, signals: &Signals) -> Result<()> {
    files::require_virtio_driver("virtio_blk")?;
    files::wait_for(drive)?;
    let workload = decode_workload(&files::read(drive)?)?;

    // Clear the outcome of an earlier boot first.
    write_status(&workload, "")?;
    let outcome = run(&workload, signals, None);
    match &outcome.failure {
        Some(failure) => log(failure),
        None => log(&format!("the workload exited with status {}", outcome.status)),
    }
    write_status(&workload, &outcome.encode())
}

fn write_status(workload: &Workload, text: &str) -> Result<()> {
    let Some(device) = &workload.status_device else { return Ok(()) };
    let mut sector = text.as_bytes().to_vec();
    sector.resize(SECTOR_BYTES, 0);

    files::wait_for(device)?;
    let drive = sys::open(device, sys::O_WRONLY | sys::O_SYNC).context("open", device)?;
    drive.write_all(&sector).context("write", device)
}

/// Mounts the disks, runs the workload to its end, and unmounts them, whatever fails on the way.
fn run(workload: &Workload, signals: &Signals, relay: Option<&mut Relay>) -> Outcome {
    let status = start_and_wait(workload, signals, relay);
    supervise::kill_all_processes();
    let unmounted = rootfs::unmount();

    match status.and_then(|status| unmounted.map(|()| status)) {
        Ok(status) => Outcome { status, failure: None },
        Err(failure) => failure.into(),
    }
}

fn start_and_wait(workload: &Workload, signals: &Signals, mut relay: Option<&mut Relay>) -> Result<u8> {
    rootfs::mount(workload)?;
    network::configure(workload)?;

    let stdio = match &mut relay {
        Some(relay) => relay.connect(workload.terminal)?,
        None => stdio::console()?,
    };
    stdio.share_output().context("set up", "the standard streams")?;
    let pid = exec::spawn(workload, stdio)?;
    if let Some(relay) = &mut relay {
        relay.report_start();
    }
    supervise::wait_for_exit(pid, workload, signals, relay)
}
