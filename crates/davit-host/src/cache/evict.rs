//! Removes what nobody holds: leftovers always, and the rest least recently used first, until a goal is met.

use std::collections::HashSet;
use std::fs::File;
use std::path::PathBuf;

use davit_base::{Result, task};
use davit_oci::Digest;
use davit_store::{Lease, Lock, Root, durable, files};

use super::{Collected, Item, Kind, Pool, Survey};
use crate::metrics::{self, Tally};

/// The kernel frees a file's blocks when it is closed, which takes a while for a large one. So this many are closed
/// only after starts may go on again.
const CLOSED_LATER: usize = 128;

/// Lock files that a killed process leaves behind, and that mean nothing but "wait" to whoever finds them taken.
const LOCKS: [&str; 4] = ["blob-", "disk-", "waiters-", "instance-"];

pub(super) struct Goal {
    /// For the cache.
    pub max_bytes: u64,
    /// On its file system.
    pub free_bytes: u64,
    /// If set, partial downloads go too, and so do the blobs that no manifest names, but for these.
    pub unneeded_but: Option<HashSet<Digest>>,
    /// Goes in any case, unless it is held.
    pub damaged: Option<PathBuf>,
    /// Stays as if it were leased.
    pub spared: HashSet<String>,
    pub dry_run: bool,
}

impl Default for Goal {
    fn default() -> Self {
        let spared = HashSet::new();
        Self { max_bytes: u64::MAX, free_bytes: 0, unneeded_but: None, damaged: None, spared, dry_run: false }
    }
}

impl Goal {
    pub async fn pursue(self, root: &Root, tally: &Tally) -> Result<Collected> {
        let (lock, root, tally) = (Lease::hold_off(root).await?, root.clone(), tally.clone());
        task::blocking(move || {
            let plan = self.plan(&Survey::take(&root, &self.spared)?, Pool::at(root.path())?.free_bytes);
            if self.dry_run {
                return Ok(plan);
            }
            let mut open = Vec::new();
            for item in &plan.removed {
                open.extend((open.len() < CLOSED_LATER).then(|| File::open(&item.path).ok()).flatten());
                remove(item)?;
                tally.add(&metrics::EVICTIONS, item.kind.name(), 1);
                tally.add(&metrics::EVICTED_BYTES, item.kind.name(), item.bytes);
            }
            sweep_locks(&root)?;
            drop(lock);
            Ok(plan)
        })
        .await
    }

    fn is_rubbish(&self, item: &Item, survey: &Survey) -> bool {
        let unneeded = |but: &HashSet<Digest>| match (item.kind, &item.digest) {
            (Kind::Blob, Some(digest)) => !survey.named.contains(digest) && !but.contains(digest),
            (kind, _) => kind == Kind::Download,
        };
        item.kind == Kind::Temporary
            || self.damaged.as_ref() == Some(&item.path)
            || self.unneeded_but.as_ref().is_some_and(unneeded)
    }

    fn plan(&self, survey: &Survey, free: u64) -> Collected {
        let loose = survey.items.iter().filter(|item| !item.is_held());
        let (rubbish, useful): (Vec<_>, Vec<_>) = loose.partition(|item| self.is_rubbish(item, survey));
        let bytes = survey.bytes();
        let wanted = bytes.saturating_sub(self.max_bytes).max(self.free_bytes.saturating_sub(free));
        let mut plan = Collected { dry_run: self.dry_run, ..Collected::default() };
        for (number, item) in rubbish.iter().chain(&useful).enumerate() {
            if number >= rubbish.len() && plan.freed_bytes >= wanted {
                break;
            }
            plan.freed_bytes += item.bytes;
            plan.removed.push((*item).clone());
        }
        plan.bytes = bytes - plan.freed_bytes;
        plan.reached_target = plan.bytes <= self.max_bytes;
        plan
    }
}

fn remove(item: &Item) -> Result<()> {
    match item.kind {
        Kind::Temporary if item.digest.is_none() => {
            // It may have been found in the moment between its creation and its lock.
            if let Some(_lock) = durable::abandoned(&item.path) {
                durable::discard(&item.path)?;
            }
        }
        // The disk first, since a disk that exists must be described.
        Kind::Disk => durable::remove(&item.path).and_then(|_| durable::discard(&item.meta_path()))?,
        // One that comes back after a power cut is still whole.
        _ => durable::discard(&item.path)?,
    }
    match (item.kind, &item.digest) {
        (Kind::Disk, Some(digest)) => {
            tracing::info!(resolved_digest = %digest, bytes = item.bytes, "evicted a root disk")
        }
        _ => tracing::debug!(bytes = item.bytes, "evicted {}", item.path.display()),
    }
    Ok(())
}

fn sweep_locks(root: &Root) -> Result<()> {
    let folder = root.lock("");
    durable::sweep(&folder)?;
    for path in files::list(&folder)? {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if LOCKS.iter().any(|start| name.starts_with(start)) {
            Lock::try_exclusive(&path)?;
        }
    }
    Ok(())
}
