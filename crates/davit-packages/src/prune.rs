//! Removes what the state does not keep and no running install holds: old versions, and what killed installs left.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use davit_base::{Id, Result};
use davit_store::{Lock, StateDir, durable, files};
use serde::Serialize;

use crate::agent_dir::{self, AgentDir, CURRENT, RECORDS, STORED, TEMP};
use crate::state::State;
use crate::{state_store, version_name};

/// Something that pruning removed, or would remove.
#[derive(Clone, Debug, Serialize)]
pub struct Leftover {
    pub path: PathBuf,
    /// The space that it took on disk.
    pub bytes: u64,
}

pub async fn prune(agent: &AgentDir) -> Result<()> {
    agent.with_lock(|agent| Garbage::find(agent)?.remove()).await
}

pub async fn prune_or_warn(agent: &AgentDir) {
    if let Err(error) = prune(agent).await {
        tracing::warn!("{error}");
    }
}

pub async fn prune_all(state_dir: &StateDir, dry_run: bool) -> Result<Vec<Leftover>> {
    let mut leftovers = Vec::new();
    for agent in AgentDir::all(state_dir)? {
        leftovers.extend(agent.with_lock(move |agent| prune_and_report(agent, dry_run)).await?);
    }
    Ok(leftovers)
}

fn prune_and_report(agent: &AgentDir, dry_run: bool) -> Result<Vec<Leftover>> {
    let garbage = match Garbage::find(agent) {
        Ok(garbage) => garbage,
        Err(error) => {
            tracing::warn!("{error}");
            return Ok(Vec::new());
        }
    };
    let leftovers = garbage.paths.iter().map(|path| Leftover { path: path.clone(), bytes: files::allocated(path) });
    let mut leftovers: Vec<_> = leftovers.collect();
    if dry_run {
        return Ok(leftovers);
    }
    match garbage.remove() {
        Err(error) if durable::is_protected(&error) => tracing::warn!("{error}"),
        removed => removed?,
    }
    leftovers.retain(|leftover| leftover.path.symlink_metadata().is_err());
    Ok(leftovers)
}

#[derive(Default)]
struct Garbage {
    /// A record comes before its folder, so that no record ever describes a folder that is gone.
    paths: Vec<PathBuf>,
    /// Folders to remove if they end up empty, innermost first.
    folders: Vec<PathBuf>,
    /// The locks of the versions in `paths`, by lock file. `None` for a version that an install holds.
    locks: BTreeMap<PathBuf, Option<Lock>>,
}

impl Garbage {
    /// The caller holds the agent's lock.
    fn find(agent: &AgentDir) -> Result<Self> {
        let state = state_store::load(agent)?;
        let mut garbage = Self::default();
        for area in [RECORDS, STORED, TEMP] {
            let area_dir = agent.path().join(area);
            for package in agent_dir::subfolder_ids(&area_dir)? {
                let folder = area_dir.join(&package);
                for path in files::list(&folder)? {
                    if is_unwanted(&state, area, &package, &path) && garbage.try_lock(agent, &package, &path)? {
                        garbage.paths.push(path);
                    }
                }
                garbage.folders.push(folder);
            }
            garbage.folders.push(area_dir);
        }

        garbage.paths.extend(state_store::unused_folders(agent)?);
        garbage.folders.extend([agent.states(), agent.path()]);
        for folder in &garbage.folders {
            garbage.paths.extend(durable::leftovers(folder)?.map(|(path, _lock)| path));
        }

        // Fsync `active` before deleting the versions that it no longer names.
        if !garbage.paths.is_empty() {
            state_store::fsync_active(agent)?;
        }
        Ok(garbage)
    }

    /// Locks the version that `path` belongs to, if any. Returns false if an install holds that version.
    fn try_lock(&mut self, agent: &AgentDir, package: &Id, path: &Path) -> Result<bool> {
        let Some(version) = version_name::of_path(path) else { return Ok(true) };
        let lock_file = agent.version_lock(package, &version);
        if !self.locks.contains_key(&lock_file) {
            self.locks.insert(lock_file.clone(), Lock::try_exclusive(&lock_file)?);
        }
        Ok(self.locks[&lock_file].is_some())
    }

    /// Passes over what this user may not remove, and returns the first such failure at the end.
    fn remove(self) -> Result<()> {
        let mut result = Ok(());
        for path in &self.paths {
            // What has lost its name already needs no new one.
            let removed =
                if durable::is_staged(path) { durable::discard(path) } else { durable::remove(path).map(drop) };
            match removed {
                // A later item may depend on this one, as a folder does on its record.
                Err(error) if !durable::is_protected(&error) => return Err(error),
                removed => result = result.and(removed),
            }
        }
        for folder in &self.folders {
            // This fails for a folder that is still in use, as it should.
            let _ = fs::remove_dir(folder);
        }
        result
    }
}

/// Whether davit made `path`, an entry of a package's folder in `area`, and `state` has no use for it.
fn is_unwanted(state: &State, area: &str, package: &Id, path: &Path) -> bool {
    match version_name::of_path(path) {
        Some(version) => area == TEMP || !state.keeps(package, &version),
        None => path.ends_with(CURRENT) && state.active(package).is_none(),
    }
}
