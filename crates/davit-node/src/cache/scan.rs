//! Lists the cache's files with their sizes and times. A file that is not davit's is left out, and so is never removed.

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};

use davit_base::{IoContext, Result};
use davit_oci::Digest;
use davit_store::{StateDir, durable, files};

use super::disk_meta::{hash_tree_path, is_stack, meta_path};
use super::item::{Item, Kind, disk_name};

/// No item is marked as held; `CacheSnapshot` adds that.
pub fn scan(state_dir: &StateDir) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    for path in files::list(&state_dir.tmp())? {
        if durable::is_staged(&path) {
            items.extend(read_item(Kind::Temporary, path)?);
        }
    }

    let folders = [
        (Kind::Download, state_dir.downloads()),
        (Kind::Blob, state_dir.blobs()),
        (Kind::Disk, state_dir.rootdisks()),
        (Kind::LayerIndex, state_dir.layer_indexes()),
        (Kind::Manifest, state_dir.manifests()),
        (Kind::Signatures, state_dir.signatures_dir()),
    ];
    for (kind, folder) in folders {
        for algorithm in files::list(&folder)?.into_iter().filter(|path| path.is_dir()) {
            let kind = if algorithm == state_dir.stacked_disks() { Kind::StackedDisk } else { kind };
            for path in files::list(&algorithm)? {
                items.extend(classify(kind, path)?);
            }
        }
    }
    Ok(items)
}

/// The item for a file in one of the folders of `kind`.
fn classify(kind: Kind, path: PathBuf) -> Result<Option<Item>> {
    if durable::is_staged(&path) {
        return read_item(Kind::Temporary, path);
    }
    let Some(digest) = digest_of(kind, &path) else { return Ok(None) };
    let item = if kind.is_disk() && !is_stack(&path) { read_disk(kind, path)? } else { read_item(kind, path)? };
    Ok(item.map(|item| Item { digest: Some(digest), ..item }))
}

/// Returns `None` if the file has just been removed.
pub(super) fn read_item(kind: Kind, path: PathBuf) -> Result<Option<Item>> {
    let Some(metadata) = inspect(&path)? else { return Ok(None) };
    let last_used = metadata.modified().at("inspect", &path)?;
    let bytes = files::allocated(&path);
    Ok(Some(Item::new(kind, path, bytes, last_used)))
}

/// A disk, its metadata and its hash tree are one item, which is reported for the disk's path.
fn read_disk(kind: Kind, path: PathBuf) -> Result<Option<Item>> {
    let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    if let Some(stem) = name.strip_suffix(".meta.json").or(name.strip_suffix(".verity")) {
        // A builder or an eviction that dies halfway leaves these with no disk.
        let is_orphan = inspect(&path.with_file_name(format!("{stem}.ext4")))?.is_none();
        return if is_orphan { read_item(Kind::Temporary, path) } else { Ok(None) };
    }
    if !name.ends_with(".ext4") {
        return Ok(None);
    }

    let Some(mut disk) = read_item(kind, path)? else { return Ok(None) };
    if let Some(meta) = read_item(kind, meta_path(&disk.path))? {
        disk.bytes += meta.bytes;
        disk.last_used = meta.last_used;
    }
    disk.bytes += files::allocated(&hash_tree_path(&disk.path));
    Ok(Some(disk))
}

fn inspect(path: &Path) -> Result<Option<Metadata>> {
    files::optional(fs::symlink_metadata(path)).at("inspect", path)
}

/// The digest that a path such as `sha256/<hex>` or `sha256/<hex>-<size>.ext4` starts with, or a stacked disk's key.
fn digest_of(kind: Kind, path: &Path) -> Option<Digest> {
    let name = disk_name(path);
    let (folder, hex) = name.split(['-', '.']).next()?.split_once('/')?;
    let algorithm = if kind == Kind::StackedDisk { "sha256" } else { folder };
    format!("{algorithm}:{hex}").parse().ok()
}
