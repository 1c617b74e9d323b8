//! Gives the results of a build their names in the cache.

use std::fs::File;
use std::path::Path;

use davit_base::task::Cancel;
use davit_base::{Error, IoContext, Result};
use davit_disk::index::StagedIndex;
use davit_disk::verity::{HashTree, TreeBuilder};
use davit_disk::{Built, BuiltDisk, DiskSummary, parallel, stack};
use davit_oci::Digest;
use davit_store::StateDir;
use davit_store::durable::{self, Staged};
use serde::Serialize;

use super::files::{Disk, DiskFiles, Drive};
use crate::cache::disk_meta::{self, ImageRecord, PartRecord, hash_tree_path, meta_path, part_path};

/// Each commit mostly waits for its fsyncs, and a journal writes those of several files together.
const THREADS: usize = 12;

type Step<'a> = Box<dyn FnOnce() -> Result<()> + Send + 'a>;

/// `parts` has the keys of a stack's disks, and is empty for a flat disk.
pub fn commit(state_dir: &StateDir, files: &DiskFiles, parts: &[Digest], mut built: Built) -> Result<Disk> {
    let mut disks = std::mem::take(&mut built.disks);
    let mut steps: Vec<Step<'_>> = Vec::new();
    if parts.is_empty()
        && let Some(BuiltDisk { file, hash_tree, summary, lanes }) = disks.pop().flatten()
    {
        let record = ImageRecord { meta: built.meta(summary), stack: Vec::new(), lanes };
        steps.push(Box::new(move || commit_disk(file, hash_tree, &record, &files.disk)));
    }
    for (key, disk) in parts.iter().zip(disks) {
        if let Some(disk) = disk {
            steps.push(Box::new(move || commit_part(state_dir, key, disk)));
        }
    }
    for index in std::mem::take(&mut built.indexes) {
        steps.push(Box::new(move || {
            commit_index(state_dir, index);
            Ok(())
        }));
    }
    parallel::map(steps, THREADS, |step| step())?;

    let vanished = || Error::storage(format!("{} was removed while it was being built", files.disk.display()));
    if !parts.is_empty() {
        let mut summaries = Vec::new();
        for key in parts {
            summaries.push(Drive::find_part(state_dir, key)?.ok_or_else(vanished)?.summary);
        }
        // Another builder may have died before it synced the name of a disk that this stack shares.
        durable::sync_dir(&state_dir.stacked_disks())?;
        let meta = built.meta(DiskSummary::of_stack(&summaries));
        disk_meta::write(&files.meta, &ImageRecord { meta, stack: parts.to_vec(), lanes: Default::default() })?;
    }
    Ok(Disk { cached: false, ..files.find()?.ok_or_else(vanished)? })
}

fn commit_part(state_dir: &StateDir, key: &Digest, disk: BuiltDisk) -> Result<()> {
    // The build of another image may have made the same disk meanwhile.
    if Drive::find_part(state_dir, key)?.is_some() {
        return Ok(());
    }
    let record = PartRecord {
        rootdisk_key: key.hex().to_owned(),
        rootdisk_format_version: stack::FORMAT_VERSION.to_owned(),
        summary: disk.summary,
        lanes: disk.lanes,
    };
    commit_disk(disk.file, disk.hash_tree, &record, &part_path(state_dir, key))
}

fn commit_disk(disk: Staged, hash_tree: Option<Staged>, record: &impl Serialize, path: &Path) -> Result<()> {
    disk.set_mode(0o444)?;
    if path.exists() {
        // A damaged disk has the name. Replace it first, or the new metadata would make it pass for sound.
        durable::remove(&hash_tree_path(path))?;
        disk.commit(path)?;
        disk_meta::write(&meta_path(path), record)?;
    } else {
        disk_meta::write(&meta_path(path), record)?;
        disk.commit(path)?;
    }
    match hash_tree {
        Some(tree) => commit_hash_tree(tree, path),
        None => Ok(()),
    }
}

fn commit_hash_tree(tree: Staged, disk: &Path) -> Result<()> {
    tree.set_mode(0o444)?;
    tree.commit(&hash_tree_path(disk))
}

/// Without its index a layer is only inflated again, so a failure does not fail the build.
fn commit_index(state_dir: &StateDir, index: StagedIndex) {
    if let Err(error) = index.file.commit(&state_dir.layer_index(&index.layer)) {
        tracing::warn!("the index of layer {} is not kept: {error}", index.layer);
    }
}

/// Reads each cached drive that has no hash tree, and gives it one.
pub fn add_hash_trees(drives: &mut [Drive], cancel: &Cancel) -> Result<()> {
    let lacking = drives.iter_mut().filter(|drive| drive.verity.is_none()).collect();
    parallel::map(lacking, stack::MAX_DISKS, |drive: &mut Drive| {
        let Drive { path, key, summary, .. } = &*drive;
        let file = File::open(path).at("open", path)?;
        let builder = TreeBuilder::of_disk(&file, path, key, &summary.checksum, cancel)?;
        commit_hash_tree(builder.stage(summary.size_bytes, durable::parent(path))?, path)?;
        let tree = HashTree::open(&hash_tree_path(path), key, summary.size_bytes)?;
        let vanished = || Error::storage(format!("{} was removed while it was being hashed", path.display()));
        drive.verity = Some(tree.ok_or_else(vanished)?);
        Ok(())
    })?;

    // Trees are added under no lock, so nothing shows whether a process died before it synced a tree's name.
    match drives.first() {
        Some(drive) => durable::sync_dir(durable::parent(&drive.path)),
        None => Ok(()),
    }
}
