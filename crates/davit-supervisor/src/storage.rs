//! The supervisor's storage directory.
//!
//! | Path | Holds |
//! |---|---|
//! | `lock` | A `flock`, so that only one supervisor uses the directory |
//! | `state.json` | The [`State`]. It is replaced in one step, so it is also the journal of an upgrade |
//! | `configs/<digest>/` | A config from the server |
//! | `downloads/` | The offered tarball, until its executable is staged |

use std::path::{Path, PathBuf};

use davit_base::{Error, Result, text};
use davit_store::{Lock, durable, files};
use serde::Deserialize;
use uuid::Uuid;

use crate::state::{FORMAT_VERSION, State, uuid_as_text};

const STATE_FILE: &str = "state.json";

pub struct Storage {
    directory: PathBuf,
    state: State,
    _lock: Lock,
}

impl Storage {
    pub fn open(directory: &Path) -> Result<Self> {
        let lock = Lock::try_exclusive(&directory.join("lock"))
            .map_err(|error| error.hint("set storage.directory to a folder that this user can write"))?;
        let Some(lock) = lock else {
            return Err(Error::usage(format!("another supervisor is using {}", directory.display()))
                .hint("stop it, or give this one another storage.directory")
                .or_reason("already_running"));
        };

        durable::sweep(directory)?;
        // A killed supervisor's last state may not be durable yet. Fsync it before deleting what it no longer names.
        durable::sync_dir(directory)?;

        let mut storage = Self { directory: directory.to_owned(), state: State::default(), _lock: lock };
        match read_state(directory)? {
            Some(state) => storage.state = state,
            None => {
                let instance_uid = inherited_uid(directory).unwrap_or_else(Uuid::now_v7);
                storage.save(|state| *state = State::new(instance_uid))?;
            }
        }
        Ok(storage)
    }

    pub fn configs_dir(&self) -> PathBuf {
        self.directory.join("configs")
    }

    pub fn downloads_dir(&self) -> PathBuf {
        self.directory.join("downloads")
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Changes the state durably. After an error the change holds in memory only, and is written with the next one.
    pub fn save(&mut self, change: impl FnOnce(&mut State)) -> Result<()> {
        change(&mut self.state);
        let json = serde_json::to_vec_pretty(&self.state).map_err(Error::storage)?;
        // The cause of a failure quotes the agent's output, which is not for other users.
        let staged = durable::Staged::private_file_in(&self.directory)?;
        staged.write_all(&json)?;
        staged.commit(&self.directory.join(STATE_FILE))
    }

    /// Saves a change that can be lost without harm: the agent runs on, and the server will repeat its offer.
    pub fn save_or_warn(&mut self, change: impl FnOnce(&mut State)) {
        if let Err(error) = self.save(change) {
            tracing::warn!("{error}");
        }
    }

    /// Saves a change that must not count unless it is durable. After an error the state is as it was before.
    pub fn commit(&mut self, change: impl FnOnce(&mut State)) -> Result<()> {
        let before = self.state.clone();
        // A failed save may still have renamed the new file into place, so the old state is written again.
        self.save(change).inspect_err(|_| self.save_or_warn(|state| *state = before))
    }
}

fn read_state(directory: &Path) -> Result<Option<State>> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }

    let path = directory.join(STATE_FILE);
    let Some(bytes) = files::read_optional(&path)? else { return Ok(None) };
    let damaged = |cause| {
        Error::storage(format!("{} is damaged: {cause}", path.display()))
            .hint("remove it to start afresh, with a new instance uid")
    };

    let Header { version } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if version != FORMAT_VERSION {
        return Err(Error::storage(format!("{} has the unknown version {version}", path.display()))
            .hint("run the newer davit that wrote it"));
    }
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

/// The uid that the collector's own supervisor had in this directory, so that the server sees the same agent.
fn inherited_uid(directory: &Path) -> Option<Uuid> {
    #[derive(Deserialize)]
    struct PersistentState {
        #[serde(with = "uuid_as_text")]
        instance_id: Uuid,
    }

    let state: PersistentState = text::read_yaml(&directory.join("persistent_state.yaml")).ok()?;
    Some(state.instance_id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_supervisor_at_a_time_finds_the_same_state() {
        let dir = tempfile::tempdir().unwrap();
        let first = Storage::open(dir.path()).unwrap();
        let uid = first.state().instance_uid;
        assert_eq!(Storage::open(dir.path()).err().unwrap().reason(), "already_running");

        drop(first);
        assert_eq!(Storage::open(dir.path()).unwrap().state().instance_uid, uid);
    }

    #[test]
    fn a_commit_that_fails_changes_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let directory = dir.path().join("storage");
        let mut storage = Storage::open(&directory).unwrap();
        std::fs::remove_dir_all(&directory).unwrap();

        assert!(storage.commit(|state| state.instance_uid = Uuid::nil()).is_err());
        assert!(!storage.state().instance_uid.is_nil());
    }
}
