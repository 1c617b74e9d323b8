//! The paths and locks of one agent. All its state is in its folder, `packages/<agent>/`, and none in the database:
//!
//! ```text
//! __temp_packages/<package>/<version>/    a version while it is extracted
//! stored_packages/<package>/<version>/    a version's files
//! stored_packages/<package>/current       -> ../../active/<package>, and never changes
//! records/<package>/<version>.json        its origin and its files; written last, so it marks the version complete
//! states/<n>/                             which versions are active and kept, and a link to each active one
//! active                                  -> states/<n>; one rename of this link switches all packages
//! ```
//!
//! There are two kinds of lock. A *version's* lock is held from before its download until after its switch, and keeps
//! pruning off it. The *agent's* lock is held briefly, for each change of the state and whenever a folder is added or
//! removed. [`LockName`] gives their order.
//!
//! The mode of the agent's folder decides who may run its packages. Whatever davit creates below it gets the same
//! rights to read, so an upgrade under a stricter umask locks nobody out.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use davit_base::{Id, IoContext, Result, task};
use davit_oci::Digest;
use davit_store::{Lock, LockName, StateDir, durable, files};

pub const CURRENT: &str = "current";
pub const STORED: &str = "stored_packages";
pub const TEMP: &str = "__temp_packages";
pub const RECORDS: &str = "records";

#[derive(Clone, Debug)]
pub struct AgentDir {
    pub id: Id,
    state_dir: StateDir,
}

impl AgentDir {
    pub fn new(state_dir: &StateDir, id: &Id) -> Self {
        Self { id: id.clone(), state_dir: state_dir.clone() }
    }

    /// Every agent that has a folder, by id.
    pub fn all(state_dir: &StateDir) -> Result<Vec<Self>> {
        let ids = subfolder_ids(&state_dir.packages())?;
        Ok(ids.iter().map(|id| Self::new(state_dir, id)).collect())
    }

    pub fn path(&self) -> PathBuf {
        self.state_dir.packages().join(&self.id)
    }

    pub fn state_dir(&self) -> &StateDir {
        &self.state_dir
    }

    pub fn active(&self) -> PathBuf {
        self.path().join("active")
    }

    pub fn states(&self) -> PathBuf {
        self.path().join("states")
    }

    pub fn current(&self, package: &Id) -> PathBuf {
        self.path().join(STORED).join(package).join(CURRENT)
    }

    pub fn stored(&self, package: &Id, version: &Id) -> PathBuf {
        self.path().join(STORED).join(package).join(version)
    }

    pub fn temp(&self, package: &Id, version: &Id) -> PathBuf {
        self.path().join(TEMP).join(package).join(version)
    }

    pub fn record(&self, package: &Id, version: &Id) -> PathBuf {
        self.path().join(RECORDS).join(package).join(format!("{version}.json"))
    }

    /// Whether the version has both its folder and its record.
    pub fn has_version(&self, package: &Id, version: &Id) -> bool {
        self.record(package, version).is_file() && self.stored(package, version).is_dir()
    }

    /// Lets the group and others read `path` if they can read the agent's folder.
    pub fn share(&self, path: &Path) -> Result<()> {
        let agent_mode = fs::metadata(self.path()).at("inspect", &self.path())?.permissions().mode();
        let found = fs::metadata(path).at("inspect", path)?;
        let rights = if found.is_dir() { 0o055 } else { 0o044 };
        let mode = found.permissions().mode() & 0o7777;
        let shared_mode = mode | (agent_mode & rights);
        if shared_mode == mode {
            return Ok(());
        }
        fs::set_permissions(path, Permissions::from_mode(shared_mode)).at("set the mode of", path)
    }

    /// Creates a folder below the agent's, and its missing parents, each one [shared](AgentDir::share).
    pub fn create_dir_all(&self, folder: &Path) -> Result<()> {
        if folder == self.path() || folder.is_dir() {
            return durable::create_dir_all(folder);
        }
        self.create_dir_all(durable::parent(folder))?;
        durable::create_dir_all(folder)?;
        self.share(folder)
    }

    pub fn version_lock(&self, package: &Id, version: &Id) -> PathBuf {
        let hash = Digest::of(format!("{}/{package}/{version}", self.id).as_bytes());
        self.state_dir.lock(LockName::PackageVersion(hash.hex()))
    }

    /// Runs blocking work under the agent's lock. Once begun, the work runs to its end.
    pub async fn with_lock<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let lock = Lock::exclusive(&self.state_dir.lock(LockName::Agent(self.id.as_str()))).await?;
        let agent = self.clone();
        task::blocking(move || {
            let _lock = lock;
            work(&agent)
        })
        .await
    }
}

/// The names of the folders in `dir` that are valid ids, sorted.
pub fn subfolder_ids(dir: &Path) -> Result<Vec<Id>> {
    let folders = files::list(dir)?.into_iter().filter(|path| path.is_dir());
    Ok(folders.filter_map(|path| Id::of_path(&path)).collect())
}
