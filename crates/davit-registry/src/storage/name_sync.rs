//! Makes the names in a storage folder durable.
//!
//! That a file or a folder is there proves nothing: whoever made it may still be syncing, or may have been killed
//! first. So a name counts only once this process has synced the folder that holds it, and each one above.

use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use davit_base::{IoContext, Result};
use davit_store::{durable, files};
use quick_cache::sync::Cache;

/// The cache stays under a megabyte. A name that is forgotten costs one more sync.
const MAX_CACHED_NAMES: usize = 20_000;

pub struct NameSyncer {
    root: PathBuf,
    hasher: RandomState,
    /// Hashes of the synced names. Each includes the inode and the birth time, so a name that is made again is synced again.
    durable: Cache<u64, ()>,
}

impl NameSyncer {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), hasher: RandomState::new(), durable: Cache::new(MAX_CACHED_NAMES) }
    }

    /// Syncs all that leads from the root to `path`. Doing so after the rename, and not with each new folder, lets a
    /// journalling file system commit once.
    pub fn make_durable(&self, path: &Path) -> Result<()> {
        let mut synced = Vec::new();
        for path in path.ancestors().take_while(|path| *path != self.root) {
            let Some(found) = files::optional(fs::symlink_metadata(path)).at("inspect", path)? else { continue };
            let name = self.hasher.hash_one((path, found.ino(), found.created().or_else(|_| found.modified()).ok()));
            if self.durable.get(&name).is_some() {
                break;
            }
            sync_folder(durable::parent(path))?;
            synced.push(name);
        }

        for name in synced {
            self.durable.insert(name, ());
        }
        Ok(())
    }
}

/// Fsyncs a folder. One that is gone is no error: the process that pruned it syncs its parent.
pub fn sync_folder(folder: &Path) -> Result<()> {
    match durable::sync_dir(folder) {
        Err(error) if error.find::<io::Error>().is_some_and(|cause| cause.kind() == io::ErrorKind::NotFound) => Ok(()),
        synced => synced,
    }
}
