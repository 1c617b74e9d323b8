//! The init's loop while the workload runs: it reaps orphans, relays, and turns a stop into signals.

use super::error::{Context, Result};
use super::stdio::{Relay, Request};
use super::sys::{self, Fd, PollFd, SIGCHLD, SIGINT, SIGKILL, SIGPIPE, SIGPWR, SIGTERM};
use crate::Workload;

/// Ctrl-Alt-Del arrives as SIGINT, and the other two come from inside the guest.
const STOP_SIGNALS: [u8; 3] = [SIGINT, SIGTERM, SIGPWR];

pub struct Signals(Fd);

impl Signals {
    /// From this call on, Ctrl-Alt-Del is a request to stop, where the kernel would reset the machine.
    pub fn listen() -> Result<Self> {
        let handled = STOP_SIGNALS.into_iter().chain([SIGCHLD, SIGPIPE]);
        let mask = handled.fold(0, |mask, signal| mask | 1 << (signal - 1));
        sys::set_blocked_signals(mask).context("block", "signals")?;
        sys::send_ctrl_alt_del_to_init().context("take over", "Ctrl-Alt-Del")?;
        Ok(Self(sys::signalfd(mask).context("listen for", "signals")?))
    }

    /// Takes all pending signals, and returns whether one asks for a stop.
    fn take(&self) -> bool {
        let mut wants_stop = false;
        while let Some(signal) = sys::read_signal(&self.0) {
            wants_stop |= STOP_SIGNALS.contains(&signal);
        }
        wants_stop
    }
}

enum Phase {
    Running,
    Stopping { kill_at_ms: u64 },
    Killed,
}

/// Returns the exit status of the process `pid`.
pub fn wait_for_exit(pid: i32, workload: &Workload, signals: &Signals, mut relay: Option<&mut Relay>) -> Result<u8> {
    let mut phase = Phase::Running;
    loop {
        let mut request = signals.take().then_some(Request::Stop);
        while let Ok(Some(child)) = sys::reap_child(sys::WNOHANG) {
            if child.pid == pid {
                return Ok(child.status);
            }
        }

        let mut interests = [PollFd::new(None, 0); 5];
        interests[0] = PollFd::new(Some(&signals.0), sys::POLLIN);
        if let Some(relay) = &mut relay {
            request = request.max(relay.step()?);
            interests[1..].copy_from_slice(&relay.interests());
        }

        let now_ms = sys::now_ms();
        let is_overdue = matches!(phase, Phase::Stopping { kill_at_ms } if now_ms >= kill_at_ms);
        if is_overdue || request == Some(Request::Kill) {
            let _ = sys::kill(pid, SIGKILL);
            phase = Phase::Killed;
        } else if request == Some(Request::Stop) && matches!(phase, Phase::Running) {
            let _ = sys::kill(pid, workload.stop_signal);
            phase = Phase::Stopping { kill_at_ms: now_ms.saturating_add(workload.stop_timeout_ms) };
        }

        let timeout_ms = match phase {
            Phase::Stopping { kill_at_ms } => Some(kill_at_ms - now_ms),
            Phase::Running | Phase::Killed => None,
        };
        sys::poll(&mut interests, timeout_ms).context("wait for", "the workload")?;
    }
}

/// Ends what the workload left running, as the end of a container does.
pub fn kill_all_processes() {
    /// `kill(2)` takes this for every process but the caller.
    const EVERY_PROCESS: i32 = -1;

    let _ = sys::kill(EVERY_PROCESS, SIGKILL);
    while sys::reap_child(0).is_ok() {}
}
