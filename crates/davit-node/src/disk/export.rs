//! A disk as a file of the user's own: a copy of the cached one, or else built straight into that file.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use davit_base::task::{self, Cancel};
use davit_base::{Error, IoContext, Result};
use davit_disk::verity::{HashTree, TreeBuilder};
use davit_disk::{FileDevice, Meta, build_failed, checksum};
use davit_ext4::Device;
use davit_store::durable::{self, Staged};
use davit_store::files;

use super::build::{DiskBuild, prepare_folder};
use super::files::{Disk, Drive};
use crate::metrics;

/// A disk that is complete, in the folder of the output.
struct StagedOutput {
    disk: Staged,
    hash_tree: Option<Staged>,
    meta: Meta,
    cached: bool,
}

pub async fn export(build: &DiskBuild<'_>, output: &Path) -> Result<Disk> {
    if build.request.stacked {
        return Err(Error::usage("stacked disks stay in the cache, and cannot be written to a file"));
    }
    let path = output_path(output)?;
    if build.request.verity {
        output_path(&hash_tree_beside(&path))?;
    }
    let disk = copy_or_build(build, path).await.map_err(build_failed);
    disk.inspect_err(|error| build.batch.count_failure(error))
}

/// The absolute path of the regular file to write.
fn output_path(output: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(output).at("write", output)?;

    // The final rename would replace a device node, and not write to it.
    let names_a_folder = output.as_os_str().as_encoded_bytes().ends_with(b"/");
    if names_a_folder || fs::metadata(&path).is_ok_and(|existing| !existing.is_file()) {
        let error = Error::usage(format!("{} is not a regular file", output.display()));
        return Err(error.hint("give -o the name of a file"));
    }

    // Write through a symbolic link, so that it stays a link.
    if path.is_symlink() { path.canonicalize().at("follow the link", output) } else { Ok(path) }
}

/// `app.ext4` has its hash tree in `app.ext4.verity`.
fn hash_tree_beside(disk: &Path) -> PathBuf {
    let mut path = disk.as_os_str().to_owned();
    path.push(".verity");
    path.into()
}

async fn copy_or_build(build: &DiskBuild<'_>, path: PathBuf) -> Result<Disk> {
    let folder = durable::parent(&path).to_owned();
    prepare_folder(folder.clone()).await?;
    let disk_files = build.files()?;

    // Once the cached disk is open, its eviction does no harm.
    if let Some(mut disk) = disk_files.find()?
        && let Some(file) = files::optional(File::open(&disk.path)).at("open", &disk.path)?
    {
        build.record_hit(&disk_files, &mut disk).await?;
        let verity = build.request.verity;
        let output = task::cancellable(move |cancel| copy(&file, disk, &folder, verity, &cancel)).await?;
        return task::blocking(move || output.commit(path)).await;
    }

    // Only the layers go into the cache.
    build.batch.add(&metrics::MISSES, "", 1);
    let space = build.space_manager(None);
    space.before_build().await?;
    let built = build.build_in(&folder, false, &space.lease().await?).await;
    space.after_build(false).await;

    let (mut built, timer) = built?;
    let disk = built.disks.pop().flatten().ok_or_else(|| Error::storage("the build gave no disk"))?;
    let output =
        StagedOutput { disk: disk.file, hash_tree: disk.hash_tree, meta: built.meta(disk.summary), cached: false };
    let disk = task::blocking(move || output.commit(path)).await?;
    timer.finish();
    Ok(disk)
}

impl StagedOutput {
    fn commit(self, path: PathBuf) -> Result<Disk> {
        let Self { disk, hash_tree, meta, cached } = self;
        let mut verity = None;
        let tree_path = hash_tree_beside(&path);
        if let Some(tree) = hash_tree {
            tree.commit(&tree_path)?;
            verity = HashTree::open(&tree_path, &meta.rootdisk_key, meta.size_bytes)?;
        } else if tree_path.exists() {
            tracing::warn!("{} is left from an earlier disk; --verity replaces it", tree_path.display());
        }
        disk.commit(&path)?;
        let drive = Drive { path: path.clone(), verity, key: meta.rootdisk_key.clone(), summary: meta.summary() };
        Ok(Disk { path, cached, meta, drives: vec![drive] })
    }
}

/// Shares the blocks where the file system can, and otherwise copies all but the holes. Either way they are checked.
fn copy(from: &File, disk: Disk, folder: &Path, verity: bool, cancel: &Cancel) -> Result<StagedOutput> {
    let Disk { path, meta, .. } = disk;
    let staged = Staged::file_in(folder)?;
    let staged_path = staged.path().to_owned();
    let is_cloned = rustix::fs::ioctl_ficlone(staged.file(), from).is_ok();

    let tree = verity.then(|| TreeBuilder::new(&meta.rootdisk_key));
    let device = FileDevice::new(staged);
    checksum::read_checked(from, &path, &meta.checksum, |offset, bytes| {
        if let Some(tree) = &tree {
            tree.written(offset, bytes);
        }
        if !is_cloned {
            device.write(offset, bytes).at("write", &staged_path)?;
            device.write_back(offset, bytes.len() as u64);
        }
        cancel.check()
    })?;
    device.set_len(meta.size_bytes).at("write", &staged_path)?;

    let hash_tree = tree.map(|tree| tree.stage(meta.size_bytes, folder)).transpose()?;
    Ok(StagedOutput { disk: device.into_file(), hash_tree, meta, cached: true })
}
