//! Results on stdout and errors on stderr, as text or as JSON.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use davit_base::{Error, IoContext, Result, printable};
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
        let text = match self.json {
            true => {
                serde_json::to_string(value).map_err(|cause| Error::usage(format!("cannot print JSON: {cause}")))?
                    + "\n"
            }
            false => lines.into_iter().map(|line| format!("{}\n", printable(&line.to_string()))).collect(),
        };
        self.raw(text.as_bytes())
    }

    /// Prints bytes as they are. A reader that went away, such as `head`, is no error.
    pub fn raw(self, bytes: &[u8]) -> Result<()> {
        crate::progress::clear();
        let mut stdout = std::io::stdout().lock();
        match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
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
            Ok(found) if !found.is_file() => std::fs::write(path, bytes).at("write", path)?,
            _ => durable::write(&path.canonicalize().unwrap_or_else(|_| path.to_owned()), bytes)?,
        }
        report()
    }

    pub fn fail(self, error: &Error) -> ExitCode {
        let status = error.kind().exit_status();
        let hint = error.hint_text().map(printable);
        let text = match self.json {
            true => json!({"error": error.to_string(), "reason": error.reason(), "hint": hint, "exit_status": status})
                .to_string(),
            false => format!("error: {error}{}", hint.map(|hint| format!("\nhint: {hint}")).unwrap_or_default()),
        };
        // With stderr gone too, the exit status is all that is left to say it with.
        let _ = writeln!(std::io::stderr(), "{text}");
        ExitCode::from(status)
    }
}

/// Lines of a table, with each column as wide as its widest cell. The first row is the heading.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<[String; N]> = std::iter::once(heading.map(String::from)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
    let line =
        |row: &[String; N]| row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned()).collect()
}
