//! An instance's folder, `instances/<id>/`, which appears and goes in one rename.
//!
//! ```text
//! scratch.ext4
//! instance.json    its record, of which the database has a copy
//! pin              a link to its root disk; only the last two parts of the target count, so the root can move
//! ```
//!
//! The pin is the link, because 10,000 links are read in a blink. Where it is gone, the record pins, or else its copy.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use davit_base::units::Size;
use davit_base::{Error, IoContext, Result};
use davit_store::database::{Change, Database, InstanceRow};
use davit_store::durable::{self, Staged};
use davit_store::{Lock, Root, files};
use serde::{Deserialize, Serialize};

use super::Image;
use crate::cache::{disk_name, with_root};
use crate::disk::{self, Disk, Process};
use crate::packages::Id;

const VERSION: u32 = 1;

const SCRATCH: &str = "scratch.ext4";
const RECORD: &str = "instance.json";
const PIN: &str = "pin";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    pub id: Id,
    pub image: Image,
    pub ephemeral_disk_bytes: Size,
    /// Under `rootdisks/`.
    pub rootdisk: String,
    pub rootdisk_key: String,
    pub process: Process,
    pub created_at: jiff::Timestamp,
}

impl Record {
    pub(super) fn new(id: Id, image: Image, ephemeral_disk_bytes: Size, disk: Disk) -> Self {
        let (rootdisk, rootdisk_key, process) = (disk_name(&disk.path), disk.meta.rootdisk_key, disk.meta.process);
        let created_at = jiff::Timestamp::now();
        Self { version: VERSION, id, image, ephemeral_disk_bytes, rootdisk, rootdisk_key, process, created_at }
    }

    pub(super) fn row(&self) -> Result<InstanceRow> {
        let record = serde_json::to_string(self).map_err(Error::storage)?;
        Ok(InstanceRow { id: self.id.to_string(), rootdisk: self.rootdisk.clone(), record })
    }
}

#[derive(Clone)]
pub(super) struct Folder {
    pub root: Root,
    pub id: Id,
}

impl Folder {
    pub fn path(&self) -> PathBuf {
        self.root.instances().join(&self.id)
    }

    pub fn scratch(&self) -> PathBuf {
        self.path().join(SCRATCH)
    }

    pub fn rootdisk(&self, record: &Record) -> PathBuf {
        self.root.rootdisks().join(&record.rootdisk)
    }

    /// Held by whoever changes the folder.
    pub fn lock_path(&self) -> PathBuf {
        self.root.lock(&format!("instance-{}", self.id))
    }

    /// Held by a `delete` while it waits for the other lock.
    pub fn deletion_path(&self) -> PathBuf {
        self.root.lock(&format!("deletion-{}", self.id))
    }

    pub fn exists(&self) -> Result<bool> {
        self.path().try_exists().at("inspect", &self.path())
    }

    fn parse(&self, bytes: &[u8]) -> Option<Record> {
        serde_json::from_slice::<Record>(bytes).ok().filter(|record| record.id == self.id)
    }

    fn own_record(&self) -> Result<Option<Record>> {
        Ok(files::read_optional(&self.path().join(RECORD))?.and_then(|bytes| self.parse(&bytes)))
    }

    /// The record, or else its copy. `None` if there is no such instance, or neither can be read.
    pub fn any_record(&self) -> Result<Option<Record>> {
        match self.own_record()? {
            None if self.exists()? && self.root.database().exists() => {
                match Database::open(&self.root).and_then(|database| database.instance(self.id.as_str())) {
                    Err(error) if error.reason() == Database::DAMAGED => Ok(None),
                    row => Ok(row?.and_then(|row| self.parse(row.record.as_bytes()))),
                }
            }
            own => Ok(own),
        }
    }

    /// `None` if there is no such instance.
    pub fn record(&self) -> Result<Option<Record>> {
        // Asked first, since an instance that is created just now has its folder only later.
        let existed = self.exists()?;
        match self.any_record()? {
            None if existed && self.exists()? => {
                let lost = Error::storage(format!("{} is missing or damaged", self.path().join(RECORD).display()));
                Err(lost.hint(format!("run `davit instance delete {}`, and create it again", self.id)))
            }
            record => Ok(record),
        }
    }

    fn link(&self) -> Result<Option<String>> {
        let path = self.path().join(PIN);
        match fs::read_link(&path) {
            Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => Ok(None),
            target => Ok(Some(disk_name(&target.at("read", &path)?))),
        }
    }

    /// The name of the disk that it keeps.
    pub fn pin(&self) -> Result<Option<String>> {
        match self.link()? {
            None => Ok(self.any_record()?.map(|record| record.rootdisk)),
            link => Ok(link),
        }
    }

    /// The caller has a lease on the disk.
    pub fn create(&self, record: &Record) -> Result<()> {
        durable::create_dir_all(&self.root.instances())?;
        let staged = Staged::dir_in(&self.root.instances())?;
        let pin = staged.path().join(PIN);
        std::os::unix::fs::symlink(self.rootdisk(record), &pin).at("create the link", &pin)?;
        // Nobody sees these names before the folder's own sync.
        stage_scratch(staged.path(), record)?.commit_unseen(&staged.path().join(SCRATCH))?;
        stage_record(staged.path(), record)?.commit_unseen(&staged.path().join(RECORD))?;
        staged.commit(&self.path())
    }

    pub fn problems(&self, record: &Record) -> Result<Vec<&'static str>> {
        let found = [
            (self.own_record()?.is_none(), "its record is missing or damaged"),
            (self.link()?.as_ref() != Some(&record.rootdisk), "its pin is missing or wrong"),
            (!self.scratch().exists(), "its scratch disk is missing"),
            (!self.rootdisk(record).exists(), "its root disk is missing"),
        ];
        Ok(found.into_iter().filter_map(|(is_so, problem)| is_so.then_some(problem)).collect())
    }

    /// Writes again whatever is missing. A scratch disk that is there is the guest's, and stays as it is.
    pub fn restore(&self, record: &Record) -> Result<()> {
        let path = self.path();
        if self.link()?.as_ref() != Some(&record.rootdisk) {
            durable::symlink(&self.rootdisk(record), &path.join(PIN))?;
        }
        if self.own_record()?.is_none() {
            stage_record(&path, record)?.commit(&path.join(RECORD))?;
        }
        if !self.scratch().try_exists().at("inspect", &self.scratch())? {
            stage_scratch(&path, record)?.commit(&self.scratch())?;
        }
        Ok(())
    }
}

fn stage_scratch(folder: &Path, record: &Record) -> Result<Staged> {
    let file = Staged::private_file_in(folder)?;
    disk::format_scratch(&file, record.ephemeral_disk_bytes, record.id.as_str()).map(|()| file)
}

fn stage_record(folder: &Path, record: &Record) -> Result<Staged> {
    let file = Staged::file_in(folder)?;
    file.write_all(&serde_json::to_vec_pretty(record).map_err(Error::storage)?).map(|()| file)
}

/// Each folder in `instances/`, with its id if it has one.
fn folders(root: &Root) -> Result<Vec<(Option<Id>, PathBuf)>> {
    let folder = root.instances();
    let mut found = Vec::new();
    for entry in files::optional(fs::read_dir(&folder)).at("list", &folder)?.into_iter().flatten() {
        let entry = entry.at("list", &folder)?;
        if entry.file_type().is_ok_and(|kind| !kind.is_file()) {
            found.push((entry.file_name().to_str().and_then(|name| name.parse().ok()), entry.path()));
        }
    }
    found.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(found)
}

/// Sorted.
pub(crate) fn ids(root: &Root) -> Result<Vec<Id>> {
    Ok(folders(root)?.into_iter().filter_map(|(id, _)| id).collect())
}

#[derive(Default)]
pub(crate) struct Pins {
    /// By the disk's name.
    pub by_disk: HashMap<String, Vec<Id>>,
    pub instances: u64,
    /// Folders on their way in or out.
    pub staged: Vec<PathBuf>,
}

impl Pins {
    /// A pin that cannot be read is an error, so that nothing is evicted on a guess.
    pub fn read(root: &Root) -> Result<Self> {
        let mut pins = Self::default();
        for (id, path) in folders(root)? {
            let Some(id) = id else {
                pins.staged.extend(durable::is_staged(&path).then_some(path));
                continue;
            };
            let folder = Folder { root: root.clone(), id };
            if let Some(disk) = folder.pin()? {
                pins.instances += 1;
                pins.by_disk.entry(disk).or_default().push(folder.id);
            }
        }
        Ok(pins)
    }
}

/// Brings the database in line with the folders, as after a kill between the two. An instance that is being changed
/// is left to whoever changes it.
pub(crate) async fn reconcile(root: &Root) -> Result<()> {
    with_root(root, |root| {
        let rows: HashSet<String> = Database::open(root)?.instances()?.into_iter().map(|row| row.id).collect();
        let present: HashSet<String> = ids(root)?.iter().map(Id::to_string).collect();
        let differing: Vec<Id> = rows.symmetric_difference(&present).filter_map(|id| id.parse().ok()).collect();
        // Each lock is an open file.
        for ids in differing.chunks(128) {
            let (mut locks, mut changes) = (Vec::new(), Vec::new());
            for folder in ids.iter().map(|id| Folder { root: root.clone(), id: id.clone() }) {
                let Some(lock) = Lock::try_exclusive(&folder.lock_path())? else { continue };
                locks.push(lock);
                match folder.own_record()? {
                    Some(record) => changes.push(Change::Put(record.row()?)),
                    None if folder.exists()? => {}
                    None => changes.push(Change::Remove(folder.id.to_string())),
                }
            }
            Database::open(root)?.apply(&changes)?;
        }
        Ok(())
    })
    .await
}
