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
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    static SEEN: AtomicU64 = AtomicU64::new(0);
    static PLAN: LazyLock<Option<(String, u64, String)>> = LazyLock::new(|| {
        let plan = std::env::var("DAVIT_FAULT").ok()?;
        let (fault, rest) = plan.split_once('@')?;
        let (nth, text) = rest.split_once(':').unwrap_or((rest, ""));
        Some((fault.to_owned(), nth.parse().ok()?, text.to_owned()))
    });

    let Some((fault, nth, text)) = &*PLAN else { return Ok(()) };
    let description = format!("{action} {}", path.display());
    if !description.contains(text) || SEEN.fetch_add(1, Ordering::Relaxed) + 1 != *nth {
        return Ok(());
    }
    eprintln!("{FIRED}: {fault} at {description}");
    match fault.as_str() {
        "enospc" => Err(rustix::io::Errno::NOSPC.into()),
        "eio" => Err(rustix::io::Errno::IO.into()),
        _ => {
            rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL)?;
            std::process::abort()
        }
    }
}
