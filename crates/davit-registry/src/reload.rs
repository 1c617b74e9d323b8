//! A value read from files that an operator replaces while the server runs: users, and the TLS certificate.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use davit_base::Result;

/// How often the files are checked for changes. A removed user is locked out within this time.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// What shows that a file has changed.
#[derive(PartialEq, Eq)]
struct FileVersion {
    modified: SystemTime,
    size: u64,
}

pub struct Reloading<T> {
    paths: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<T> + Send + Sync>,
    state: Mutex<State<T>>,
}

struct State<T> {
    value: Arc<T>,
    /// One for each path; `None` for a file that cannot be inspected.
    versions: Vec<Option<FileVersion>>,
    checked: Instant,
}

fn versions(paths: &[PathBuf]) -> Vec<Option<FileVersion>> {
    let version = |path| {
        let metadata = std::fs::metadata(path).ok()?;
        Some(FileVersion { modified: metadata.modified().ok()?, size: metadata.len() })
    };
    paths.iter().map(version).collect()
}

impl<T> Reloading<T> {
    pub fn new(paths: Vec<PathBuf>, load: impl Fn() -> Result<T> + Send + Sync + 'static) -> Result<Self> {
        let versions = versions(&paths);
        let state = State { value: Arc::new(load()?), versions, checked: Instant::now() };
        Ok(Self { paths, load: Box::new(load), state: Mutex::new(state) })
    }

    /// The newest value that could be read. A file with a mistake is reported once, and changes nothing.
    pub fn get(&self) -> Arc<T> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if state.checked.elapsed() >= CHECK_INTERVAL {
            state.checked = Instant::now();
            let current = versions(&self.paths);
            if current != state.versions {
                state.versions = current;
                match (self.load)() {
                    Ok(value) => state.value = Arc::new(value),
                    Err(error) => tracing::warn!("{error}; the earlier content stays in use"),
                }
            }
        }
        Arc::clone(&state.value)
    }
}
