//! Brings the database's copies of the records in line with the folders, as after a kill between the two writes.

use std::collections::HashMap;

use davit_base::{Id, Result};
use davit_store::StateDir;
use davit_store::database::{Change, Database, InstanceRow};

use super::dir::InstanceDir;
use super::locks::InstanceLocks;
use super::pins::ids;

/// Each held lock is an open file.
const MAX_LOCKS_HELD: usize = 128;

/// An instance that is being changed is left to whoever changes it.
pub fn reconcile_database(state_dir: &StateDir) -> Result<()> {
    for ids in differing_ids(state_dir)?.chunks(MAX_LOCKS_HELD) {
        let mut locks = Vec::new();
        let mut changes = Vec::new();
        for id in ids {
            let Some(lock) = InstanceLocks::new(state_dir, id).try_lock()? else { continue };
            locks.push(lock);

            let dir = InstanceDir::new(state_dir, id.clone());
            match dir.own_record()? {
                Some(record) => changes.push(Change::Put(record.row()?)),
                // The copy is all that is left of this instance's record.
                None if dir.exists()? => {}
                None => changes.push(Change::Remove(id.to_string())),
            }
        }
        Database::open(state_dir)?.apply(&changes)?;
    }
    Ok(())
}

/// The ids for which the folder and the database disagree.
fn differing_ids(state_dir: &StateDir) -> Result<Vec<Id>> {
    let rows = Database::open(state_dir)?.instances()?;
    let mut rows: HashMap<String, InstanceRow> = rows.into_iter().map(|row| (row.id.clone(), row)).collect();

    let mut differing = Vec::new();
    for id in ids(state_dir)? {
        let dir = InstanceDir::new(state_dir, id);
        let expected = dir.own_record()?.map(|record| record.row()).transpose()?;
        if expected != rows.remove(dir.id.as_str()) {
            differing.push(dir.id);
        }
    }
    differing.extend(rows.keys().filter_map(|id| id.parse::<Id>().ok()));
    Ok(differing)
}
