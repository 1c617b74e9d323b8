//! Something read from files that an operator replaces while the server runs: users, and the TLS certificate.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use davit_base::Result;

/// A removed user is locked out within this, and a busy server still spends nothing on looking.
const LOOK_EVERY: Duration = Duration::from_secs(1);

type Stamps = Vec<Option<(SystemTime, u64)>>;

pub struct Reloading<T> {
    paths: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<T> + Send + Sync>,
    state: Mutex<(Arc<T>, Stamps, Instant)>,
}

fn stamps(paths: &[PathBuf]) -> Stamps {
    let stamp = |path| std::fs::metadata(path).and_then(|file| Ok((file.modified()?, file.len()))).ok();
    paths.iter().map(stamp).collect()
}

impl<T> Reloading<T> {
    pub fn new(paths: Vec<PathBuf>, load: impl Fn() -> Result<T> + Send + Sync + 'static) -> Result<Self> {
        let stamps = stamps(&paths);
        let state = Mutex::new((Arc::new(load()?), stamps, Instant::now()));
        Ok(Self { paths, load: Box::new(load), state })
    }

    /// The newest value that could be read. A file with a mistake is reported once, and changes nothing.
    pub fn get(&self) -> Arc<T> {
        let (value, known, looked) = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if looked.elapsed() >= LOOK_EVERY {
            *looked = Instant::now();
            let now = stamps(&self.paths);
            if std::mem::replace(known, now) != *known {
                match (self.load)() {
                    Ok(fresh) => *value = Arc::new(fresh),
                    Err(error) => tracing::warn!("{error}; the earlier content stays in use"),
                }
            }
        }
        Arc::clone(value)
    }
}
