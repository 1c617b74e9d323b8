//! Finds the instances that `cache check` must report or repair.

use std::collections::HashSet;

use davit_base::{Id, Result};
use davit_store::StateDir;

use super::dir::InstanceDir;
use super::pins::ids;

pub struct DamagedInstance {
    pub id: Id,
    /// The name of the disk that it pins.
    pub rootdisk: Option<String>,
    /// Empty if only the content of its root disk is damaged.
    pub problems: Vec<&'static str>,
}

/// The instances that lack a file, or pin one of `damaged_disks`.
pub fn find_damaged(state_dir: &StateDir, damaged_disks: HashSet<String>) -> Result<Vec<DamagedInstance>> {
    let mut damaged = Vec::new();
    for id in ids(state_dir)? {
        let dir = InstanceDir::new(state_dir, id);
        let problems = match dir.record_or_copy()? {
            Some(record) => dir.problems(&record)?,
            None => vec!["its record is lost"],
        };
        let rootdisk = dir.pinned_disk()?;
        let pins_damaged_disk = rootdisk.as_ref().is_some_and(|disk| damaged_disks.contains(disk));

        // An instance that was deleted meanwhile lacks everything, and is not damaged.
        if (pins_damaged_disk || !problems.is_empty()) && dir.exists()? {
            damaged.push(DamagedInstance { id: dir.id, rootdisk, problems });
        }
    }
    Ok(damaged)
}
