//! A lock whose file cannot be created, because the file system is full or read-only.
//!
//! Such a lock is a byte of the lock file's folder, at an offset that is a hash of the file's name, held with an open
//! file description lock (see `fcntl(2)`). A folder opens only for reading and so takes only read locks, which exclude
//! nobody. Each party therefore announces itself first and then looks for the others:
//!
//! - A holder without a file marks its byte. It gives way if another has marked the name, or if the file exists.
//! - A holder with a file takes its `flock`. It gives way if another has marked the name.
//!
//! If the folder is missing too, the byte is one of the folder above. So everyone looks for marks in both.
//!
//! Of two parties, at least one sees the other. The first release does not look at these bytes, but it cannot create
//! the file either while the file system stays full.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

use davit_base::{IoContext, Result};
use davit_oci::Digest;

use super::Access;
use crate::durable;

/// Dropping it lets go.
#[derive(Debug)]
pub struct FilelessLock {
    /// `None` if neither folder can be opened.
    folder: Option<File>,
}

impl FilelessLock {
    /// The caller checks afterwards that `path` still does not exist.
    pub fn try_acquire(path: &Path, access: Access) -> Result<Option<Self>> {
        let [folder, above] = folders_of(path);
        let (marked, other) = match open_folder(folder)? {
            Some(marked) => (marked, above),
            None => match open_folder(above)? {
                Some(marked) => (marked, folder),
                None => return Ok(Some(Self { folder: None })),
            },
        };
        let bytes = Bytes::of(path);
        fcntl(&marked, libc::F_OFD_SETLK, libc::F_RDLCK, bytes.own(access)).at("lock", path)?;
        let is_taken =
            is_marked(&marked, bytes.conflicting(access)) || (folder != above && is_marked_in(other, path, access)?);
        let lock = Self { folder: Some(marked) };
        Ok((!is_taken).then_some(lock))
    }

    /// Whether a holder without a file keeps this kind of access out.
    pub fn excludes(path: &Path, access: Access) -> Result<bool> {
        let [folder, above] = folders_of(path);
        Ok(is_marked_in(folder, path, access)? || is_marked_in(above, path, access)?)
    }
}

impl Drop for FilelessLock {
    fn drop(&mut self) {
        // Closing is not enough while a child process is between fork and exec.
        if let Some(folder) = &self.folder {
            let _ = fcntl(folder, libc::F_OFD_SETLK, libc::F_UNLCK, 0..i64::MAX);
        }
    }
}

/// The folder of a lock file, and the one above it.
fn folders_of(path: &Path) -> [&Path; 2] {
    let folder = durable::parent(path);
    [folder, durable::parent(folder)]
}

fn is_marked_in(folder: &Path, path: &Path, access: Access) -> Result<bool> {
    Ok(open_folder(folder)?.is_some_and(|folder| is_marked(&folder, Bytes::of(path).conflicting(access))))
}

fn open_folder(folder: &Path) -> Result<Option<File>> {
    match File::open(folder) {
        // An output folder may allow writing and not listing.
        Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied) => Ok(None),
        opened => opened.map(Some).at("open", folder),
    }
}

/// The two bytes of one name: the first for shared holders, the second for an exclusive one.
struct Bytes {
    first: i64,
}

impl Bytes {
    fn of(path: &Path) -> Self {
        let hash = Digest::of(path.file_name().unwrap_or_default().as_encoded_bytes());
        // 60 bits, so that twice the number is still a valid offset.
        let number = i64::from_str_radix(&hash.hex()[..15], 16).unwrap_or_default();
        Self { first: 2 * number }
    }

    fn own(&self, access: Access) -> Range<i64> {
        match access {
            Access::Shared => self.first..self.first + 1,
            Access::Exclusive => self.first + 1..self.first + 2,
        }
    }

    fn conflicting(&self, access: Access) -> Range<i64> {
        match access {
            Access::Shared => self.own(Access::Exclusive),
            Access::Exclusive => self.first..self.first + 2,
        }
    }
}

/// Whether another open file description has marked one of these bytes. None has where the file system lacks such locks.
fn is_marked(folder: &File, bytes: Range<i64>) -> bool {
    fcntl(folder, libc::F_OFD_GETLK, libc::F_WRLCK, bytes).is_ok_and(|found| found != libc::F_UNLCK)
}

/// Returns the lock type that the kernel left in the request.
#[allow(unsafe_code)]
fn fcntl(folder: &File, command: libc::c_int, lock_type: libc::c_int, bytes: Range<i64>) -> io::Result<libc::c_int> {
    let mut request = libc::flock {
        l_type: lock_type.try_into().map_err(io::Error::other)?,
        // `SEEK_SET`
        l_whence: 0,
        l_start: bytes.start,
        l_len: bytes.end - bytes.start,
        l_pid: 0,
    };
    // SAFETY: the descriptor is open while `folder` is borrowed, and both commands use only the `flock` that they get.
    if unsafe { libc::fcntl(folder.as_raw_fd(), command, &raw mut request) } == -1 {
        return Err(io::Error::last_os_error());
    }
    Ok(request.l_type.into())
}
