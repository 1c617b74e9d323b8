//! `davit serve` on a folder. The interop tests run [`suite`] again, on a bucket.

mod faults;
mod operation;
mod pages;
mod settings;
mod suite;

use std::path::Path;
use std::time::Duration;

use davit_testkit::Sandbox;

/// Where the suite keeps a registry's content.
struct Storage {
    location: String,
    env: Vec<(&'static str, String)>,
}

impl Storage {
    /// Two writes this far apart have different times.
    const TICK: Duration = Duration::from_millis(50);

    fn new(sandbox: &Sandbox) -> Self {
        Self { location: sandbox.path("storage").display().to_string(), env: Vec::new() }
    }

    /// Every object's path.
    fn objects(&self) -> Vec<String> {
        fn files(folder: &Path) -> Vec<String> {
            let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
            paths
                .flat_map(|path| if path.is_file() { vec![path.display().to_string()] } else { files(&path) })
                .collect()
        }
        files(Path::new(&self.location))
    }
}
