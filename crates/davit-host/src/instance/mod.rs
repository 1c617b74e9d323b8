//! Instances: a pinned root disk and a scratch disk for one microVM. davit prepares them, and runs no VM.

mod create;
mod firecracker;
mod folder;
mod spec;

use std::path::PathBuf;

use davit_base::{Error, Result, task};
use davit_store::database::Change;
use davit_store::{Lock, durable};
use serde::Serialize;
use tracing::Instrument;

pub use self::create::{Created, Fetched};
pub use self::firecracker::{Firecracker, Machine};
use self::folder::Folder;
pub use self::folder::Record;
pub(crate) use self::folder::{Pins, ids, reconcile};
pub use self::spec::{Image, Spec};
use crate::Host;
use crate::cache::{touch, with_root};
use crate::metrics::Tally;
pub use crate::packages::Id;

/// The `reason` for an id that another spec has taken.
pub const EXISTS: &str = "instance_exists";

#[derive(Clone, Debug, Serialize)]
pub struct Instance {
    #[serde(flatten)]
    pub record: Record,
    pub rootdisk_path: PathBuf,
    pub scratch_path: PathBuf,
    pub dir: PathBuf,
}

impl Instance {
    fn new(folder: &Folder, record: Record) -> Self {
        Self { rootdisk_path: folder.rootdisk(&record), scratch_path: folder.scratch(), dir: folder.path(), record }
    }
}

#[derive(Debug, Serialize)]
pub struct Deleted {
    pub id: Id,
    /// False if there was no such instance.
    pub deleted: bool,
    /// Whether a `create` was under way.
    pub interrupted: bool,
}

/// An instance that `cache check` must look at.
pub(crate) struct Flawed {
    pub id: Id,
    pub rootdisk: Option<String>,
    pub problems: Vec<&'static str>,
}

/// Cloning is cheap, and dropping any of its futures cancels the work.
#[derive(Clone)]
pub struct Instances {
    host: Host,
}

impl Host {
    pub fn instances(&self) -> Instances {
        Instances { host: self.clone() }
    }
}

/// At the highest level, so that a warning carries its fields too.
fn span(id: &Id) -> tracing::Span {
    tracing::error_span!("instance", instance_id = id.as_str(), resolved_digest = tracing::field::Empty)
}

impl Instances {
    fn folder(&self, id: &Id) -> Folder {
        Folder { root: self.host.root.clone(), id: id.clone() }
    }

    pub async fn show(&self, id: &Id) -> Result<Instance> {
        let folder = self.folder(id);
        task::blocking(move || match folder.record()? {
            Some(record) => Ok(Instance::new(&folder, record)),
            None => {
                Err(Error::not_found(format!("there is no instance {}", folder.id)).hint("see `davit instance list`"))
            }
        })
        .await
    }

    /// By id. One whose record is lost is left out, with a warning.
    pub async fn list(&self) -> Result<Vec<Instance>> {
        with_root(&self.host.root, |root| {
            let read = |id| {
                let folder = Folder { root: root.clone(), id };
                let record = folder.record().inspect_err(|error| tracing::warn!("{error}")).ok()??;
                Some(Instance::new(&folder, record))
            };
            Ok(ids(root)?.into_iter().filter_map(read).collect())
        })
        .await
    }

    /// Interrupts a `create` of it in any process, and removes its folder, and with that its pin.
    pub async fn delete(&self, id: &Id) -> Result<Deleted> {
        self.remove(self.folder(id)).instrument(span(id)).await
    }

    async fn remove(&self, folder: Folder) -> Result<Deleted> {
        let (lock, interrupted) = match Lock::try_exclusive(&folder.lock_path())? {
            Some(lock) => (lock, false),
            None => {
                let _asking = Lock::exclusive(&folder.deletion_path()).await?;
                (Lock::exclusive(&folder.lock_path()).await?, true)
            }
        };
        let id = folder.id.clone();
        let removed = task::blocking(move || {
            if let Ok(Some(record)) = folder.any_record() {
                tracing::Span::current().record("resolved_digest", record.image.resolved_digest.as_str());
                // It was in use until now, however long ago it started.
                touch(&folder.rootdisk(&record).with_extension("meta.json"));
            }
            durable::remove(&folder.path()).map(|deleted| (deleted, lock))
        });
        let (deleted, _lock) = removed.await?;
        let tally = Tally::default();
        tally.change(Change::Remove(id.to_string()));
        tally.save(&self.host.root).await;
        tracing::info!(deleted, interrupted, "the instance is gone");
        Ok(Deleted { id, deleted, interrupted })
    }

    /// The instances that lack something, or pin one of these disks.
    pub(crate) async fn flawed(&self, damaged_disks: Vec<String>) -> Result<Vec<Flawed>> {
        with_root(&self.host.root, move |root| {
            let mut flawed = Vec::new();
            for id in ids(root)? {
                let folder = Folder { root: root.clone(), id };
                let problems = match folder.any_record()? {
                    Some(record) => folder.problems(&record)?,
                    None => vec!["its record is lost"],
                };
                let rootdisk = folder.pin()?;
                let is_hit = rootdisk.as_ref().is_some_and(|disk| damaged_disks.contains(disk));
                // It may have been deleted meanwhile.
                if (is_hit || !problems.is_empty()) && folder.exists()? {
                    flawed.push(Flawed { id: folder.id, rootdisk, problems });
                }
            }
            Ok(flawed)
        })
        .await
    }
}
