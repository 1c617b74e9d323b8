//! Results on stdout and errors on stderr, as text or as JSON. Nothing leaves here that could steer a terminal.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use davit_base::{Error, IoContext, Result, printable, printable_json};
use davit_store::durable;
use serde::Serialize;
use serde_json::json;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints a command's result: `value` on one line with `--json`, else `lines`, each made safe for a terminal.
    pub fn result(self, value: &impl Serialize, lines: impl IntoIterator<Item: Display>) -> Result<()> {
        if !self.json {
            let text: String = lines.into_iter().map(|line| format!("{}\n", printable(&line.to_string()))).collect();
            return self.raw(text.as_bytes());
        }
        self.json_only(value)
    }

    /// Prints `value` with `--json`, and nothing without it.
    pub fn json_only(self, value: &impl Serialize) -> Result<()> {
        if !self.json {
            return Ok(());
        }
        let line = serde_json::to_string(value).map_err(|cause| Error::usage(format!("cannot print JSON: {cause}")))?;
        self.raw(format!("{}\n", printable_json(&line)).as_bytes())
    }

    /// Prints bytes as they are, except to a terminal. A reader that went away, such as `head`, is no error.
    pub fn raw(self, bytes: &[u8]) -> Result<()> {
        crate::progress::clear();
        match write_safely(io::stdout().lock(), bytes) {
            Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(Error::io("write to", "stdout".as_ref(), cause)),
            _ => Ok(()),
        }
    }

    /// Writes the file that a command was asked for, and then lets `report` print the result. For `-` the bytes go to
    /// stdout, and nothing else does.
    pub fn file_then(self, path: &Path, bytes: &[u8], report: impl FnOnce() -> Result<()>) -> Result<()> {
        if path == "-" || path == "/dev/stdout" {
            return self.raw(bytes);
        }
        // A link stays a link, and a device or a pipe stays what it is.
        match path.metadata() {
            Ok(found) if !found.is_file() => {
                File::create(path).and_then(|file| write_safely(file, bytes)).at("write", path)?
            }
            _ => durable::write(&follow_links(path)?, bytes)?,
        }
        report()
    }

    pub fn fail(self, error: &Error) -> ExitCode {
        let status = error.kind().exit_status();
        let hint = error.hint_text().map(printable);
        let text = if self.json {
            json!({"error": error.to_string(), "reason": error.reason(), "hint": hint, "exit_status": status})
                .to_string()
        } else if let Some(hint) = hint {
            format!("error: {error}\nhint: {hint}")
        } else {
            format!("error: {error}")
        };
        // If stderr is closed, only the exit status can report the error.
        let _ = writeln!(io::stderr(), "{text}");
        ExitCode::from(status)
    }
}

/// Where the links at the end of `path` lead, whether or not a file is there yet.
fn follow_links(path: &Path) -> Result<PathBuf> {
    /// Linux has the same limit.
    const MAX_LINK_DEPTH: usize = 40;
    let mut end = path.to_owned();
    for _ in 0..=MAX_LINK_DEPTH {
        let Ok(target) = end.read_link() else { return Ok(end) };
        end = durable::parent(&end).join(target);
    }
    Err(Error::storage(format!("cannot write {}: too many symbolic links", path.display())))
}

/// A terminal gets text, with no control character but line ends and tabs. Anything else gets every byte.
fn write_safely(mut to: impl Write + IsTerminal, bytes: &[u8]) -> io::Result<()> {
    if !to.is_terminal() {
        return to.write_all(bytes).and_then(|()| to.flush());
    }
    let line = |line: &str| line.split('\t').map(printable).collect::<Vec<_>>().join("\t") + "\n";
    let text: String = String::from_utf8_lossy(bytes).lines().map(line).collect();
    to.write_all(text.as_bytes()).and_then(|()| to.flush())
}

/// Lines of a table, with each column as wide as its widest cell. The first row is the heading.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows = rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned()));
    let rows: Vec<[String; N]> = std::iter::once(heading.map(String::from)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
    let line =
        |row: &[String; N]| row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned()).collect()
}
