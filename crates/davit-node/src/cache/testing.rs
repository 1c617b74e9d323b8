//! A cache in a temporary folder, with pins that a test sets.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use davit_base::Result;
use davit_oci::Digest;
use davit_store::StateDir;

use super::{Cache, CacheConfig, PinSource, Pins, disk_name, meta_path};

pub struct TestCache {
    _dir: tempfile::TempDir,
    pub cache: Cache,
    pub pins: Arc<Mutex<Pins>>,
}

impl PinSource for Mutex<Pins> {
    fn pins(&self) -> Result<Pins> {
        Ok(self.lock().unwrap().clone())
    }

    fn fsync_removals(&self) -> Result<()> {
        Ok(())
    }
}

impl TestCache {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let pins = Arc::<Mutex<Pins>>::default();
        let cache = Cache::new(StateDir::new(dir.path()).unwrap(), CacheConfig::default(), pins.clone());
        Self { _dir: dir, cache, pins }
    }

    /// Adds a disk that was last used so many seconds ago, and returns its path.
    pub fn add_disk(&self, name: &str, age_seconds: u64) -> PathBuf {
        let folder = self.cache.state_dir.rootdisks().join("sha256");
        fs::create_dir_all(&folder).unwrap();
        let path = folder.join(format!("{}.ext4", Digest::of(name.as_bytes()).hex()));
        fs::write(&path, [1; 8192]).unwrap();

        let meta = File::create(meta_path(&path)).unwrap();
        meta.set_modified(SystemTime::now() - Duration::from_secs(age_seconds)).unwrap();
        path
    }

    pub fn pin(&self, disk: &Path) {
        self.pins.lock().unwrap().by_disk.insert(disk_name(disk), vec!["vm".parse().unwrap()]);
    }
}
