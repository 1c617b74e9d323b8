//! Reading files and folders that may be absent, and asking the file system about space.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use davit_base::{IoContext, Result, task};
use davit_oci::ByteStream;
use rustix::fs::{Access, AtFlags, CWD, FallocateFlags};

/// Large enough that the hop to a blocking thread costs little, small enough for a hundred streams at once.
const CHUNK_BYTES: u64 = 256 << 10;

/// What `statfs` reports for ext2, ext3 and ext4.
const EXT4_MAGIC: rustix::fs::FsWord = 0xef53;

/// Turns "no such file" into `None`.
pub fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub fn read_optional(path: &Path) -> Result<Option<Vec<u8>>> {
    optional(fs::read(path)).at("read", path)
}

/// The paths in a folder, sorted. A missing folder is empty.
pub fn list(dir: &Path) -> Result<Vec<PathBuf>> {
    let Some(entries) = optional(fs::read_dir(dir)).at("list", dir)? else { return Ok(Vec::new()) };
    let mut paths = Vec::new();
    for entry in entries {
        paths.push(entry.at("list", dir)?.path());
    }
    paths.sort();
    Ok(paths)
}

/// The bytes of the blocks that a file, or a folder with all in it, really takes. What cannot be read counts as none.
pub fn allocated(path: &Path) -> u64 {
    let Ok(found) = fs::symlink_metadata(path) else { return 0 };
    let mut bytes = found.blocks() * 512;
    if found.is_dir() {
        for child in list(path).unwrap_or_default() {
            bytes += allocated(&child);
        }
    }
    bytes
}

/// Fails if this user cannot create entries in `folder`, or, if it is missing, in the nearest folder above it.
pub fn check_writable(folder: &Path) -> Result<()> {
    let existing = folder.ancestors().find(|path| path.exists()).unwrap_or(folder);
    rustix::fs::accessat(CWD, existing, Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS).at("write to", existing)
}

/// The bytes that this user can still write on the file system of `path`.
pub fn free_bytes(path: &Path) -> Result<u64> {
    let stats = rustix::fs::statvfs(path).at("find the free space of", path)?;
    Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
}

/// Streams up to `length` bytes of an open file, from `offset`. `path` names it in errors.
pub fn stream(mut file: File, path: &Path, offset: u64, length: u64) -> Result<ByteStream> {
    file.seek(SeekFrom::Start(offset)).at("read", path)?;
    Ok(stream_from(file, path, length))
}

/// Streams up to `length` bytes of anything that blocks when read.
pub fn stream_from(from: impl Read + Send + 'static, path: &Path, length: u64) -> ByteStream {
    let path = path.to_owned();
    let chunks = futures_util::stream::try_unfold(from.take(length), move |mut rest| {
        let path = path.clone();
        task::blocking(move || {
            let capacity = usize::try_from(rest.limit().min(CHUNK_BYTES)).unwrap_or_default();
            let mut chunk = Vec::with_capacity(capacity);
            rest.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk).at("read", &path)?;
            if chunk.is_empty() { Ok(None) } else { Ok(Some((Bytes::from(chunk), rest))) }
        })
    });
    Box::pin(chunks)
}

/// Allocates a range that is about to be written, and returns whether it tried. This is for ext4 alone, which otherwise
/// keeps account of each block; on btrfs it would turn compression off.
pub fn reserve(file: &File, offset: u64, length: u64, flags: FallocateFlags) -> bool {
    let on_ext4 = rustix::fs::fstatfs(file).is_ok_and(|stats| stats.f_type == EXT4_MAGIC);
    if on_ext4 {
        // If there is no room, the write says so.
        let _ = rustix::fs::fallocate(file, flags, offset, length);
    }
    on_ext4
}

/// Asks the kernel to start writing a range back now, so that the last fsync is short. Unlike an fsync, it does not
/// wait, and it promises nothing.
pub fn start_writeback(file: &File, offset: u64, length: u64) {
    #[cfg(target_os = "linux")]
    if let (Ok(offset), Ok(length)) = (offset.try_into(), length.try_into()) {
        use std::os::fd::AsRawFd;
        // SAFETY: the descriptor is open for as long as `file` is borrowed, and the call touches no memory of ours.
        // Its errors need no handling: the fsync that follows reports them.
        #[allow(unsafe_code)]
        unsafe {
            libc::sync_file_range(file.as_raw_fd(), offset, length, libc::SYNC_FILE_RANGE_WRITE);
        }
    }
}

/// The file that a write to `file` would reach, even if it does not exist yet. Renaming onto it keeps the links.
pub fn follow_links(file: &Path) -> Result<PathBuf> {
    let mut path = file.to_owned();
    // `try_exists` fails on a circle of links, which ends the loop.
    while path.is_symlink() && !path.try_exists().at("open", file)? {
        path = crate::durable::parent(&path).join(fs::read_link(&path).at("read the link", &path)?);
    }
    Ok(if path.is_symlink() { fs::canonicalize(&path).unwrap_or(path) } else { path })
}
