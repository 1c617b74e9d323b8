//! Makes the names in a storage folder durable.
//!
//! That a file or a folder is there proves nothing: whoever made it may still be syncing, or may have been killed
//! first. So a name counts only once this process has synced the folder that holds it, and each one above.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use davit_base::{IoContext, Result, fault};
use davit_store::{durable, files};

use crate::recent::Recent;

/// Under a megabyte. A name that is forgotten costs one more sync.
const REMEMBERED: u64 = 20_000;

pub struct Names {
    root: PathBuf,
    hasher: RandomState,
    /// With its inode and its birth, so that what is removed and made again is another name.
    durable: Recent<u64, ()>,
}

impl Names {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), hasher: RandomState::new(), durable: Recent::new(REMEMBERED) }
    }

    /// Syncs all that leads from the root to `path`. Doing so after the rename, and not with each new folder, lets a
    /// journalling file system commit once.
    pub fn secure(&self, path: &Path) -> Result<()> {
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
        synced.into_iter().for_each(|name| self.durable.insert(name, (), 1));
        Ok(())
    }
}

/// If the folder is gone, whoever pruned it syncs the one above.
pub fn sync_folder(folder: &Path) -> Result<()> {
    let synced = fault::step("sync the folder", folder).and_then(|()| File::open(folder)?.sync_all());
    files::optional(synced).map(drop).at("sync the folder", folder)
}
