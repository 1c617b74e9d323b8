//! Fault injection for crash tests. Release builds contain none of it.
//!
//! Every durable step calls [`step`] first. `DAVIT_FAULT=ACTION@N[:TEXT]` makes the Nth step (from 1) whose
//! description contains `TEXT` fail: `kill` ends the process at once, `enospc` and `eio` return that error.
//! A test counts N upwards until a run no longer prints [`FIRED`] on stderr.

use std::{io, path::Path};

/// Starts the line that an injected fault prints on stderr.
pub const FIRED: &str = "injected fault";

#[cfg(not(debug_assertions))]
#[inline]
pub fn step(_action: &str, _path: &Path) -> io::Result<()> {
    Ok(())
}

#[cfg(debug_assertions)]
pub fn step(action: &str, path: &Path) -> io::Result<()> {
    match &*plan::PLAN {
        Some(plan) => plan.apply(&format!("{action} {}", path.display())),
        None => Ok(()),
    }
}

#[cfg(debug_assertions)]
mod plan {
    use std::io;
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    use rustix::io::Errno;
    use rustix::process::{Signal, getpid, kill_process};

    pub static PLAN: LazyLock<Option<Plan>> = LazyLock::new(|| Plan::parse(&std::env::var("DAVIT_FAULT").ok()?));

    pub struct Plan {
        fault: String,
        nth: u64,
        /// Only steps whose description contains this count.
        filter: String,
        steps_seen: AtomicU64,
    }

    impl Plan {
        fn parse(text: &str) -> Option<Self> {
            let (fault, rest) = text.split_once('@')?;
            let (nth, filter) = rest.split_once(':').unwrap_or((rest, ""));
            let nth = nth.parse().ok()?;
            Some(Self { fault: fault.to_owned(), nth, filter: filter.to_owned(), steps_seen: AtomicU64::new(0) })
        }

        pub fn apply(&self, description: &str) -> io::Result<()> {
            if !description.contains(&self.filter) {
                return Ok(());
            }
            let number = self.steps_seen.fetch_add(1, Ordering::Relaxed) + 1;
            if number != self.nth {
                return Ok(());
            }

            eprintln!("{}: {} at {description}", super::FIRED, self.fault);
            match self.fault.as_str() {
                "enospc" => Err(Errno::NOSPC.into()),
                "eio" => Err(Errno::IO.into()),
                _ => {
                    kill_process(getpid(), Signal::KILL)?;
                    std::process::abort()
                }
            }
        }
    }
}
