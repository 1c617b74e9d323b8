//! An agent's state on disk. Each state is a folder that never changes, with the state as JSON and a link to each
//! active version. Renaming the link `active` is the one step that puts a state into effect.
//!
//! Reading needs no lock. Whoever changes the state holds the agent's lock.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use davit_base::{Id, IoContext, Result, fault};
use davit_store::{durable, files, managed};

use crate::agent_dir::{AgentDir, STORED};
use crate::state::State;
use crate::{json, version_name};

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

fn active_target(agent: &AgentDir) -> Option<PathBuf> {
    fs::read_link(agent.active()).ok()
}

fn state_number(folder: &Path) -> Option<u64> {
    folder.file_name()?.to_str()?.parse().ok()
}

/// The numbers of the agent's state folders, in ascending order.
fn state_numbers(agent: &AgentDir) -> Result<Vec<u64>> {
    let mut numbers: Vec<u64> = files::list(&agent.states())?.iter().filter_map(|path| state_number(path)).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

/// Reads the state that is in effect.
pub fn load(agent: &AgentDir) -> Result<State> {
    let path = agent.active().join(STATE_FILE);
    loop {
        // The link is read before and after, so that a first install or an uninstall in between is not taken for
        // damage.
        let target = active_target(agent);
        match json::read(&path)? {
            Some(state) => return Ok(state),
            None if active_target(agent) != target => {}
            None if target.is_none() => return Ok(State::default()),
            None => return Err(json::missing(&path)),
        }
    }
}

/// Calls `read` with no lock, so that it needs no right to write and delays no switch. If the state changed
/// meanwhile, it calls `read` again.
pub fn read_consistently<T>(agent: &AgentDir, read: impl Fn(&State) -> Result<T>) -> Result<T> {
    loop {
        let state = load(agent)?;
        let result = read(&state);
        if load(agent)? == state {
            return result;
        }
    }
}

/// Recovers what the links still tell when the JSON is lost: the active versions.
pub fn load_from_links(agent: &AgentDir) -> Result<State> {
    let mut state = State::default();
    for link in files::list(&agent.active())? {
        let version = fs::read_link(&link).ok().and_then(|target| version_name::of_path(&target));
        if let (Some(package), Some(version)) = (Id::of_path(&link), version) {
            state.set(&package, Some(&version));
        }
    }
    Ok(state)
}

/// Whether each `current` leads to the version that `state` names.
pub fn links_match(agent: &AgentDir, state: &State) -> bool {
    state.active_versions().all(|(package, version)| {
        points_to(&agent.current(package), &current_target(package))
            && points_to(&agent.active().join(package), &version_target(package, version))
    })
}

/// Makes the link `active` durable. A process that was killed just after its switch has not done that.
pub fn fsync_active(agent: &AgentDir) -> Result<()> {
    if agent.path().is_dir() { durable::sync_dir(&agent.path()) } else { Ok(()) }
}

/// Writes `state` only if it or its links differ from what is on disk. Either way, it is then durable.
pub fn save_if_changed(agent: &AgentDir, before: &State, state: &State) -> Result<()> {
    if state == before && links_match(agent, state) { fsync_active(agent) } else { save(agent, state) }
}

/// Puts `state` into effect. After an error the old state is in effect.
pub fn save(agent: &AgentDir, state: &State) -> Result<()> {
    let old = active_target(agent);
    let new = if state.packages.is_empty() { None } else { Some(write_folder(agent, state)?) };

    let result = set_active(agent, new.as_deref());
    // The rename may have happened, and only its sync failed.
    if result.is_err()
        && active_target(agent) != old
        && let Err(error) = set_active(agent, old.as_deref())
    {
        tracing::warn!("{error}");
    }
    result
}

/// Points the link `active` at `target`, or removes it.
fn set_active(agent: &AgentDir, target: Option<&Path>) -> Result<()> {
    match target {
        Some(target) => durable::symlink(target, &agent.active()),
        None => durable::remove(&agent.active()).map(drop),
    }
}

/// Writes a new state folder, and returns the target for the link `active`.
fn write_folder(agent: &AgentDir, state: &State) -> Result<PathBuf> {
    agent.create_dir_all(&agent.states())?;
    let staged = durable::Staged::dir_in(&agent.states())?;
    for (package, version) in state.active_versions() {
        let link = staged.path().join(package);
        symlink(version_target(package, version), &link).at("create the link", &link)?;
        ensure_current_link(agent, package)?;
    }

    let path = staged.path().join(STATE_FILE);
    fault::step("write", &path).at("create", &path)?;
    let mut file = managed::file_options(&path).write(true).create_new(true).open(&path).at("create", &path)?;
    file.write_all(&json::encode(state)?).at("write", &path)?;
    agent.share(&path)?;
    agent.share(staged.path())?;
    durable::sync_file(&file, &path)?;

    let last = state_numbers(agent)?.pop().unwrap_or(0);
    let target = state_target(last.wrapping_add(1));
    staged.commit(&agent.path().join(&target))?;
    Ok(target)
}

fn ensure_current_link(agent: &AgentDir, package: &Id) -> Result<()> {
    let current = agent.current(package);
    if points_to(&current, &current_target(package)) {
        return Ok(());
    }
    durable::remove(&current)?;
    agent.create_dir_all(durable::parent(&current))?;
    durable::symlink(&current_target(package), &current)
}

/// Puts `state` into effect if its folder is still there, and returns whether it was. This works on a full disk: it
/// makes no folder and no file, only a link that fits in its inode.
pub fn return_to(agent: &AgentDir, state: &State) -> Result<bool> {
    let holds_state = |target: &PathBuf| {
        let found = json::read::<State>(&agent.path().join(target).join(STATE_FILE));
        found.is_ok_and(|found| found.as_ref() == Some(state))
    };
    let Some(target) = state_numbers(agent)?.into_iter().map(state_target).rfind(holds_state) else {
        return Ok(false);
    };

    let new_link = agent.path().join(format!("{}link", durable::STAGED_PREFIX));
    durable::discard(&new_link)?;
    symlink(target, &new_link).at("create the link", &new_link)?;
    durable::rename(&new_link, &agent.active())?;
    Ok(true)
}

/// The state folders that nothing uses. The one before the active one stays, because a process may be halfway through
/// resolving `current` by it.
pub fn unused_folders(agent: &AgentDir) -> Result<Vec<PathBuf>> {
    let mut numbers = state_numbers(agent)?;
    if let Some(active) = active_target(agent).and_then(|target| state_number(&target)) {
        let previous = numbers.iter().copied().rfind(|number| *number < active);
        numbers.retain(|number| *number != active && Some(*number) != previous);
    }
    Ok(numbers.into_iter().map(|number| agent.path().join(state_target(number))).collect())
}

#[cfg(test)]
mod tests {
    use davit_store::StateDir;

    use super::*;

    fn id(name: &str) -> Id {
        name.parse().unwrap()
    }

    fn state_with(version: &str) -> State {
        let mut state = State::default();
        state.set(&id("p"), Some(&id(version)));
        state
    }

    #[test]
    fn returning_to_the_previous_state_adds_nothing_to_the_disk() {
        let dir = tempfile::tempdir().unwrap();
        let agent = AgentDir::new(&StateDir::new(dir.path()).unwrap(), &id("a"));
        let [old, new, unknown] = ["1", "2", "3"].map(state_with);
        save(&agent, &old).unwrap();
        save(&agent, &new).unwrap();
        let listing = || [agent.path(), agent.states()].map(|folder| files::list(&folder).unwrap());
        let before = listing();

        assert!(!return_to(&agent, &unknown).unwrap());
        assert_eq!(load(&agent).unwrap(), new);

        assert!(return_to(&agent, &old).unwrap());
        assert_eq!(load(&agent).unwrap(), old);
        assert!(links_match(&agent, &old));
        assert_eq!(listing(), before);

        save(&agent, &unknown).unwrap();
        assert_eq!(load(&agent).unwrap(), unknown);
    }

    #[test]
    fn the_active_state_folder_and_the_one_before_it_stay() {
        let dir = tempfile::tempdir().unwrap();
        let agent = AgentDir::new(&StateDir::new(dir.path()).unwrap(), &id("a"));
        for version in ["1", "2", "3"] {
            save(&agent, &state_with(version)).unwrap();
        }
        assert_eq!(unused_folders(&agent).unwrap(), [agent.states().join("1")]);

        save(&agent, &State::default()).unwrap();
        assert_eq!(unused_folders(&agent).unwrap().len(), 3);
    }
}
