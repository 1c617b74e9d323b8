//! Removes what the state does not keep and no running install holds: old versions, and what killed installs left.

use std::collections::{BTreeMap, btree_map};
use std::fs;
use std::path::PathBuf;

use davit_base::Result;
use davit_store::{Lock, durable, files};
use serde::Serialize;

use super::layout::{self, Agent, CURRENT, RECORDS, STORED, TEMP};
use super::{Id, Packages};

/// Something that a sweep removed, or would remove.
#[derive(Clone, Debug, Serialize)]
pub struct Leftover {
    pub path: PathBuf,
    /// The space that it took on disk.
    pub bytes: u64,
}

#[derive(Default)]
struct Garbage {
    /// A record comes before its folder, so that none is ever left to vouch for a folder that is gone.
    paths: Vec<PathBuf>,
    /// To remove if they end up empty, innermost first.
    folders: Vec<PathBuf>,
    /// `None` for a version that an install holds.
    locks: BTreeMap<PathBuf, Option<Lock>>,
}

impl Garbage {
    /// The caller holds the agent's lock.
    fn find(agent: &Agent) -> Result<Self> {
        let (state, mut garbage) = (agent.state()?, Self::default());
        for area in [RECORDS, STORED, TEMP] {
            for (package, folder) in layout::named_folders(&agent.dir().join(area))? {
                for path in files::list(&folder)? {
                    let unwanted = match layout::version_of(&path) {
                        Some(version) if area != TEMP && state.keeps(&package, &version) => false,
                        Some(version) => garbage.claim(agent.version_lock(&package, &version))?,
                        None => path.ends_with(CURRENT) && state.active(&package).is_none(),
                    };
                    if unwanted {
                        garbage.paths.push(path);
                    }
                }
                garbage.folders.push(folder);
            }
            garbage.folders.push(agent.dir().join(area));
        }
        garbage.paths.extend(agent.stale_states()?);
        garbage.folders.extend([agent.states(), agent.dir()]);
        for folder in &garbage.folders {
            garbage.paths.extend(durable::leftovers(folder)?.map(|(path, _)| path));
        }
        // These go on the word of the state, which a power cut must then not take back.
        if !garbage.paths.is_empty() {
            agent.settle()?;
        }
        Ok(garbage)
    }

    fn claim(&mut self, lock: PathBuf) -> Result<bool> {
        Ok(match self.locks.entry(lock) {
            btree_map::Entry::Occupied(known) => known.get().is_some(),
            btree_map::Entry::Vacant(new) => {
                let lock = Lock::try_exclusive(new.key())?;
                new.insert(lock).is_some()
            }
        })
    }

    fn remove(self) -> Result<()> {
        self.paths.iter().try_for_each(|path| durable::remove(path).map(drop))?;
        // This fails for each folder that is still in use, as it should.
        self.folders.iter().for_each(|folder| drop(fs::remove_dir(folder)));
        Ok(())
    }
}

impl Packages {
    pub(super) async fn prune(&self, agent: &Id) -> Result<()> {
        self.agent(agent).locked(|agent| Garbage::find(agent)?.remove()).await
    }

    /// Removes the versions that the agent no longer keeps. A failure is only logged: what is active is not affected,
    /// and the next install tries again.
    pub async fn tidy(&self, agent: &Id) {
        if let Err(error) = self.prune(agent).await {
            tracing::warn!("{error}");
        }
    }

    /// Removes the leftovers of every agent, or with `dry_run` only lists them. An agent whose state cannot be read is
    /// left alone, with a warning.
    pub async fn sweep(&self, dry_run: bool) -> Result<Vec<Leftover>> {
        let mut leftovers = Vec::new();
        for agent in layout::agents(&self.host.state_dir)? {
            let sweep = move |agent: &Agent| {
                let Ok(garbage) = Garbage::find(agent).inspect_err(|error| tracing::warn!("{error}")) else {
                    return Ok(Vec::new());
                };
                let found =
                    garbage.paths.iter().map(|path| Leftover { path: path.clone(), bytes: files::allocated(path) });
                let found = found.collect();
                if dry_run { Ok(found) } else { garbage.remove().map(|()| found) }
            };
            leftovers.extend(agent.locked(sweep).await?);
        }
        Ok(leftovers)
    }
}
