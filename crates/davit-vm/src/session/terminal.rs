//! The user's terminal, while a workload has one too.

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;

use davit_init::WindowSize;
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

/// For a workload that gets a terminal where davit has none.
const DEFAULT_SIZE: WindowSize = WindowSize { rows: 24, columns: 80 };

/// Whether davit may read this terminal and change its settings without being stopped.
pub(super) fn is_in_foreground(terminal: impl AsFd) -> bool {
    // Job control applies only to the controlling terminal, and for any other this call fails.
    termios::tcgetpgrp(terminal).map_or(true, |foreground| foreground == rustix::process::getpgrp())
}

/// Dropping it restores the terminal's settings.
pub struct Terminal {
    /// Whether Ctrl-C is a key like any other, and not a request to stop the guest.
    passes_ctrl_c: bool,
    original: Option<Termios>,
}

impl Terminal {
    /// The workload gets a terminal if it was `requested`, or if all three of davit's streams are one.
    pub fn for_workload(requested: bool) -> Option<Self> {
        let is_interactive = io::stdin().is_terminal()
            && io::stdout().is_terminal()
            && io::stderr().is_terminal()
            && is_in_foreground(io::stdin());
        (requested || is_interactive).then_some(Self { passes_ctrl_c: requested, original: None })
    }

    pub fn size() -> WindowSize {
        match termios::tcgetwinsize(io::stdout()).or_else(|_| termios::tcgetwinsize(io::stdin())) {
            Ok(size) if size.ws_row > 0 && size.ws_col > 0 => WindowSize { rows: size.ws_row, columns: size.ws_col },
            _ => DEFAULT_SIZE,
        }
    }

    /// Leaves echoing and line editing to the guest's terminal. Does nothing if stdin is not a terminal.
    pub(super) fn make_raw(&mut self) {
        let Ok(original) = termios::tcgetattr(io::stdin()) else { return };
        if self.original.is_some() || !is_in_foreground(io::stdin()) {
            return;
        }

        let mut raw = original.clone();
        raw.make_raw();
        if !self.passes_ctrl_c {
            // The value 0 turns a key off, so Ctrl-C is the only one that signals davit.
            raw.local_modes |= LocalModes::ISIG;
            raw.special_codes[SpecialCodeIndex::VQUIT] = 0;
            raw.special_codes[SpecialCodeIndex::VSUSP] = 0;
        }
        if termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw).is_ok() {
            self.original = Some(original);
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if let Some(original) = &self.original {
            let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, original);
        }
    }
}
