//! A disk as a file of the user's own: a copy of the cached one, or else built straight into that file.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use davit_base::task::{self, Cancel};
use davit_base::{Error, IoContext, Result};
use davit_disk::{FileDevice, build_failed, checksum};
use davit_ext4::Device;
use davit_store::durable::{self, Staged};
use davit_store::files;

use super::build::{DiskBuild, StagedDisk, stage_in};
use super::files::Disk;
use crate::metrics;

pub async fn export(build: &DiskBuild<'_>, output: &Path) -> Result<Disk> {
    let path = output_path(output)?;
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

async fn copy_or_build(build: &DiskBuild<'_>, path: PathBuf) -> Result<Disk> {
    let staged = stage_in(durable::parent(&path).to_owned()).await?;
    let disk_files = build.files()?;

    // Once the cached disk is open, its eviction does no harm.
    if let Some(mut disk) = disk_files.find()?
        && let Some(file) = files::optional(File::open(&disk.path)).at("open", &disk.path)?
    {
        build.record_hit(&disk_files, &mut disk).await?;
        let meta = disk.meta.clone();
        let staged = task::cancellable(move |cancel| copy(&file, &disk, staged, &cancel)).await?;
        let path = commit(staged, path).await?;
        return Ok(Disk { path, cached: true, meta });
    }

    // Only the layers go into the cache.
    build.batch.add(&metrics::MISSES, "", 1);
    let space = build.space_manager(None);
    space.before_build().await?;
    let built = build.build_into(staged, &space.lease().await?).await;
    space.after_build(false).await;

    let StagedDisk { file, meta, timer } = built?;
    let path = commit(file, path).await?;
    timer.finish();
    Ok(Disk { path, cached: false, meta })
}

async fn commit(staged: Staged, path: PathBuf) -> Result<PathBuf> {
    task::blocking(move || staged.commit(&path).map(|()| path)).await
}

/// Shares the blocks where the file system can, and otherwise copies all but the holes.
fn copy(from: &File, disk: &Disk, to: Staged, cancel: &Cancel) -> Result<Staged> {
    if rustix::fs::ioctl_ficlone(to.file(), from).is_ok() {
        return Ok(to);
    }

    let device = FileDevice::new(&to);
    checksum::for_each_stored(from, &disk.path, |offset, bytes| {
        cancel.check()?;
        device.write(offset, bytes).at("write", to.path())?;
        device.write_back(offset, bytes.len() as u64);
        Ok(())
    })?;
    device.set_len(disk.meta.size_bytes).at("write", to.path())?;

    if device.checksum(disk.meta.size_bytes) != disk.meta.checksum {
        let error = Error::storage(format!("the cached disk {} is damaged", disk.path.display()));
        return Err(error.hint("run `davit cache check --repair`"));
    }
    Ok(to)
}
