//! Reads a file for a client. What many clients pull is in the page cache, and that is read on the spot: a hop to a
//! blocking thread for each buffer costs more than the read.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use davit_base::{IoContext, Result, task};

/// Each client holds up to two buffers, and one fits a core's cache.
const BUFFER_SIZE: usize = 128 << 10;

/// Reads the first buffer of `range`, which is not empty and lies inside the file. `path` names it in errors.
pub async fn read_buffer(file: &Arc<File>, path: &Path, range: Range<u64>) -> Result<Bytes> {
    let mut buffer = vec![0; usize::try_from(range.end - range.start).unwrap_or(BUFFER_SIZE).min(BUFFER_SIZE)];
    if let Some(count) = read_cached(file, &mut buffer, range.start) {
        buffer.truncate(count);
        return Ok(buffer.into());
    }
    let file = Arc::clone(file);
    let path = path.to_owned();
    task::blocking(move || file.read_exact_at(&mut buffer, range.start).at("read", &path).map(|()| buffer.into())).await
}

/// Reads from the page cache. `None` if the read would have to wait for the disk, or the file system cannot tell.
#[cfg(target_os = "linux")]
pub(super) fn read_cached(file: &File, into: &mut [u8], offset: u64) -> Option<usize> {
    let into = &mut [std::io::IoSliceMut::new(into)];
    rustix::io::preadv2(file, into, offset, rustix::io::ReadWriteFlags::NOWAIT).ok().filter(|count| *count > 0)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn read_cached(_file: &File, _into: &mut [u8], _offset: u64) -> Option<usize> {
    None
}
