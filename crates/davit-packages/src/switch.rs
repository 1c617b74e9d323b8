//! The state on disk. Each state is a folder that never changes, with the state as JSON and a link to each active
//! version. Renaming the link `active` is the one step that puts a state into effect.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use davit_base::{IoContext, Result, fault};
use davit_store::{durable, files};

use super::layout::{self, Agent, STORED};
use super::{Id, State, stored};

/// No package can have this name.
const STATE_FILE: &str = ".state.json";

fn current_target(package: &Id) -> PathBuf {
    Path::new("../../active").join(package)
}

fn version_target(package: &Id, version: &Id) -> PathBuf {
    Path::new("../..").join(STORED).join(package).join(version)
}

fn state_target(number: u64) -> PathBuf {
    Path::new("states").join(number.to_string())
}

fn points_to(link: &Path, target: &Path) -> bool {
    fs::read_link(link).is_ok_and(|found| found == target)
}

fn number(state: &Path) -> Option<u64> {
    state.file_name()?.to_str()?.parse().ok()
}

impl Agent {
    /// Needs no lock.
    pub fn state(&self) -> Result<State> {
        let path = self.active().join(STATE_FILE);
        // Looked at first, so that a first install or an uninstall in between is not taken for damage.
        let linked = || fs::read_link(self.active()).ok();
        loop {
            let before = linked();
            match stored::read(&path)? {
                Some(state) => return Ok(state),
                None if linked() != before => {}
                None if before.is_none() => return Ok(State::default()),
                None => return Err(stored::damaged(&path, "is missing")),
            }
        }
    }

    /// What the links still tell when the JSON is lost: the active versions.
    pub fn state_from_links(&self) -> Result<State> {
        let mut state = State::default();
        for link in files::list(&self.active())? {
            let version = fs::read_link(&link).ok().and_then(|target| layout::version_of(&target));
            if let (Some(package), Some(version)) = (Id::of_path(&link), version) {
                state.set(&package, Some(&version));
            }
        }
        Ok(state)
    }

    /// Whether each `current` leads to the version that `state` names.
    pub fn links_match(&self, state: &State) -> bool {
        state.actives().all(|(package, version)| {
            points_to(&self.current(package), &current_target(package))
                && points_to(&self.active().join(package), &version_target(package, version))
        })
    }

    /// Makes the state in effect durable: a process that was killed just after its switch has not.
    pub fn settle(&self) -> Result<()> {
        if self.dir().is_dir() { durable::sync_dir(&self.dir()) } else { Ok(()) }
    }

    /// Switches only if there is something to change. Either way, `state` is then durable.
    pub fn change(&self, before: &State, state: &State) -> Result<()> {
        if state != before || !self.links_match(state) { self.switch_to(state) } else { self.settle() }
    }

    /// Puts `state` into effect if its folder is still there, and says whether it was. This works on a full disk: it
    /// makes no folder and no file, only a link that fits in its inode. The caller holds the agent's lock.
    pub fn return_to(&self, state: &State) -> Result<bool> {
        let holds = |folder: &&PathBuf| {
            stored::read::<State>(&folder.join(STATE_FILE)).is_ok_and(|found| found.as_ref() == Some(state))
        };
        let Some(last) = files::list(&self.states())?.iter().filter(holds).filter_map(|folder| number(folder)).max()
        else {
            return Ok(false);
        };
        let fresh = self.dir().join(format!("{}link", durable::STAGED_PREFIX));
        durable::discard(&fresh)?;
        std::os::unix::fs::symlink(state_target(last), &fresh).at("create the link", &fresh)?;
        durable::rename(&fresh, &self.active()).map(|()| true)
    }

    /// Puts `state` into effect. After an error the old one is in effect. The caller holds the agent's lock.
    pub fn switch_to(&self, state: &State) -> Result<()> {
        let (link, old) = (self.active(), fs::read_link(self.active()).ok());
        let point = |target: Option<&Path>| match target {
            Some(target) => durable::symlink(target, &link),
            None => durable::remove(&link).map(drop),
        };
        let new = if state.packages.is_empty() { None } else { Some(self.write_state(state)?) };
        point(new.as_deref()).inspect_err(|_| {
            // The rename may have happened, and only its sync failed.
            if fs::read_link(&link).ok() != old
                && let Err(error) = point(old.as_deref())
            {
                tracing::warn!("{error}");
            }
        })
    }

    /// Gives the target for the link `active`.
    fn write_state(&self, state: &State) -> Result<PathBuf> {
        let states = self.states();
        durable::create_dir_all(&states)?;
        let staged = durable::Staged::dir_in(&states)?;
        for (package, version) in state.actives() {
            let (link, current) = (staged.path().join(package), self.current(package));
            std::os::unix::fs::symlink(version_target(package, version), &link).at("create the link", &link)?;
            if !points_to(&current, &current_target(package)) {
                durable::remove(&current)?;
                durable::create_dir_all(durable::parent(&current))?;
                durable::symlink(&current_target(package), &current)?;
            }
        }
        let (path, json) = (staged.path().join(STATE_FILE), stored::encode(state)?);
        let mut file = fault::step("write", &path).and_then(|()| File::create_new(&path)).at("create", &path)?;
        file.write_all(&json).at("write", &path)?;
        durable::sync_file(&file, &path)?;
        let last = files::list(&states)?.iter().filter_map(|state| number(state)).max().unwrap_or(0);
        let target = state_target(last.wrapping_add(1));
        staged.commit(&self.dir().join(&target)).map(|()| target)
    }

    /// The states that nothing uses. The one before the active one stays, because a process may be halfway through
    /// resolving `current` by it.
    pub fn stale_states(&self) -> Result<Vec<PathBuf>> {
        let active = fs::read_link(self.active()).ok().and_then(|target| number(&target));
        let mut states = files::list(&self.states())?;
        let before = states.iter().map(|state| number(state)).filter(|other| *other < active).max().flatten();
        states.retain(|state| number(state).is_some() && number(state) != active && number(state) != before);
        Ok(states)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_way_back_to_the_state_before_adds_nothing_to_the_disk() {
        let dir = tempfile::tempdir().unwrap();
        let id = |name: &str| name.parse::<Id>().unwrap();
        let agent = Agent { id: id("a"), root: davit_store::StateDir::new(dir.path()).unwrap() };
        let [old, new, never] = ["1", "2", "3"].map(|version| {
            let mut state = State::default();
            state.set(&id("p"), Some(&id(version)));
            state
        });
        [&old, &new].iter().for_each(|state| agent.switch_to(state).unwrap());
        let listing = || [agent.dir(), agent.states()].map(|folder| files::list(&folder).unwrap());
        let before = listing();
        assert!(!agent.return_to(&never).unwrap() && agent.state().unwrap() == new);
        assert!(agent.return_to(&old).unwrap() && agent.state().unwrap() == old && agent.links_match(&old));
        assert_eq!(listing(), before);
        agent.switch_to(&never).unwrap();
        assert_eq!(agent.state().unwrap(), never);
    }
}
