//! Looks up small files without leaving the async thread, when the kernel can do so from its caches.
//!
//! A manifest's GET reads two links, and a hop to a blocking thread for each costs more than the rest of the request.
//! Here `None` only means "not now": the caller then asks on a blocking thread, which also reports any error.

use std::fs::{File, Metadata};
use std::path::Path;

use bytes::Bytes;

use super::read::read_cached;

/// A link has under 200 bytes.
const MAX_BYTES: usize = 4096;

/// Whether `folder` is on a local file system. On a network's, even a cached name can cost a round trip.
#[cfg(target_os = "linux")]
pub fn is_supported(folder: &Path) -> bool {
    // The magic numbers of statfs(2).
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const BTRFS: u32 = 0x9123_683e;
    rustix::fs::statfs(folder).is_ok_and(|found| matches!(u32::try_from(found.f_type), Ok(EXT4 | XFS | BTRFS)))
}

/// Symbolic links are not followed, since one can lead to another file system.
#[cfg(target_os = "linux")]
fn open(path: &Path) -> Option<File> {
    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED | ResolveFlags::NO_SYMLINKS).ok().map(File::from)
}

#[cfg(not(target_os = "linux"))]
pub fn is_supported(_folder: &Path) -> bool {
    false
}

#[cfg(not(target_os = "linux"))]
fn open(_path: &Path) -> Option<File> {
    None
}

pub fn metadata(path: &Path) -> Option<Metadata> {
    open(path)?.metadata().ok()
}

pub fn read(path: &Path) -> Option<Bytes> {
    let file = open(path)?;
    let size = usize::try_from(file.metadata().ok()?.len()).ok().filter(|size| *size <= MAX_BYTES)?;
    let mut content = vec![0; size];
    (read_cached(&file, &mut content, 0)? == size).then(|| content.into())
}
