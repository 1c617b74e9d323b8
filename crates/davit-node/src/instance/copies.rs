//! Brings the database's copies of the records in line with the folders, as after a kill between the two.

use std::collections::HashMap;

use davit_base::Result;
use davit_store::StateDir;
use davit_store::database::{Change, Database, InstanceRow};

use super::folder::Folder;
use super::{Id, ids};

/// Each lock is an open file.
const LOCKED_AT_ONCE: usize = 128;

/// An instance that is being changed is left to whoever changes it.
pub(crate) fn reconcile(root: &StateDir) -> Result<()> {
    let folder = |id| Folder { root: root.clone(), id };
    let rows = Database::open(root)?.instances()?;
    let mut rows: HashMap<String, InstanceRow> = rows.into_iter().map(|row| (row.id.clone(), row)).collect();
    let mut differing = Vec::new();
    for folder in ids(root)?.into_iter().map(folder) {
        if folder.own_record()?.map(|record| record.row()).transpose()? != rows.remove(folder.id.as_str()) {
            differing.push(folder);
        }
    }
    differing.extend(rows.keys().filter_map(|id| id.parse::<Id>().ok()).map(folder));
    for folders in differing.chunks(LOCKED_AT_ONCE) {
        let (mut locks, mut changes) = (Vec::new(), Vec::new());
        for folder in folders {
            let Some(lock) = folder.try_turn()? else { continue };
            locks.push(lock);
            match folder.own_record()? {
                Some(record) => changes.push(Change::Put(record.row()?)),
                // The copy is all that is left of its record.
                None if folder.exists()? => {}
                None => changes.push(Change::Remove(folder.id.to_string())),
            }
        }
        Database::open(root)?.apply(&changes)?;
    }
    Ok(())
}
