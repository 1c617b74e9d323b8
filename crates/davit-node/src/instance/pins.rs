//! All the instances at once: their ids, and the disks that they pin.

use std::fs;
use std::path::{Path, PathBuf};

use davit_base::{Id, IoContext, Result};
use davit_store::{StateDir, durable, files};

use super::dir::{InstanceDir, fsync_instances};
use crate::cache::{PinSource, Pins};

/// The folders in `instances/`, sorted. Anything else there, such as a hypervisor's socket, is not davit's.
fn folders(state_dir: &StateDir) -> Result<Vec<PathBuf>> {
    let parent = state_dir.instances();
    let Some(entries) = files::optional(fs::read_dir(&parent)).at("list", &parent)? else { return Ok(Vec::new()) };

    let mut folders = Vec::new();
    for entry in entries {
        let entry = entry.at("list", &parent)?;
        let path = entry.path();
        let Some(kind) = files::optional(entry.file_type()).at("inspect", &path)? else { continue };
        if kind.is_dir() || (kind.is_symlink() && path.is_dir()) {
            folders.push(path);
        }
    }
    folders.sort();
    Ok(folders)
}

fn id_of(folder: &Path) -> Option<Id> {
    folder.file_name()?.to_str()?.parse().ok()
}

/// The ids of all instances, sorted.
pub fn ids(state_dir: &StateDir) -> Result<Vec<Id>> {
    Ok(folders(state_dir)?.iter().filter_map(|folder| id_of(folder)).collect())
}

/// Tells the cache which disks the instances pin.
pub struct InstancePins {
    state_dir: StateDir,
}

impl InstancePins {
    pub fn new(state_dir: StateDir) -> Self {
        Self { state_dir }
    }
}

impl PinSource for InstancePins {
    fn pins(&self) -> Result<Pins> {
        let mut pins = Pins::default();
        for folder in folders(&self.state_dir)? {
            if let Some(id) = id_of(&folder) {
                let dir = InstanceDir::new(&self.state_dir, id);
                if let Some(disk) = dir.pinned_disk()? {
                    pins.by_disk.entry(disk).or_default().push(dir.id);
                }
            } else if durable::is_staged(&folder) {
                pins.staged.push(folder);
            }
        }
        Ok(pins)
    }

    fn fsync_removals(&self) -> Result<()> {
        fsync_instances(&self.state_dir)
    }
}
