//! All the instances at once: their ids, and the disks that they keep.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;

use davit_base::{IoContext, Result};
use davit_store::{StateDir, durable, files};

use super::Id;
use super::folder::Folder;

/// Each folder in `instances/`, with its id if it has one. Anything else there, such as a hypervisor's socket, is not
/// davit's.
fn folders(root: &StateDir) -> Result<Vec<(Option<Id>, PathBuf)>> {
    let folder = root.instances();
    let mut found = Vec::new();
    for entry in files::optional(fs::read_dir(&folder)).at("list", &folder)?.into_iter().flatten() {
        let entry = entry.at("list", &folder)?;
        let kind = files::optional(entry.file_type()).at("inspect", &entry.path())?;
        if kind.is_some_and(|kind| kind.is_dir() || kind.is_symlink() && entry.path().is_dir()) {
            found.push((entry.file_name().to_str().and_then(|name| name.parse().ok()), entry.path()));
        }
    }
    found.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(found)
}

/// Sorted.
pub(crate) fn ids(root: &StateDir) -> Result<Vec<Id>> {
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
    pub fn read(root: &StateDir) -> Result<Self> {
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
