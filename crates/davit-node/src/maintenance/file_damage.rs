//! Reads each cached file that has a digest or a checksum, and says what is wrong with it.

use std::fs::File;
use std::path::PathBuf;

use davit_base::task::Cancel;
use davit_base::{Error, ErrorKind, IoContext, Result};
use davit_disk::verity::TreeBuilder;
use davit_disk::{DiskSummary, Meta, checksum, index};
use davit_oci::Location;
use davit_store::{StateDir, download, files};
use rustix::io::Errno;

use crate::cache::disk_meta::{self, ImageRecord, PartRecord};
use crate::cache::{self, Item, Kind};
use crate::signatures;

pub struct DamagedItem {
    pub item: Item,
    pub problem: String,
}

/// Stacks come last, so that a repair deals with their disks while it can still tell which are pinned.
pub fn find(state_dir: &StateDir, cancel: &Cancel) -> Result<Vec<DamagedItem>> {
    let mut items = cache::scan(state_dir)?;
    items.sort_by_key(|item| disk_meta::is_stack(&item.path));
    let mut damaged = Vec::new();
    for item in items {
        let found = problem(&item, cancel);
        cancel.check()?;
        if let Some(problem) = found? {
            damaged.push(DamagedItem { item, problem });
        } else if disk_meta::is_stack(&item.path)
            && let Some(problem) = stack_problem(state_dir, &item, &damaged)?
        {
            damaged.push(DamagedItem { item, problem: problem.to_owned() });
        }
    }
    Ok(damaged)
}

/// Whether the storage could not give the file's bytes. A denied read or a limit on open files says nothing of its
/// content, and stays an error.
fn is_unreadable(error: &Error) -> bool {
    matches!(error.errno(), Some(Errno::IO | Errno::UCLEAN | Errno::BADMSG | Errno::ISDIR))
}

fn problem(item: &Item, cancel: &Cancel) -> Result<Option<String>> {
    let found = content_problem(item, cancel);
    if !item.path.exists() {
        // The file was evicted meanwhile.
        return Ok(None);
    }
    match found {
        Ok(problem) => Ok(problem.map(str::to_owned)),
        Err(error) if is_unreadable(&error) => Ok(Some(error.to_string())),
        Err(error) => Err(error),
    }
}

fn content_problem(item: &Item, cancel: &Cancel) -> Result<Option<&'static str>> {
    let Some(digest) = &item.digest else { return Ok(None) };
    match item.kind {
        Kind::Temporary | Kind::Download => Ok(None),
        Kind::Blob | Kind::Manifest => match download::check_file(&item.path, digest) {
            Ok(()) => Ok(None),
            Err(error) if error.kind() == ErrorKind::Verification => Ok(Some("its content does not match its digest")),
            Err(error) => Err(error),
        },
        Kind::Signatures => {
            let Some(bytes) = files::read_optional(&item.path)? else { return Ok(None) };
            let parsed = signatures::parse(&bytes, Location::Layout(PathBuf::new()));
            Ok(parsed.is_none().then_some("it cannot be parsed"))
        }
        Kind::Disk | Kind::StackedDisk => disk_problem(item, cancel),
        Kind::LayerIndex => Ok((!index::is_intact(&item.path)?).then_some("its content does not match its checksum")),
    }
}

fn disk_problem(disk: &Item, cancel: &Cancel) -> Result<Option<&'static str>> {
    let meta_path = cache::meta_path(&disk.path);
    let described = if disk.kind == Kind::StackedDisk {
        let record = disk_meta::read::<PartRecord>(&meta_path)?;
        let record = record.filter(|record| disk.digest.as_ref().is_some_and(|key| key.hex() == record.rootdisk_key));
        record.map(|record| (record.rootdisk_key, record.summary))
    } else {
        let meta =
            disk_meta::read::<Meta>(&meta_path)?.filter(|meta| Some(&meta.resolved_digest) == disk.digest.as_ref());
        meta.map(|meta| (meta.rootdisk_key.clone(), meta.summary()))
    };
    let Some((key, summary)) = described else { return Ok(Some("its metadata is missing or damaged")) };
    if disk_meta::is_stack(&disk.path) {
        return Ok(None);
    }
    if checksum::of_file(&disk.path)? != summary.checksum {
        return Ok(Some("its content does not match its checksum"));
    }

    let tree_path = disk_meta::hash_tree_path(&disk.path);
    if !tree_path.exists() {
        return Ok(None);
    }
    let file = File::open(&disk.path).at("open", &disk.path)?;
    let tree = TreeBuilder::of_disk(&file, &disk.path, &key, &summary.checksum, cancel)?;
    Ok((!tree.matches(summary.size_bytes, &tree_path)?).then_some("its hash tree does not match its content"))
}

/// What is wrong with the disks that a stack lists. `damaged` has those that failed their own check.
fn stack_problem(state_dir: &StateDir, stack: &Item, damaged: &[DamagedItem]) -> Result<Option<&'static str>> {
    let Some(record) = disk_meta::read::<ImageRecord>(&stack.path)? else { return Ok(None) };
    let mut paths = record.stack.iter().map(|key| disk_meta::part_path(state_dir, key));
    let is_lacking = paths.any(|path| !path.exists() || damaged.iter().any(|damaged| damaged.item.path == path));
    // An eviction removes a stack before its disks.
    if is_lacking && stack.path.exists() {
        return Ok(Some("one of its disks is missing or damaged"));
    }
    Ok(lists_other_disks(state_dir, &record)?.then_some("its list of disks does not match its checksum"))
}

/// Whether the disks that a stack lists are not those from which its checksum was made.
fn lists_other_disks(state_dir: &StateDir, record: &ImageRecord) -> Result<bool> {
    let mut summaries = Vec::new();
    for key in &record.stack {
        let path = disk_meta::meta_path(&disk_meta::part_path(state_dir, key));
        // The disk was evicted meanwhile.
        let Some(part) = disk_meta::read::<PartRecord>(&path)? else { return Ok(false) };
        summaries.push(part.summary);
    }
    Ok(DiskSummary::of_stack(&summaries).checksum != record.meta.summary().checksum)
}
