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

fn draw(event: Event<'_>) {
    let mut bars = BARS.lock().unwrap_or_else(PoisonError::into_inner);
    match event {
        Event::Stage(stage) => {
            let line = bars.entry(String::new()).or_insert_with(|| add("{spinner} {msg}"));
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
                add("  {msg:19} [{bar:30}] {bytes}/{total_bytes} {bytes_per_sec}").with_message(format!("{id:.19}"))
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
