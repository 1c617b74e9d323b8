//! The access log: one line of JSON for each request.

use std::fs::File;
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use davit_base::{IoContext, Result, printable_json};
use jiff::Timestamp;
use serde::Serialize;

use crate::reload::Current;

/// The path that stands for stdout.
pub const STDOUT: &str = "-";

/// It names users and addresses, so other users of the machine cannot read it.
const MODE: u32 = 0o640;

#[derive(Serialize)]
pub struct Record<'a> {
    pub time: Timestamp,
    pub client: IpAddr,
    pub user: Option<&'a str>,
    pub method: &'a str,
    /// Without the query, where a careless client could put a secret.
    pub path: &'a str,
    pub status: u16,
    /// The length of the response's body.
    pub bytes: u64,
    /// Until the response starts.
    pub duration_ms: f64,
    pub user_agent: Option<&'a str>,
}

pub struct AccessLog {
    path: PathBuf,
    /// `None` is stdout.
    file: Current<Option<File>>,
    /// The last write failed, and that was reported.
    failing: AtomicBool,
}

fn open(path: &Path) -> Result<Option<File>> {
    if path == Path::new(STDOUT) {
        return Ok(None);
    }
    File::options().append(true).create(true).mode(MODE).open(path).at("open the access log", path).map(Some)
}

impl AccessLog {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), file: Current::new(open(path)?), failing: AtomicBool::new(false) })
    }

    /// Opens the path again, after the file was rotated.
    pub fn reopen(&self) -> Result<()> {
        self.file.set(open(&self.path)?);
        Ok(())
    }

    /// A log that cannot be written fails no request.
    pub fn write(&self, record: &Record<'_>) {
        let Ok(json) = serde_json::to_string(record) else { return };
        let line = format!("{}\n", printable_json(&json));
        // One appending write, so that the lines of threads and of replicas do not mix.
        let written = match (*self.file.get()).as_ref() {
            Some(mut file) => file.write_all(line.as_bytes()),
            None => std::io::stdout().lock().write_all(line.as_bytes()),
        };

        let was_failing = self.failing.swap(written.is_err(), Ordering::Relaxed);
        if !was_failing && let Err(error) = written.at("write the access log", &self.path) {
            tracing::warn!("{error}");
        }
    }
}
