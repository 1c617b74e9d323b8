//! Starts the async runtime, on a host that may limit threads and open files.

use std::sync::mpsc;
use std::time::Duration;
use std::{io, panic, process, thread};

use davit_base::{Error, Result, task};
use tokio::runtime::Builder;

use crate::commands::Kind;
use crate::output::Output;

/// A short command's workers only move bytes between sockets and channels. Its heavy work has threads of its own.
const MAX_COMMAND_WORKERS: usize = 2;

/// How long cancelled work on other threads gets to remove its temporary files.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(10);

pub fn run<T>(kind: Kind, output: Output, work: impl Future<Output = Result<T>>) -> Result<T> {
    // Handing a small request from thread to thread takes about as long as the request itself, on a fast network.
    let mut builder = if kind == Kind::Query { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.enable_all();
    if kind == Kind::Work {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        builder.worker_threads(cores.min(MAX_COMMAND_WORKERS));
    }

    let (keep_parked, parked) = mpsc::channel::<()>();
    let runtime = exit_on_panic(output, || {
        let runtime = builder.build()?;
        // tokio panics when it gets no thread for blocking work, unless it has one already. Then it queues the work,
        // and `task::cancellable` reports the limit.
        runtime.spawn_blocking(move || parked.recv());
        Ok(runtime)
    });
    let runtime = runtime.map_err(explain)?;

    // Bound after the runtime, so that a panic drops it first. The runtime would otherwise wait for the parked thread.
    let parked_guard = keep_parked;
    let result = runtime.block_on(work);
    drop(parked_guard);
    runtime.shutdown_timeout(CLEANUP_TIMEOUT);
    result
}

/// A starting tokio panics if it gets no thread, or no descriptor for signals, and can then hang as it unwinds.
fn exit_on_panic<T>(output: Output, start: impl FnOnce() -> T) -> T {
    let default_hook = panic::take_hook();
    panic::set_hook(Box::new(move |_| {
        let error = explain(io::Error::last_os_error());
        output.fail(&error);
        process::exit(output.exit_status(&error).into());
    }));
    let started = start();
    panic::set_hook(default_hook);
    started
}

fn explain(cause: io::Error) -> Error {
    if cause.kind() == io::ErrorKind::WouldBlock {
        return task::no_thread(cause);
    }
    let error = Error::storage(format!("cannot start: {cause}"));
    error.hint("check the limits on open files and processes").with_source(cause)
}
