//! An instance's folder, `instances/<id>/`, which appears and goes in one rename.
//!
//! ```text
//! scratch.ext4
//! instance.json    its record, of which the database has a copy
//! pin              a link to its root disk; only the last two parts of the target count, so the root can move
//! ```
//!
//! The pin is the link, because 10,000 links are read in a blink. Where it is gone, the record pins, or else its copy.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result, fault};
use davit_store::database::{Database, DatabaseError};
use davit_store::durable::{self, Staged};
use davit_store::{StateDir, files};

use super::{Id, Record};
use crate::cache::disk_name;
use crate::disk;

const SCRATCH: &str = "scratch.ext4";
const RECORD: &str = "instance.json";
const PIN: &str = "pin";

/// Before the umask, which can thus let in a hypervisor that shares davit's group, and nobody else.
const SCRATCH_MODE: u32 = 0o660;

#[derive(Clone)]
pub(super) struct Folder {
    pub root: StateDir,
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

    pub fn exists(&self) -> Result<bool> {
        self.path().try_exists().at("inspect", &self.path())
    }

    pub fn own_record(&self) -> Result<Option<Record>> {
        files::read_optional(&self.path().join(RECORD))?.map_or(Ok(None), |bytes| Record::parse(&bytes, &self.id))
    }

    /// The record, or else its copy. `None` if there is no such instance, or neither can be read.
    pub fn any_record(&self) -> Result<Option<Record>> {
        match self.own_record()? {
            None if self.exists()? && self.root.database().exists() => self.copy(),
            own => Ok(own),
        }
    }

    fn copy(&self) -> Result<Option<Record>> {
        let row = match Database::open(&self.root).and_then(|database| database.instance(self.id.as_str())) {
            Err(error) if DatabaseError::Corrupt.caused(&error) => None,
            row => row?,
        };
        // After a power cut, the database may still describe an earlier instance with this id.
        let row = row.filter(|row| self.link().ok().flatten().is_none_or(|disk| disk == row.rootdisk));
        row.map_or(Ok(None), |row| Record::parse(row.record.as_bytes(), &self.id))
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

    /// A link cannot be synced by itself, so a power cut may leave one that names no disk. That counts as none.
    fn link(&self) -> Result<Option<String>> {
        let path = self.path().join(PIN);
        match fs::read_link(&path) {
            Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => Ok(None),
            target => Ok(Some(disk_name(&target.at("read", &path)?)).filter(|name| name.ends_with(".ext4"))),
        }
    }

    fn links_to(&self, record: &Record) -> bool {
        self.link().is_ok_and(|disk| disk.as_ref() == Some(&record.rootdisk))
    }

    /// The name of the disk that it keeps.
    pub fn pin(&self) -> Result<Option<String>> {
        match self.link() {
            Ok(Some(disk)) => Ok(Some(disk)),
            no_link => self.any_record()?.map_or(no_link, |record| Ok(Some(record.rootdisk))),
        }
    }

    /// The caller has a lease on the disk. This waits for the storage twice: for the content, and for its name.
    pub fn create(&self, record: &Record) -> Result<()> {
        durable::create_dir_all(&self.root.instances())?;
        let staged = Staged::dir_in(&self.root.instances())?;
        let [pin, scratch, own] = [PIN, SCRATCH, RECORD].map(|name| staged.path().join(name));
        let linked = fault::step("create the link", &pin);
        linked.and_then(|()| std::os::unix::fs::symlink(self.rootdisk(record), &pin)).at("create the link", &pin)?;
        let (scratch_file, own_file) = (write_scratch(&scratch, record)?, write_record(&own, record)?);
        sync_together([(&own_file, &own), (staged.file(), staged.path())], (&scratch_file, &scratch))?;
        durable::rename(staged.path(), &self.path())
    }

    pub fn problems(&self, record: &Record) -> Result<Vec<&'static str>> {
        let found = [
            (self.own_record()?.is_none(), "its record is missing or damaged"),
            (!self.links_to(record), "its pin is missing or wrong"),
            (!self.scratch().exists(), "its scratch disk is missing"),
            (!self.rootdisk(record).exists(), "its root disk is missing"),
        ];
        Ok(found.into_iter().filter_map(|(is_so, problem)| is_so.then_some(problem)).collect())
    }

    /// Writes again whatever is missing. A scratch disk that is there is the guest's, and stays as it is.
    pub fn restore(&self, record: &Record) -> Result<()> {
        let (path, instances) = (self.path(), self.root.instances());
        durable::sweep(&path)?;
        let put_back = |name: &str, write: fn(&Path, &Record) -> Result<File>| {
            let staged = Staged::dir_in(&path)?;
            let fresh = staged.path().join(name);
            durable::sync_file(&write(&fresh, record)?, &fresh)?;
            durable::rename(&fresh, &path.join(name))
        };
        if !self.links_to(record) {
            durable::symlink(&self.rootdisk(record), &path.join(PIN))?;
        }
        if self.own_record()?.is_none() {
            put_back(RECORD, write_record)?;
        }
        if !self.scratch().try_exists().at("inspect", &self.scratch())? {
            put_back(SCRATCH, write_scratch)?;
        }
        // Whoever gave these their names may have been killed before it synced them.
        let open = |folder: &Path| File::open(folder).at("open", folder);
        sync_together([(&open(&path)?, &path)], (&open(&instances)?, &instances))
    }

    /// Says whether it was there.
    pub fn remove(&self) -> Result<bool> {
        let removed = durable::remove(&self.path())?;
        if !removed {
            settle(&self.root)?;
        }
        Ok(removed)
    }
}

/// Makes it durable that an instance is gone, which a `delete` that was killed, or is still at work, has not done.
pub(crate) fn settle(root: &StateDir) -> Result<()> {
    if root.instances().exists() { durable::sync_dir(&root.instances()) } else { Ok(()) }
}

fn write_scratch(path: &Path, record: &Record) -> Result<File> {
    let file =
        File::options().read(true).write(true).create_new(true).mode(SCRATCH_MODE).open(path).at("create", path)?;
    disk::format_scratch(&file, path, record.ephemeral_disk_bytes, record.id.as_str()).map(|()| file)
}

fn write_record(path: &Path, record: &Record) -> Result<File> {
    let bytes = serde_json::to_vec_pretty(record).map_err(Error::storage)?;
    let mut file = File::create_new(path).at("create", path)?;
    fault::step("write", path).and_then(|()| file.write_all(&bytes)).at("write", path).map(|()| file)
}

/// Syncs all at once, so that they share one wait for a slow disk. `slowest` gets this thread.
fn sync_together<const N: usize>(others: [(&File, &Path); N], slowest: (&File, &Path)) -> Result<()> {
    std::thread::scope(|scope| {
        let threads = others.map(|(file, path)| scope.spawn(move || durable::sync_file(file, path)));
        durable::sync_file(slowest.0, slowest.1)?;
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
