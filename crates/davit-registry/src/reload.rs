//! Values that an operator replaces while the server runs, such as users, rules and the TLS certificate.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant, SystemTime};

use davit_base::Result;

/// How often the files are checked for changes. A removed user is locked out within this time.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A value that can be replaced. Whoever got the old one keeps it.
pub struct Current<T>(RwLock<Arc<T>>);

impl<T> Current<T> {
    pub fn new(value: T) -> Self {
        Self(RwLock::new(Arc::new(value)))
    }

    pub fn get(&self) -> Arc<T> {
        Arc::clone(&self.0.read().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn set(&self, value: T) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(value);
    }
}

/// What shows that a file has changed.
#[derive(PartialEq, Eq)]
struct FileVersion {
    modified: SystemTime,
    size: u64,
    /// Tells a file that was renamed into place with the same size and time.
    inode: u64,
}

/// A value that is read again when its files change.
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
        Some(FileVersion { modified: metadata.modified().ok()?, size: metadata.len(), inode: metadata.ino() })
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
                self.load_into(&mut state);
            }
        }
        Arc::clone(&state.value)
    }

    /// Reads the files now, whether or not they seem to have changed.
    pub fn reload(&self) {
        self.load_into(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner));
    }

    fn load_into(&self, state: &mut State<T>) {
        match (self.load)() {
            Ok(value) => state.value = Arc::new(value),
            Err(error) => tracing::warn!("{error}; the earlier content stays in use"),
        }
    }
}

/// Tells when files have changed.
pub struct FileWatcher {
    paths: Vec<PathBuf>,
    reported: Vec<Option<FileVersion>>,
}

impl FileWatcher {
    pub fn new(paths: Vec<PathBuf>) -> Self {
        Self { reported: versions(&paths), paths }
    }

    /// Completes when a file has changed and has then been left alone for a moment, so that it is not half written.
    pub async fn changed(&mut self) {
        loop {
            let before = versions(&self.paths);
            tokio::time::sleep(CHECK_INTERVAL / 2).await;
            if before != self.reported && before == versions(&self.paths) {
                self.reported = before;
                return;
            }
        }
    }
}
