//! An agent's state on disk. Each state is a folder with the state as JSON and a link to each
//! active version. Renaming the link `active` is the one step that puts a state into effect. A folder
//! changes only on a full disk: see [`save_in_place`].
//!
//! Reading needs no lock. Whoever changes the state holds the agent's lock.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use davit_base::{Id, IoContext, Result, fault};
use davit_store::{durable, files, managed};
use rustix::fs::{CWD, RenameFlags, renameat_with};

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

/// Puts `state` into effect on a file system with no free block or inode, by reusing a state folder that has the links
/// for it. Returns whether there was one.
///
/// Going back reuses the folder from before the last switch, and is as safe as [`save`]. An uninstall changes the
/// active folder itself; if a power cut tears its JSON, a repair recovers the state from the links.
pub fn save_in_place(agent: &AgentDir, state: &State) -> Result<bool> {
    let has_links = |target: &PathBuf| {
        let folder = agent.path().join(target);
        state
            .active_versions()
            .all(|(package, version)| points_to(&folder.join(package), &version_target(package, version)))
    };
    let Some(target) = state_numbers(agent)?.into_iter().map(state_target).rfind(has_links) else { return Ok(false) };

    let folder = agent.path().join(&target);
    overwrite(&folder.join(STATE_FILE), json::encode(state)?)?;
    for link in files::list(&folder)? {
        if Id::of_path(&link).is_some_and(|package| state.active(&package).is_none()) {
            durable::remove(&link)?;
        }
    }
    if active_target(agent).as_ref() != Some(&target) {
        activate_in_place(agent, &target)?;
    }
    Ok(true)
}

/// Writes into the blocks that the file has. JSON may end in spaces, so the file never has to shrink.
fn overwrite(path: &Path, mut json: Vec<u8>) -> Result<()> {
    let old = fs::read(path).at("read", path)?;
    json.resize(json.len().max(old.len()), b' ');
    if json == old {
        return Ok(());
    }
    let mut file = File::options().write(true).open(path).at("open", path)?;
    file.write_all(&json).at("write", path)?;
    durable::sync_file(&file, path)
}

fn activate_in_place(agent: &AgentDir, target: &Path) -> Result<()> {
    // Exchanging the two folders creates nothing.
    if let Some(active) = active_target(agent)
        && renameat_with(CWD, agent.path().join(active), CWD, agent.path().join(target), RenameFlags::EXCHANGE).is_ok()
    {
        return durable::sync_dir(&agent.states());
    }
    // Where the file system cannot do that, a link at least needs no block.
    let new_link = agent.path().join(format!("{}link", durable::STAGED_PREFIX));
    durable::discard(&new_link)?;
    symlink(target, &new_link).at("create the link", &new_link)?;
    durable::rename(&new_link, &agent.active())
}

/// The state folders that nothing uses. The one before the active one stays, because a process may be halfway through
/// resolving `current` by it.
pub fn unused_folders(agent: &AgentDir) -> Result<Vec<PathBuf>> {
    let mut numbers = state_numbers(agent)?;
    // A link that cannot be read must not make every folder seem unused.
    let link = agent.active();
    let target = files::optional(fs::read_link(&link)).at("read", &link)?;
    if let Some(active) = target.and_then(|target| state_number(&target)) {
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

        assert!(!save_in_place(&agent, &unknown).unwrap());
        assert_eq!(load(&agent).unwrap(), new);

        assert!(save_in_place(&agent, &old).unwrap());
        assert_eq!(load(&agent).unwrap(), old);
        assert!(links_match(&agent, &old));
        assert_eq!(listing(), before);

        save(&agent, &unknown).unwrap();
        assert_eq!(load(&agent).unwrap(), unknown);
    }

    #[test]
    fn a_rollback_and_an_uninstall_reuse_a_state_folder() {
        let dir = tempfile::tempdir().unwrap();
        let agent = AgentDir::new(&StateDir::new(dir.path()).unwrap(), &id("a"));
        let mut state = state_with("1");
        state.set(&id("q"), Some(&id("1")));
        save(&agent, &state).unwrap();
        state.set(&id("p"), Some(&id("2")));
        save(&agent, &state).unwrap();

        state.roll_back(None).unwrap();
        assert!(save_in_place(&agent, &state).unwrap());
        assert!(load(&agent).unwrap() == state && links_match(&agent, &state));

        state.remove(&id("q")).unwrap();
        assert!(save_in_place(&agent, &state).unwrap());
        assert_eq!(load(&agent).unwrap(), state);
        assert!(!agent.active().join("q").is_symlink());
        assert_eq!(state_numbers(&agent).unwrap(), [1, 2]);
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
