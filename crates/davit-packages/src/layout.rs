//! The paths and locks of one agent, and the names of its versions.

use std::path::{Path, PathBuf};

use davit_base::{Result, task};
use davit_oci::{Digest, Reference};
use davit_store::{Lock, StateDir, files};

use super::{Id, Packages};

pub const CURRENT: &str = "current";
pub const STORED: &str = "stored_packages";
pub const TEMP: &str = "__temp_packages";
pub const RECORDS: &str = "records";

/// How much of the reference shows in a version's name. Short, since `#!` lines and sockets limit a path's length.
const READABLE: usize = 64;
/// 128 bits.
const HASH_DIGITS: usize = 32;

#[derive(Clone, Debug)]
pub struct Agent {
    pub id: Id,
    pub root: StateDir,
}

impl Agent {
    pub fn dir(&self) -> PathBuf {
        self.root.packages().join(&self.id)
    }

    pub fn active(&self) -> PathBuf {
        self.dir().join("active")
    }

    pub fn states(&self) -> PathBuf {
        self.dir().join("states")
    }

    pub fn current(&self, package: &Id) -> PathBuf {
        self.dir().join(STORED).join(package).join(CURRENT)
    }

    pub fn stored(&self, package: &Id, version: &Id) -> PathBuf {
        self.dir().join(STORED).join(package).join(version)
    }

    pub fn temp(&self, package: &Id, version: &Id) -> PathBuf {
        self.dir().join(TEMP).join(package).join(version)
    }

    pub fn record(&self, package: &Id, version: &Id) -> PathBuf {
        self.dir().join(RECORDS).join(package).join(format!("{version}.json"))
    }

    pub fn version_lock(&self, package: &Id, version: &Id) -> PathBuf {
        let name = Digest::of(format!("{}/{package}/{version}", self.id).as_bytes());
        self.root.lock(&format!("package-{}", name.hex()))
    }

    /// Runs blocking work under the agent's lock. Once begun, it runs to its end.
    pub async fn locked<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> Result<T> + Send + 'static) -> Result<T> {
        let (lock, agent) = (Lock::exclusive(&self.root.lock(&format!("agent-{}", self.id))).await?, self.clone());
        task::blocking(move || {
            let _lock = lock;
            work(&agent)
        })
        .await
    }
}

impl Packages {
    pub(super) fn agent(&self, id: &Id) -> Agent {
        Agent { id: id.clone(), root: self.host.state_dir.clone() }
    }
}

pub fn agents(root: &StateDir) -> Result<Vec<Agent>> {
    Ok(named_folders(&root.packages())?.into_iter().map(|(id, _)| Agent { id, root: root.clone() }).collect())
}

/// The folders in `dir` that have plain names.
pub fn named_folders(dir: &Path) -> Result<Vec<(Id, PathBuf)>> {
    let folders = files::list(dir)?.into_iter().filter(|path| path.is_dir());
    Ok(folders.filter_map(|path| Some((Id::of_path(&path)?, path))).collect())
}

/// The name of a version's folder: the end of the reference, for people, then a hash of `identity`, which holds all
/// that decides its content.
pub fn version_name(reference: &Reference, identity: &serde_json::Value) -> Result<Id> {
    let plain = |c: char| if c.is_ascii_alphanumeric() || ".-".contains(c) { c } else { '_' };
    let shown: String = Reference { digest: None, ..reference.clone() }.to_string().chars().map(plain).collect();
    let readable = shown[shown.len().saturating_sub(READABLE)..].trim_start_matches(['.', '-', '_']);
    let hash = Digest::of(identity.to_string().as_bytes());
    format!("{}-{:.HASH_DIGITS$}", if readable.is_empty() { "ref" } else { readable }, hash.hex()).parse()
}

/// The version that a folder or a record belongs to. `None` for what davit did not name.
pub fn version_of(path: &Path) -> Option<Id> {
    let name = path.file_name()?.to_str()?;
    let name = name.strip_suffix(".json").unwrap_or(name);
    let (_, hash) = name.rsplit_once('-')?;
    (hash.len() == HASH_DIGITS && hash.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| name.parse().ok())?
}
