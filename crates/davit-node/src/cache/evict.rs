//! Removes what nobody holds: leftovers always, and the rest least recently used first, until a goal is met.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result, fault, task};
use davit_store::{GcLock, Lock, LockName, StateDir, durable, files};
use serde::Serialize;

use super::{Item, Kind, Pool, Survey};
use crate::instance;
use crate::metrics::{self, Tally};

/// The kernel frees a file's blocks when it is closed, which takes a while for a large one. So this many are closed
/// only after starts may go on again.
const CLOSED_LATER: usize = 128;

pub(super) struct Goal {
    /// For the cache.
    pub max_bytes: u64,
    /// On its file system.
    pub free_bytes: u64,
    /// Partial downloads go too, and so do the blobs that no manifest names.
    pub unneeded: bool,
    /// Goes in any case, unless it is held.
    pub damaged: Option<PathBuf>,
    /// Stays as if it were leased.
    pub spared: HashSet<String>,
    pub dry_run: bool,
}

impl Default for Goal {
    fn default() -> Self {
        let spared = HashSet::new();
        Self { max_bytes: u64::MAX, free_bytes: 0, unneeded: false, damaged: None, spared, dry_run: false }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Collected {
    pub dry_run: bool,
    pub removed: Vec<Item>,
    pub freed_bytes: u64,
    /// What the cache holds afterwards.
    pub bytes: u64,
    /// False if what is pinned or in use keeps the cache above the size that was asked for.
    pub reached_target: bool,
    /// The first removal that failed.
    #[serde(skip)]
    pub(super) failure: Option<Error>,
}

impl Collected {
    pub(super) fn all_or_error(mut self) -> Result<Self> {
        self.failure.take().map_or(Ok(self), Err)
    }
}

impl Goal {
    /// An item that cannot be removed is passed over: it would come first every time, and end all eviction.
    pub async fn pursue(self, root: &StateDir, tally: &Tally) -> Result<Collected> {
        let (lock, root, tally) = (GcLock::acquire(root).await?, root.clone(), tally.clone());
        task::blocking(move || {
            let (survey, free) = (Survey::take(&root, &self.spared)?, Pool::at(root.path())?.free_bytes);
            if self.dry_run {
                return Ok(self.collect(&survey, free, |_| Ok(true)));
            }
            let mut remover = Remover { root: &root, tally, open: Vec::new(), is_settled: false };
            let mut collected = self.collect(&survey, free, |item| remover.remove(item));
            collected.failure = collected.failure.or(sweep_locks(&root).err());
            drop(lock);
            Ok(collected)
        })
        .await
    }

    fn is_rubbish(&self, item: &Item, survey: &Survey) -> bool {
        let is_unneeded = match (item.kind, &item.digest) {
            (Kind::Blob, Some(digest)) => !survey.named.contains(digest),
            (kind, _) => kind == Kind::Download,
        };
        item.kind == Kind::Temporary || self.damaged.as_ref() == Some(&item.path) || self.unneeded && is_unneeded
    }

    fn collect(&self, survey: &Survey, free: u64, mut remove: impl FnMut(&Item) -> Result<bool>) -> Collected {
        let loose = survey.items.iter().filter(|item| !item.is_held());
        let (rubbish, useful): (Vec<_>, Vec<_>) = loose.partition(|item| self.is_rubbish(item, survey));
        let bytes = survey.bytes();
        let wanted = bytes.saturating_sub(self.max_bytes).max(self.free_bytes.saturating_sub(free));
        let mut collected = Collected { dry_run: self.dry_run, ..Collected::default() };
        for (number, &item) in rubbish.iter().chain(&useful).enumerate() {
            if number >= rubbish.len() && collected.freed_bytes >= wanted {
                break;
            }
            match remove(item) {
                Ok(true) => {
                    collected.freed_bytes += item.bytes;
                    collected.removed.push(item.clone());
                }
                Ok(false) => {}
                Err(error) => collected.failure = collected.failure.or(Some(error)),
            }
        }
        collected.bytes = bytes - collected.freed_bytes;
        collected.reached_target = collected.bytes <= self.max_bytes;
        collected
    }
}

struct Remover<'a> {
    root: &'a StateDir,
    tally: Tally,
    open: Vec<File>,
    is_settled: bool,
}

impl Remover<'_> {
    /// False if it turns out to be in use.
    fn remove(&mut self, item: &Item) -> Result<bool> {
        // These go because an instance has gone, which a power cut must then not take back.
        if !self.is_settled && (item.kind == Kind::Disk || item.path.starts_with(self.root.instances())) {
            instance::settle(self.root)?;
            self.is_settled = true;
        }
        self.open.extend((self.open.len() < CLOSED_LATER).then(|| File::open(&item.path).ok()).flatten());
        match (item.kind, &item.digest) {
            (Kind::Download, Some(digest)) => {
                // Not every download has a lease, so one may have resumed since the survey.
                let Some(_lock) = Lock::try_exclusive(&self.root.blob_lock(digest))? else { return Ok(false) };
                discard(&item.path)?;
            }
            (Kind::Temporary, None) => {
                // It may have been found in the moment between its creation and its lock.
                let Some(_lock) = durable::abandoned(&item.path) else { return Ok(false) };
                discard(&item.path)?;
            }
            // The disk first, since a disk that exists must be described.
            (Kind::Disk, _) => durable::remove(&item.path).and_then(|_| discard(&item.meta_path()))?,
            _ => discard(&item.path)?,
        }
        match (item.kind, &item.digest) {
            (Kind::Disk, Some(digest)) => {
                tracing::info!(resolved_digest = %digest, bytes = item.bytes, "evicted a root disk");
            }
            _ => tracing::debug!(bytes = item.bytes, "evicted {}", item.path.display()),
        }
        self.tally.add(&metrics::EVICTIONS, item.kind.name(), 1);
        self.tally.add(&metrics::EVICTED_BYTES, item.kind.name(), item.bytes);
        Ok(true)
    }
}

/// With no sync: a file that comes back after a power cut is still whole.
fn discard(path: &Path) -> Result<()> {
    fault::step("remove", path).at("remove", path).and_then(|()| durable::discard(path))
}

/// Letting go of a lock removes its file.
fn sweep_locks(root: &StateDir) -> Result<()> {
    let folder = root.locks();
    durable::sweep(&folder)?;
    for path in files::list(&folder)? {
        match LockName::of_path(&path) {
            // It is the sign that its builder may have died before it synced the disk's name.
            Some(LockName::Disk(_)) => {
                if let Some(_lock) = Lock::try_exclusive(&path)? {
                    let folders = files::list(&root.rootdisks())?;
                    folders.iter().filter(|path| path.is_dir()).try_for_each(|path| durable::sync_dir(path))?;
                }
            }
            // Taken, it would cancel a start of that instance, so there must be none.
            Some(LockName::InstanceDeletion(id)) => {
                if let Some(_no_start) = Lock::try_exclusive(&root.lock(LockName::Instance(id)))? {
                    Lock::try_exclusive(&path)?;
                }
            }
            // To whoever finds one of these taken, it means nothing but "wait".
            Some(LockName::Blob(_) | LockName::DiskWaiters(_) | LockName::Instance(_) | LockName::InstanceQueue(_)) => {
                Lock::try_exclusive(&path)?;
            }
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_download_that_resumes_after_the_survey_stays() {
        let dir = tempfile::tempdir().unwrap();
        let (root, digest) = (StateDir::new(dir.path()).unwrap(), davit_oci::Digest::of(b""));
        durable::write(&root.partial(&digest), b"part").unwrap();
        let item = Survey::take(&root, &HashSet::new()).unwrap().items.remove(0);
        let mut remover = Remover { root: &root, tally: Tally::default(), open: Vec::new(), is_settled: false };
        let download = Lock::try_exclusive(&root.blob_lock(&digest)).unwrap();
        assert!(!remover.remove(&item).unwrap() && item.path.exists());
        drop(download);
        assert!(remover.remove(&item).unwrap() && !item.path.exists());
    }
}
