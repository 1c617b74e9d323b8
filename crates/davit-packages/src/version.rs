//! One version on its way from the temporary folder to its record. Every thread that works on it holds it, and the
//! last to let go undoes what was not finished, so an error and a cancellation clean up alike.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use davit_base::{Id, IoContext, Result, fault};
use davit_store::{Lock, durable, managed};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use crate::agent_dir::AgentDir;
use crate::inventory::Inventory;
use crate::record::{Installed, Origin, Record};

/// What dropping the version must do to its final folder.
#[derive(Debug)]
enum Undo {
    Nothing,
    Remove,
    /// The folder took the place of a damaged one, which now has the temporary name.
    SwapBack,
}

#[derive(Debug)]
pub struct LockedVersion {
    pub agent: AgentDir,
    pub package: Id,
    pub name: Id,
    undo: Mutex<Undo>,
    _lock: Lock,
}

impl LockedVersion {
    pub async fn lock(agent: &AgentDir, package: &Id, name: &Id) -> Result<Arc<Self>> {
        let lock = Lock::exclusive(&agent.version_lock(package, name)).await?;
        Ok(Arc::new(Self {
            agent: agent.clone(),
            package: package.clone(),
            name: name.clone(),
            undo: Mutex::new(Undo::Nothing),
            _lock: lock,
        }))
    }

    pub fn temp(&self) -> PathBuf {
        self.agent.temp(&self.package, &self.name)
    }

    pub fn dir(&self) -> PathBuf {
        self.agent.stored(&self.package, &self.name)
    }

    fn undo(&self) -> MutexGuard<'_, Undo> {
        self.undo.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn with_agent_lock<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let version = Arc::clone(self);
        self.agent.with_lock(move |_| work(&version)).await
    }

    /// Makes the temporary folder, empty.
    pub async fn create_temp(self: &Arc<Self>) -> Result<()> {
        self.with_agent_lock(|version| {
            let temp = version.temp();
            durable::remove(&temp)?;
            version.agent.create_dir_all(&temp)
        })
        .await
    }

    /// Exchanges the temporary folder and the final one in one step.
    fn swap(&self) -> rustix::io::Result<()> {
        renameat_with(CWD, self.temp(), CWD, self.dir(), RenameFlags::EXCHANGE)
    }

    /// Gives the synced temporary folder its final name.
    pub async fn move_into_place(self: &Arc<Self>) -> Result<()> {
        self.with_agent_lock(|version| {
            let dir = version.dir();
            version.agent.create_dir_all(durable::parent(&dir))?;
            if dir.symlink_metadata().is_ok() {
                fault::step("replace", &dir).at("replace", &dir)?;
                match version.swap() {
                    Ok(()) => {
                        *version.undo() = Undo::SwapBack;
                        return durable::sync_dir(durable::parent(&dir));
                    }
                    // This file system cannot swap, or, being an overlay, not with a folder of its lower layer.
                    Err(Errno::INVAL | Errno::NOSYS | Errno::XDEV) => {
                        durable::remove(&dir)?;
                    }
                    Err(cause) => return Err(cause).at("replace", &dir),
                }
            }
            *version.undo() = Undo::Remove;
            durable::rename(&version.temp(), &dir)
        })
        .await
    }

    /// Writes the record, which makes the version complete, and removes the temporary folder.
    pub async fn write_record(self: &Arc<Self>, origin: Origin, files: Inventory) -> Result<Installed> {
        let record = Record::new(origin, files);
        self.with_agent_lock(move |version| {
            let Self { agent, package, name, .. } = version;
            // A post-install command may have added files since the folder got its name.
            managed::hand_over(&version.dir()).at("set the owner of", &version.dir())?;
            record.write(agent, package, name)?;
            *version.undo() = Undo::Nothing;

            let temp = version.temp();
            fault::step("remove", &temp).at("remove", &temp)?;
            durable::discard_or_warn(&temp)?;
            Ok(record.describe(agent, package, name, false))
        })
        .await
    }
}

impl Drop for LockedVersion {
    fn drop(&mut self) {
        let undone = match *self.undo() {
            Undo::Nothing => Ok(()),
            Undo::Remove => durable::remove(&self.dir()).map(drop),
            Undo::SwapBack => self.swap().at("put back", &self.dir()),
        };
        let discarded = durable::discard(&self.temp());
        if let Err(error) = undone.and(discarded) {
            tracing::warn!("{error}");
        }
    }
}
