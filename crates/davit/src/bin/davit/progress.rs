//! Progress bars on stderr, when that is a terminal.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::Duration;

use davit_base::progress::{Event, Progress};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

static SCREEN: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);
/// The bars by transfer id. The line that names the stage has the empty id.
static BARS: LazyLock<Mutex<HashMap<String, ProgressBar>>> = LazyLock::new(Mutex::default);

pub fn listener(wanted: bool) -> Progress {
    if wanted && io::stderr().is_terminal() { Progress::new(draw) } else { Progress::default() }
}

fn add(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    SCREEN.add(ProgressBar::no_length().with_style(style.progress_chars("=> ")))
}

/// The most detailed line that fits. The `wide_` part takes whatever room is left.
fn transfer_template(columns: u16, has_total: bool) -> &'static str {
    match (columns, has_total) {
        (76.., true) => "  {msg:19} [{wide_bar}] {bytes:>11}/{total_bytes:11} {bytes_per_sec:13}",
        (56.., true) => "  {msg:19} [{wide_bar}] {bytes:>11}/{total_bytes:11}",
        (_, true) => "{percent:>3}% {wide_msg}",
        (_, false) => "{bytes:>11} {wide_msg}",
    }
}

fn terminal_width() -> u16 {
    let columns = rustix::termios::tcgetwinsize(io::stderr()).map_or(0, |size| size.ws_col);
    if columns == 0 { 80 } else { columns }
}

fn draw(event: Event<'_>) {
    let mut bars = BARS.lock().unwrap_or_else(PoisonError::into_inner);
    match event {
        Event::Stage(stage) => {
            let line = bars.entry(String::new()).or_insert_with(|| add("{spinner} {wide_msg}"));
            line.set_message(stage.to_string());
            line.enable_steady_tick(Duration::from_millis(120));
        }
        Event::Transfer { id, done, total, .. } if total == Some(done) => {
            if let Some(bar) = bars.remove(id) {
                bar.finish_and_clear();
            }
        }
        Event::Transfer { id, done, total, .. } => {
            let bar = bars.entry(id.to_owned()).or_insert_with(|| {
                add(transfer_template(terminal_width(), total.is_some())).with_message(format!("{id:.19}"))
            });
            bar.set_length(total.unwrap_or(done));
            bar.set_position(done);
        }
    }
}

pub fn clear() {
    for (_, bar) in BARS.lock().unwrap_or_else(PoisonError::into_inner).drain() {
        bar.finish_and_clear();
    }
}

/// Writes to stderr above the bars.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        SCREEN.suspend(|| io::stderr().write_all(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
