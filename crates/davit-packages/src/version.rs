//! One version on its way from the temporary folder to its record. Every thread that works on it holds it, and the
//! last to let go undoes what was not finished, so an error and a cancellation clean up alike.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use davit_base::{IoContext, Result, fault};
use davit_store::{Lock, durable};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::inventory::{self, Inventory};
use super::layout::Agent;
use super::record::{Origin, Record};
use super::stored::{self, FORMAT};
use super::{Id, Installed};

#[derive(Debug)]
enum Undo {
    Nothing,
    Remove,
    /// The folder took the place of a damaged one, which now has the temporary name.
    SwapBack,
}

#[derive(Debug)]
pub struct Version {
    pub agent: Agent,
    pub package: Id,
    pub name: Id,
    undo: Mutex<Undo>,
    _lock: Lock,
}

impl Version {
    pub async fn lock(agent: &Agent, package: &Id, name: &Id) -> Result<Arc<Self>> {
        let _lock = Lock::exclusive(&agent.version_lock(package, name)).await?;
        let (agent, package, name) = (agent.clone(), package.clone(), name.clone());
        Ok(Arc::new(Self { agent, package, name, undo: Mutex::new(Undo::Nothing), _lock }))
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

    async fn locked<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let version = Arc::clone(self);
        self.agent.locked(move |_| work(&version)).await
    }

    /// Makes the temporary folder, empty.
    pub async fn begin(self: &Arc<Self>) -> Result<()> {
        self.locked(|version| durable::discard(&version.temp()).and_then(|()| durable::create_dir_all(&version.temp())))
            .await
    }

    fn swap(&self) -> rustix::io::Result<()> {
        renameat_with(CWD, self.temp(), CWD, self.dir(), RenameFlags::EXCHANGE)
    }

    /// Gives the synced temporary folder its final name.
    pub async fn place(self: &Arc<Self>) -> Result<()> {
        self.locked(|version| {
            let dir = version.dir();
            durable::create_dir_all(durable::parent(&dir))?;
            if dir.symlink_metadata().is_ok() {
                fault::step("replace", &dir).at("replace", &dir)?;
                match version.swap() {
                    // This file system cannot swap.
                    Err(Errno::INVAL | Errno::NOSYS) => drop(durable::remove(&dir)?),
                    swapped => {
                        swapped.at("replace", &dir)?;
                        *version.undo() = Undo::SwapBack;
                        return durable::sync_dir(durable::parent(&dir));
                    }
                }
            }
            *version.undo() = Undo::Remove;
            durable::rename(&version.temp(), &dir)
        })
        .await
    }

    /// Writes the record, which makes the version complete, and removes the temporary folder.
    pub async fn complete(self: &Arc<Self>, origin: Origin, files: Inventory) -> Result<Installed> {
        let (installed_at, bytes) = (jiff::Timestamp::now(), inventory::bytes(&files));
        let record = Record { format: FORMAT, origin, installed_at, bytes, files };
        self.locked(move |version| {
            let Self { agent, package, name, .. } = version;
            durable::write(&agent.record(package, name), &stored::encode(&record)?)?;
            *version.undo() = Undo::Nothing;
            let temp = version.temp();
            fault::step("remove", &temp).at("remove", &temp)?;
            durable::discard(&temp)?;
            Ok(record.describe(agent, package, name, false))
        })
        .await
    }
}

impl Drop for Version {
    fn drop(&mut self) {
        let undone = match *self.undo() {
            Undo::Nothing => Ok(()),
            Undo::Remove => durable::remove(&self.dir()).map(drop),
            Undo::SwapBack => self.swap().at("put back", &self.dir()),
        };
        if let Err(error) = undone.and(durable::discard(&self.temp())) {
            tracing::warn!("{error}");
        }
    }
}
