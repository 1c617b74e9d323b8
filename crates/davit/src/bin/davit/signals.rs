//! The signals that stop a command.

use davit_base::{Error, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Returns a future that completes at Ctrl-C or SIGTERM. From this call on, neither ends the process by itself.
pub fn stop_signal() -> Result<impl Future<Output = ()> + Send + 'static> {
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

fn listen(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|cause| Error::storage(format!("cannot listen for signals: {cause}")).with_source(cause))
}
