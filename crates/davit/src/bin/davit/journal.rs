//! Priorities for log lines, when stderr is connected to systemd's journal (sd-daemon(3)).

use std::sync::LazyLock;

use tracing::Level;

/// `JOURNAL_STREAM` is inherited by children whose stderr goes elsewhere, so it must name this very stream.
static IS_STDERR: LazyLock<bool> = LazyLock::new(|| {
    let Ok(stream) = std::env::var("JOURNAL_STREAM") else { return false };
    rustix::fs::fstat(std::io::stderr()).is_ok_and(|stderr| stream == format!("{}:{}", stderr.st_dev, stderr.st_ino))
});

pub fn is_stderr() -> bool {
    *IS_STDERR
}

/// The prefix from which the journal reads a line's priority, and which it removes. Empty for any other stderr.
pub fn priority(level: Level) -> &'static str {
    if !is_stderr() {
        return "";
    }
    match level {
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}
