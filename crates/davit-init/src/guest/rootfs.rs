//! The workload's root: the read-only disks under an overlay whose upper half is the scratch disk.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::error::{Context, Result};
use super::sys::{self, Errno};
use super::{files, verity};
use crate::{RootDisk, Workload};

const ROOT: &str = "/root";
const SCRATCH: &str = "/scratch";

/// overlayfs needs a few free inodes while it mounts. Empty files hold these meanwhile, so that a guest that has used up
/// the others boots again, and someone can delete files.
const SPARE_INODES: usize = 6;

pub fn mount(workload: &Workload) -> Result<()> {
    files::require_virtio_driver("virtio_blk")?;
    let mut lower_dirs = Vec::new();
    for (number, disk) in workload.root_disks.iter().enumerate() {
        lower_dirs.push(mount_root_disk(number, disk)?);
    }
    // overlayfs lists the top layer first.
    lower_dirs.reverse();

    files::wait_for(&workload.scratch_device)?;
    files::create_dir_all(SCRATCH)?;
    sys::mount(&workload.scratch_device, SCRATCH, "ext4", 0, "").context("mount", "the scratch disk")?;

    files::create_dir_all(ROOT)?;
    let options = format!("lowerdir={},upperdir={SCRATCH}/upper,workdir={SCRATCH}/work", lower_dirs.join(":"));
    let spares = || (0..SPARE_INODES).map(|number| format!("{SCRATCH}/.spare-{number}"));
    for path in spares() {
        let _ = sys::unlink(&path);
    }
    sys::mount("overlay", ROOT, "overlay", 0, &options).context("mount", "the overlay")?;
    for path in spares() {
        let _ = files::replace(&path, "");
    }
    Ok(())
}

/// Returns the folder on which the disk is mounted.
fn mount_root_disk(number: usize, disk: &RootDisk) -> Result<String> {
    files::wait_for(&disk.device)?;
    let device = match &disk.verity {
        Some(tree) => verity::map(&format!("root{number}"), &disk.device, tree)?,
        None => disk.device.clone(),
    };

    let folder = format!("/lower/{number}");
    files::create_dir_all(&folder)?;
    sys::mount(&device, &folder, "ext4", sys::MS_RDONLY, "noload").context("mount the root disk", &disk.device)?;
    Ok(folder)
}

/// Makes the overlay the root of the calling process, in a new mount namespace.
pub fn enter() -> Result<()> {
    sys::unshare_mounts().context("create", "a mount namespace")?;
    for path in ["/dev", "/proc", "/sys"] {
        let target = format!("{ROOT}{path}");
        files::create_dir_all(&target)?;
        sys::mount(path, &target, "", sys::MS_MOVE, "").context("move", path)?;
    }

    // `pivot_root` cannot leave an initramfs. After a plain `chroot`, the workload could create no user namespace.
    sys::chdir(ROOT).context("enter", ROOT)?;
    sys::mount(".", "/", "", sys::MS_MOVE, "").context("move", ROOT)?;
    sys::chroot(".").context("enter", ROOT)?;
    sys::chdir("/").context("enter", ROOT)
}

/// Leaves the scratch disk clean. The workload's processes must be gone.
pub fn unmount() -> Result<()> {
    let _ = sys::unmount(ROOT);
    sys::sync();

    // Going read-only marks the file system clean even if something, such as a loop device, still holds it.
    let read_only = sys::mount("", SCRATCH, "", sys::MS_REMOUNT | sys::MS_RDONLY, "");
    match sys::unmount(SCRATCH) {
        // The disk was never mounted.
        Ok(()) | Err(Errno::INVAL | Errno::NOENT) => Ok(()),
        Err(errno) => read_only.or(Err(errno)).context("unmount", "the scratch disk"),
    }
}
