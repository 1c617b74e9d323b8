//! Results on stdout and errors on stderr, as text or as JSON. Nothing leaves here that could steer a terminal.

use std::fmt::Display;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IsTerminal, Read, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use davit_base::{Error, IoContext, Result, printable, printable_json};
use davit_oci::Location;
use davit_store::durable::{self, Staged};
use davit_store::files;
use serde::Serialize;
use serde_json::json;

use crate::style;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
    /// Set while stdout carries an archive, which a result would damage.
    stdout_is_taken: bool,
    /// The exit status of every failure but a cancellation, in place of its kind's.
    failure_status: Option<u8>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, stdout_is_taken: false, failure_status: None }
    }

    /// The output of a command whose usual exit statuses belong to another program.
    pub fn failing_with(self, status: u8) -> Self {
        Self { failure_status: Some(status), ..self }
    }

    pub fn exit_status(self, error: &Error) -> u8 {
        match self.failure_status {
            Some(status) if error.kind() != davit_base::ErrorKind::Cancelled => status,
            _ => error.kind().exit_status(),
        }
    }

    /// The output of a command that writes to `target`. It prints no result if the target is stdout.
    pub fn beside(self, target: &Location) -> Self {
        Self { stdout_is_taken: target.is_stdout(), ..self }
    }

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
        if self.stdout_is_taken {
            return Ok(());
        }
        crate::progress::clear();
        ignore_closed_stdout(write_safely(io::stdout().lock(), bytes))
    }

    /// Writes the file that a command was asked for, and then lets `report` print the result. For `-` the bytes go to
    /// stdout, and nothing else does.
    pub fn file_then(self, path: &Path, bytes: &[u8], report: impl FnOnce() -> Result<()>) -> Result<()> {
        match Destination::of(path)? {
            Destination::Stdout => return self.raw(bytes),
            Destination::Special(path) => {
                open_special(&path).and_then(|file| write_safely(file, bytes)).at("write", &path)?
            }
            Destination::File(path) => durable::write(&path, bytes)?,
        }
        report()
    }

    pub fn fail(self, error: &Error) -> ExitCode {
        let status = self.exit_status(error);
        let hint = error.hint_text().map(printable);
        let text = if self.json {
            let mut line =
                json!({"error": error.to_string(), "reason": error.reason(), "hint": hint, "exit_status": status});
            for (name, value) in error.fields() {
                line[name] = value.into();
            }
            line.to_string()
        } else if let Some(hint) = hint {
            format!("{} {error}\n{} {hint}", style::error(), style::hint())
        } else {
            format!("{} {error}", style::error())
        };
        let priority = crate::journal::priority(tracing::Level::ERROR);
        let text: String = text.lines().map(|line| format!("{priority}{line}\n")).collect();
        // If stderr is closed, only the exit status can report the error.
        let _ = io::stderr().write_all(text.as_bytes());
        ExitCode::from(status)
    }
}

/// What the path of an output flag stands for. A link stays a link, and a device or a pipe stays what it is.
pub enum Destination {
    Stdout,
    /// A device or a pipe.
    Special(PathBuf),
    /// A regular file, which is replaced in one step.
    File(PathBuf),
}

impl Destination {
    pub fn of(path: &Path) -> Result<Self> {
        if path == "-" || path == "/dev/stdout" {
            return Ok(Self::Stdout);
        }
        match path.metadata() {
            Ok(metadata) if !metadata.is_file() => Ok(Self::Special(path.to_owned())),
            _ => files::follow_links(path).map(Self::File),
        }
    }

    /// The folder from which a staged file can be renamed into place.
    pub fn staging_dir(&self) -> Option<&Path> {
        match self {
            Self::File(path) => Some(durable::parent(path)),
            Self::Stdout | Self::Special(_) => None,
        }
    }

    /// Delivers a staged file's content. It blocks.
    pub fn take(self, staged: Staged) -> Result<()> {
        match self {
            Self::File(path) => staged.commit(&path),
            Self::Special(path) => open_special(&path).and_then(|to| copy_safely(staged.file(), to)).at("write", &path),
            Self::Stdout => {
                crate::progress::clear();
                ignore_closed_stdout(copy_safely(staged.file(), io::stdout().lock()))
            }
        }
    }
}

/// Refuses to write a result over a file that the command reads, such as a private key.
pub fn check_not_an_input<'a>(output: &Path, inputs: impl IntoIterator<Item = &'a Path>) -> Result<()> {
    let identity = |path: &Path| path.metadata().ok().filter(Metadata::is_file).map(|file| (file.dev(), file.ino()));
    let written = identity(output);
    if written.is_some() && inputs.into_iter().any(|input| identity(input) == written) {
        return Err(Error::usage(format!("{} is also an input", output.display())).hint("name another file to write"));
    }
    Ok(())
}

fn open_special(path: &Path) -> io::Result<File> {
    davit_base::pipe::open_with(path, |path| File::create(path))
}

fn ignore_closed_stdout(result: io::Result<()>) -> Result<()> {
    match result {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(Error::io("write to", "stdout".as_ref(), cause)),
        _ => Ok(()),
    }
}

/// Copies a whole file. A terminal takes only a short text.
fn copy_safely(mut from: &File, mut to: impl Write + IsTerminal) -> io::Result<()> {
    const MAX_TERMINAL_BYTES: u64 = 1 << 20;
    from.rewind()?;
    if !to.is_terminal() {
        io::copy(&mut from, &mut to)?;
        return to.flush();
    }
    let mut text = String::new();
    if from.metadata()?.len() > MAX_TERMINAL_BYTES || from.read_to_string(&mut text).is_err() {
        return Err(Error::usage("the content is not a short text, and the output is a terminal")
            .hint("name a file with -o")
            .into());
    }
    write_safely(to, text.as_bytes())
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
