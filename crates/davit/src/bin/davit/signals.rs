//! The signals that stop a command, or make a service reload.

use std::io;
use std::sync::Arc;

use davit_base::{Error, Result, pipe};
use futures_util::{Stream, stream};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Returns a future that completes at Ctrl-C or SIGTERM. From this call on, neither ends the process by itself.
pub fn stop_signal() -> Result<impl Future<Output = ()> + Send + 'static> {
    let mut interrupt = listen_for_stop(SignalKind::interrupt())?;
    let mut terminate = listen_for_stop(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Like [`stop_signal`], and also completes at SIGHUP, as when the terminal closes. Under `nohup` it does not.
pub fn stop_or_hangup_signal() -> Result<impl Future<Output = ()> + Send + 'static> {
    let stop = stop_signal()?;
    let hangup = if is_ignored(SignalKind::hangup()) { None } else { Some(listen_for_stop(SignalKind::hangup())?) };
    Ok(async move {
        let Some(mut hangup) = hangup else { return stop.await };
        tokio::select! {
            () = stop => {}
            _ = hangup.recv() => {}
        }
    })
}

/// Gives an item at each SIGHUP. From this call on, that signal does not end the process.
pub fn hangups() -> Result<impl Stream<Item = ()> + Send + 'static> {
    let mut hangup = listen(SignalKind::hangup())?;
    Ok(stream::poll_fn(move |context| hangup.poll_recv(context)))
}

/// Makes a write past `ulimit -f` fail as any other write can, where it would end the process. Unlike ignoring the
/// signal, this is not passed on to the programs that davit starts.
pub fn survive_file_size_limit() {
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default());
}

/// Whether the process that started davit set the signal to be ignored.
fn is_ignored(kind: SignalKind) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask & (1 << (kind.as_raw_value() - 1)) != 0)
}

fn listen_for_stop(kind: SignalKind) -> Result<Signal> {
    let signal = listen(kind)?;
    signal_hook::flag::register(kind.as_raw_value(), pipe::stop_flag()).map_err(cannot_listen)?;
    Ok(signal)
}

fn listen(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(cannot_listen)
}

fn cannot_listen(cause: io::Error) -> Error {
    Error::storage(format!("cannot listen for signals: {cause}")).with_source(cause)
}
