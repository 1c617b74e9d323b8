//! The supervisor's storage directory.
//!
//! | Path | Holds |
//! |---|---|
//! | `lock` | A `flock`, so that only one supervisor uses the directory |
//! | `state.json` | The [`State`]. It is replaced in one step, so it is also the journal of an upgrade |
//! | `.reserve/` | Space for a rollback on a full disk |
//! | `configs/<digest>/` | A config from the server |
//! | `downloads/` | The offered tarball, until its executable is staged |
//! | `davit-generated/` | The config files that the supervisor writes for a collector |
//! | `opamp-connection.json`, `own-telemetry.json` | Connection settings from the server |
//!
//! The directory may hold the operator's files too, even in `configs/` and `downloads/`. They are never removed.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use davit_base::{Error, Result};
use davit_store::{Lock, durable, files, reserve};
use serde::Deserialize;

use crate::opamp::Reporter;
use crate::state::{FORMAT_VERSION, State};

pub const STATE_FILE: &str = "state.json";
pub const CONFIGS: &str = "configs";
pub const DOWNLOADS: &str = "downloads";
pub const GENERATED: &str = "davit-generated";
pub const CONNECTION_FILE: &str = "opamp-connection.json";
pub const TELEMETRY_FILE: &str = "own-telemetry.json";

/// Whether a name is the hex of a SHA-256, as those are that davit gives in `configs/` and `downloads/`.
pub fn is_digest(name: &OsStr) -> bool {
    name.len() == 64 && name.as_encoded_bytes().iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

pub struct Storage {
    directory: PathBuf,
    state: State,
    reporter: Reporter,
    _lock: Lock,
}

impl Storage {
    /// `first_state` is called if the directory has no state yet.
    pub fn open(directory: &Path, reporter: Reporter, first_state: impl FnOnce() -> Result<State>) -> Result<Self> {
        davit_store::managed::register(directory);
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

        let mut storage = Self { directory: directory.to_owned(), state: State::default(), reporter, _lock: lock };
        match read_state(directory)? {
            Some(state) => storage.state = state,
            None => {
                let first = first_state()?;
                storage.save(|state| *state = first)?;
            }
        }
        storage.stock_reserve();
        Ok(storage)
    }

    /// Sets space aside, if there is an executable to go back to.
    pub fn stock_reserve(&self) {
        if self.state.previous.is_some() {
            reserve::stock(&self.directory);
        }
    }

    /// Makes room for the few small files that a rollback writes, if the disk is full.
    pub fn release_reserve_if_needed(&self) {
        reserve::release_if_needed(&self.directory);
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Changes the state durably. After an error the change holds in memory only, and is written with the next one.
    pub fn save(&mut self, change: impl FnOnce(&mut State)) -> Result<()> {
        change(&mut self.state);
        let result = self.write();
        self.reporter.update_local(|status| status.storage_error = result.as_ref().err().map(Error::to_string));
        result
    }

    /// Writes the state again if the last write failed, as after a full disk has been cleared.
    pub fn retry_failed_write(&mut self) {
        if self.reporter.snapshot().1.storage_error.is_some() && self.save(|_| {}).is_ok() {
            tracing::info!("the state is saved again");
        }
    }

    fn write(&self) -> Result<()> {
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

pub fn read_state(directory: &Path) -> Result<Option<State>> {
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

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    fn open(directory: &Path) -> Result<Storage> {
        Storage::open(directory, Reporter::default(), || Ok(State::new(Uuid::now_v7())))
    }

    #[test]
    fn one_supervisor_at_a_time_finds_the_same_state() {
        let dir = tempfile::tempdir().unwrap();
        let first = open(dir.path()).unwrap();
        let uid = first.state().instance_uid;
        assert_eq!(open(dir.path()).err().unwrap().reason(), "already_running");

        drop(first);
        assert_eq!(open(dir.path()).unwrap().state().instance_uid, uid);
    }

    #[test]
    fn a_commit_that_fails_changes_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let directory = dir.path().join("storage");
        let mut storage = open(&directory).unwrap();
        std::fs::remove_dir_all(&directory).unwrap();

        assert!(storage.commit(|state| state.instance_uid = Uuid::nil()).is_err());
        assert!(!storage.state().instance_uid.is_nil());
    }
}
