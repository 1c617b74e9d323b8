//! Blocks and inodes that are set aside, so that the commands which free space still work on a full file system.
//!
//! A rollback must write a new state before it can delete anything, and XFS refuses even an empty file when it has no
//! free block. The reserve is the folder `.reserve` in a [managed] folder: `ballast`, which holds the blocks, and empty
//! files, which hold the inodes and serve as lock files when no new one can be made. Nothing here is synced: a reserve
//! that a power cut takes is stocked again.

use std::fs;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use davit_base::{Error, ErrorKind, Result};
use rustix::fs::{CWD, FallocateFlags, RenameFlags};
use rustix::io::Errno;

use crate::managed;

const FOLDER: &str = ".reserve";
const BALLAST: &str = "ballast";

/// XFS wants about 200 KiB free before it creates a folder.
const BALLAST_BYTES: u64 = 1 << 20;

/// A rollback needs four inodes, and one for each package and lock.
const SPARE_FILES: u64 = 16;

/// With less free space than this, a file system counts as nearly full, and the ballast stays empty.
const MIN_FREE_BYTES: u64 = 32 * BALLAST_BYTES;

/// Sets the reserve aside, unless it is there. A failure is only logged, since no operation depends on it.
pub fn stock(folder: &Path) {
    let reserve = folder.join(FOLDER);
    // On an overlay, opening it to write moves it out of the lower layer, where it reserves nothing.
    let ballast = open_ballast(&reserve).and_then(|file| file.metadata());
    let is_stocked = ballast.is_ok_and(|ballast| ballast.blocks() > 0);
    if !is_stocked && let Err(cause) = fill(&reserve) {
        tracing::debug!("cannot set space aside in {}: {cause}", reserve.display());
    }
}

fn open_ballast(reserve: &Path) -> io::Result<fs::File> {
    fs::File::options().append(true).custom_flags(libc::O_NOFOLLOW).open(reserve.join(BALLAST))
}

fn fill(reserve: &Path) -> io::Result<()> {
    let create = |path: PathBuf| managed::file_options(&path).append(true).create(true).open(&path);
    managed::create_dir_all(reserve)?;
    for spare in spare_paths(reserve) {
        create(spare)?;
    }
    // The ballast comes last, because it marks the reserve as complete.
    let ballast = create(reserve.join(BALLAST))?;
    managed::hand_over(reserve)?;

    let stats = rustix::fs::fstatvfs(&ballast)?;
    if stats.f_bavail.saturating_mul(stats.f_frsize) >= MIN_FREE_BYTES {
        rustix::fs::fallocate(&ballast, FallocateFlags::empty(), 0, BALLAST_BYTES)?;
    }
    Ok(())
}

fn spare_paths(reserve: &Path) -> impl Iterator<Item = PathBuf> {
    (0..SPARE_FILES).map(|number| reserve.join(number.to_string()))
}

/// Gives the reserve back to the file system, and returns whether there was one.
pub fn release(folder: &Path) -> bool {
    let reserve = folder.join(FOLDER);
    if !reserve.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        return false;
    }
    // Each step may fail, and frees what it can. Truncating frees the blocks at once, while XFS frees those of a
    // removed file in the background.
    let _ = open_ballast(&reserve).and_then(|ballast| ballast.set_len(0));
    for path in spare_paths(&reserve).chain([reserve.join(BALLAST)]) {
        let _ = fs::remove_file(path);
    }
    let _ = fs::remove_dir(&reserve);

    // Freed blocks can be used again only after the journal has recorded that.
    let _ = fs::File::open(folder).and_then(|folder| folder.sync_all());
    true
}

/// Runs `write`. If that fails because the file system is full, releases the reserve and runs it again.
pub fn retry_when_full<T>(folder: &Path, mut write: impl FnMut() -> Result<T>) -> Result<T> {
    match write() {
        Err(error) if is_out_of_space(folder, &error) && release(folder) => write(),
        result => result,
    }
}

/// Whether `error` says that the file system of `folder` is full, and it still is. A passing error costs no reserve.
fn is_out_of_space(folder: &Path, error: &Error) -> bool {
    if error.kind() != ErrorKind::DiskFull {
        return false;
    }
    is_nearly_full(folder) || error.errno() == Some(Errno::DQUOT)
}

/// Releases the reserve ahead of work that cannot be repeated, if the file system is nearly full.
pub fn release_if_needed(folder: &Path) {
    if is_nearly_full(folder) {
        release(folder);
    }
}

fn is_nearly_full(folder: &Path) -> bool {
    rustix::fs::statvfs(folder).is_ok_and(|stats| {
        let lacks_inodes = stats.f_files > 0 && stats.f_favail < SPARE_FILES;
        lacks_inodes || stats.f_bavail.saturating_mul(stats.f_frsize) < MIN_FREE_BYTES
    })
}

/// Renames a spare file to `path`, which needs no block and no inode. Returns the name that the spare had.
pub(crate) fn lend_file(path: &Path) -> Option<PathBuf> {
    let reserve = managed::folder_of(path)?.join(FOLDER);
    spare_paths(&reserve).find(|spare| rustix::fs::renameat_with(CWD, spare, CWD, path, RenameFlags::NOREPLACE).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spare_is_lent_only_for_a_name_that_is_free() {
        let dir = tempfile::tempdir().unwrap();
        let lock = dir.path().join("lock");
        managed::register(dir.path());
        assert_eq!(lend_file(&lock), None);

        stock(dir.path());
        assert_eq!(lend_file(&lock), Some(dir.path().join(".reserve/0")));
        assert_eq!(lend_file(&lock), None);

        assert!(release(dir.path()));
        assert!(!release(dir.path()));
        assert_eq!(crate::files::list(dir.path()).unwrap(), [lock]);
    }
}
