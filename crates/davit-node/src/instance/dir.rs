//! An instance's folder, `instances/<id>/`, which appears and goes in one rename.
//!
//! ```text
//! scratch.ext4
//! instance.json    its record, of which the database has a copy
//! env              the spec's variables, if it has any
//! pin              a link to its root disk; only the last two parts of the target count, so the state folder can move
//! ```
//!
//! The pin is a link because 10,000 links are quick to read. If the link is gone, the record pins the disk, and if that
//! is gone too, the database's copy does.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use davit_base::{Error, Id, IoContext, Result, fault};
use davit_store::database::{Database, DatabaseError};
use davit_store::durable::{self, Staged};
use davit_store::{StateDir, files, managed, reserve};
use davit_vm::Environment;

use super::env_file;
use super::record::Record;
use crate::cache::disk_meta::STACK_SUFFIX;
use crate::cache::disk_name;
use crate::disk::DiskFiles;

pub(super) const SCRATCH: &str = "scratch.ext4";
const RECORD: &str = "instance.json";
const PIN: &str = "pin";

/// The drives on which a Firecracker config gives the guest its process, for davit's init and for the user's own.
pub const WORKLOAD_DRIVE: &str = "workload";
pub const PROCESS_DRIVE: &str = "process";

/// The mode before the umask, which can thus let in a hypervisor that shares davit's group, and nobody else.
pub const SCRATCH_MODE: u32 = 0o660;

#[derive(Clone)]
pub struct InstanceDir {
    state_dir: StateDir,
    pub id: Id,
}

impl InstanceDir {
    pub fn new(state_dir: &StateDir, id: Id) -> Self {
        Self { state_dir: state_dir.clone(), id }
    }

    pub fn path(&self) -> PathBuf {
        self.state_dir.instances().join(&self.id)
    }

    pub fn scratch(&self) -> PathBuf {
        self.path().join(SCRATCH)
    }

    pub fn rootdisk(&self, record: &Record) -> PathBuf {
        self.state_dir.rootdisks().join(&record.rootdisk)
    }

    pub fn disk_files(&self, record: &Record) -> DiskFiles {
        record.image.disk_files(&self.state_dir, record.options.stacked)
    }

    pub fn exists(&self) -> Result<bool> {
        self.path().try_exists().at("inspect", &self.path())
    }

    /// The record in the folder. `None` if it is missing or damaged.
    pub fn own_record(&self) -> Result<Option<Record>> {
        match files::read_optional(&self.path().join(RECORD))? {
            Some(bytes) => Record::parse(&bytes, &self.id),
            None => Ok(None),
        }
    }

    /// The record, or else the database's copy. `None` if there is no such instance, or neither can be read.
    pub fn record_or_copy(&self) -> Result<Option<Record>> {
        match self.own_record()? {
            None if self.exists()? && self.state_dir.database().exists() => self.database_copy(),
            own => Ok(own),
        }
    }

    fn database_copy(&self) -> Result<Option<Record>> {
        let row = match Database::open(&self.state_dir).and_then(|database| database.instance(self.id.as_str())) {
            Err(error) if DatabaseError::Corrupt.caused(&error) => None,
            row => row?,
        };
        let Some(row) = row else { return Ok(None) };

        // After a power cut, the database may still describe an earlier instance with this id.
        if matches!(self.pin_target(), Ok(Some(disk)) if disk != row.rootdisk) {
            return Ok(None);
        }
        Record::parse(row.record.as_bytes(), &self.id)
    }

    /// `None` if there is no such instance. An instance whose record is lost is an error.
    pub fn record(&self) -> Result<Option<Record>> {
        // Look before and after, so that an instance that is created or deleted meanwhile does not seem damaged.
        let existed = self.exists()?;
        match self.record_or_copy()? {
            None if existed && self.exists()? => {
                let error = Error::storage(format!("{} is missing or damaged", self.path().join(RECORD).display()));
                Err(error.hint(format!("run `davit instance delete {}`, and create it again", self.id)))
            }
            record => Ok(record),
        }
    }

    /// The name of the disk that the link points to. A link cannot be synced by itself, so a power cut may leave one
    /// that names no disk, which counts as no link.
    fn pin_target(&self) -> Result<Option<String>> {
        let path = self.path().join(PIN);
        let target = match fs::read_link(&path) {
            Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => return Ok(None),
            target => target.at("read", &path)?,
        };
        let name = disk_name(&target);
        Ok((name.ends_with(".ext4") || name.ends_with(STACK_SUFFIX)).then_some(name))
    }

    fn has_pin_for(&self, record: &Record) -> bool {
        matches!(self.pin_target(), Ok(Some(disk)) if disk == record.rootdisk)
    }

    /// The name of the disk that the instance keeps from eviction.
    pub fn pinned_disk(&self) -> Result<Option<String>> {
        let target = self.pin_target();
        if matches!(target, Ok(Some(_))) {
            return target;
        }
        match self.record_or_copy()? {
            Some(record) => Ok(Some(record.rootdisk)),
            None => target,
        }
    }

    /// The caller has a lease on the disk. This waits for the storage twice: for the content, and for the folder's name.
    pub fn create(&self, record: &Record, env: &Environment) -> Result<()> {
        durable::create_dir_all(&self.state_dir.instances())?;
        let staged = Staged::dir_in(&self.state_dir.instances())?;

        let pin = staged.path().join(PIN);
        fault::step("create the link", &pin).at("create the link", &pin)?;
        std::os::unix::fs::symlink(self.rootdisk(record), &pin).at("create the link", &pin)?;

        env_file::write(staged.path(), env)?;
        let scratch_path = staged.path().join(SCRATCH);
        let scratch = write_scratch(&scratch_path, record)?;
        let record_path = staged.path().join(RECORD);
        let record_file = write_record(&record_path, record)?;

        fsync_together((&scratch, &scratch_path), &[(&record_file, &record_path), (staged.file(), staged.path())])?;
        durable::rename(staged.path(), &self.path())?;
        // A guest can fill the disk, and deleting its instance must work then.
        reserve::stock(self.state_dir.path());
        Ok(())
    }

    pub fn problems(&self, record: &Record) -> Result<Vec<&'static str>> {
        let mut problems = Vec::new();
        if self.own_record()?.is_none() {
            problems.push("its record is missing or damaged");
        }
        if !self.has_pin_for(record) {
            problems.push("its pin is missing or wrong");
        }
        if !self.scratch().exists() {
            problems.push("its scratch disk is missing");
        }
        if !self.rootdisk(record).exists() {
            problems.push("its root disk is missing");
        } else if (record.options.stacked || record.options.verity) && !self.has_all_drives(record)? {
            problems.push("a disk of its stack or a hash tree is missing");
        }
        Ok(problems)
    }

    /// Whether the cache has every root disk of the instance, and the hash trees if it asks for verity.
    pub fn has_all_drives(&self, record: &Record) -> Result<bool> {
        let Some(disk) = self.disk_files(record).find()? else { return Ok(false) };
        Ok(!record.options.verity || disk.drives.iter().all(|drive| drive.verity.is_some()))
    }

    /// Replaces the record `before` and its variables, where they differ from the new ones.
    pub fn update(&self, before: &Record, record: &Record, env: &Environment) -> Result<()> {
        let path = self.path();
        let has_same_env = env_file::read(&path, before).is_ok_and(|stored| stored == *env);
        if !has_same_env || before.options != record.options {
            // An old config must not start the old process, nor keep the old secrets.
            for drive in [WORKLOAD_DRIVE, PROCESS_DRIVE] {
                durable::remove(&path.join(drive))?;
            }
        }
        env_file::write(&path, env)?;
        if before.row()? != record.row()? {
            self.replace_file(RECORD, |path| write_record(path, record))?;
        }
        Ok(())
    }

    /// Writes again whatever is missing. A scratch disk that exists is the guest's, and stays as it is.
    pub fn restore(&self, record: &Record) -> Result<()> {
        let path = self.path();
        durable::sweep(&path)?;
        if !self.has_pin_for(record) {
            durable::symlink(&self.rootdisk(record), &path.join(PIN))?;
        }
        if self.own_record()?.is_none() {
            self.replace_file(RECORD, |path| write_record(path, record))?;
        }
        if !self.scratch().try_exists().at("inspect", &self.scratch())? {
            self.replace_file(SCRATCH, |path| write_scratch(path, record))?;
        }

        // Whoever gave the folder and its files their names may have been killed before it synced them.
        let parent = self.state_dir.instances();
        let folder = File::open(&path).at("open", &path)?;
        let parent_folder = File::open(&parent).at("open", &parent)?;
        fsync_together((&parent_folder, &parent), &[(&folder, &path)])
    }

    /// `write` creates the file at a staged path, from which it is renamed.
    fn replace_file(&self, name: &str, write: impl FnOnce(&Path) -> Result<File>) -> Result<()> {
        let staged = Staged::dir_in(&self.path())?;
        let path = staged.path().join(name);
        durable::sync_file(&write(&path)?, &path)?;
        durable::rename(&path, &self.path().join(name))
    }

    /// Returns whether the instance existed.
    pub fn remove(&self) -> Result<bool> {
        let removed = durable::remove(&self.path())?;
        if !removed {
            fsync_instances(&self.state_dir)?;
        }
        Ok(removed)
    }
}

/// Makes the removal of instances durable, which a `delete` that was killed, or is still at work, has not done.
pub fn fsync_instances(state_dir: &StateDir) -> Result<()> {
    let folder = state_dir.instances();
    if folder.exists() { durable::sync_dir(&folder) } else { Ok(()) }
}

fn write_scratch(path: &Path, record: &Record) -> Result<File> {
    let file =
        File::options().read(true).write(true).create_new(true).mode(SCRATCH_MODE).open(path).at("create", path)?;
    davit_disk::format_scratch(&file, path, record.ephemeral_disk_bytes, record.id.as_str())?;
    Ok(file)
}

fn write_record(path: &Path, record: &Record) -> Result<File> {
    let bytes = serde_json::to_vec_pretty(record).map_err(Error::storage)?;
    let mut file = managed::file_options(path).write(true).create_new(true).open(path).at("create", path)?;
    fault::step("write", path).at("write", path)?;
    file.write_all(&bytes).at("write", path)?;
    Ok(file)
}

/// Syncs all the files at once, so that they share one wait for a slow disk. `slowest` is synced on this thread.
fn fsync_together(slowest: (&File, &Path), others: &[(&File, &Path)]) -> Result<()> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = others
            .iter()
            .map(|(file, path)| davit_base::task::spawn_or_run(scope, || durable::sync_file(file, path)))
            .collect();
        let (file, path) = slowest;
        durable::sync_file(file, path)?;
        for thread in threads {
            thread.join()?;
        }
        Ok(())
    })
}
