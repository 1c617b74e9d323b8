//! Blocks that several files share, on file systems with reflinks such as XFS and btrfs.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::ioctl::{Opcode, Setter, Updater, ioctl, opcode};

/// `struct file_clone_range` of `linux/fs.h`.
#[repr(C)]
struct CloneRange {
    source_fd: i64,
    source_offset: u64,
    length: u64,
    destination_offset: u64,
}

/// `struct fiemap` of `linux/fiemap.h`, without its extents.
#[repr(C)]
#[derive(Default)]
struct FiemapHeader {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
}

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct FiemapExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved_words: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[repr(C)]
struct Fiemap {
    header: FiemapHeader,
    extents: [FiemapExtent; EXTENTS_PER_CALL as usize],
}

const EXTENTS_PER_CALL: u32 = 256;
const FICLONERANGE: Opcode = opcode::write::<CloneRange>(0x94, 13);
const FS_IOC_FIEMAP: Opcode = opcode::read_write::<FiemapHeader>(b'f', 11);
const FIEMAP_EXTENT_SHARED: u32 = 0x2000;

/// Whether `folder` is on XFS or btrfs, which have reflinks unless they were made without.
pub fn is_likely_in(folder: &Path) -> bool {
    const XFS: u32 = 0x5846_5342;
    const BTRFS: u32 = 0x9123_683e;
    let kind = rustix::fs::statfs(folder).ok().and_then(|stats| u32::try_from(stats.f_type).ok());
    matches!(kind, Some(XFS | BTRFS))
}

/// Makes `to`, from `to_offset` on, share a range of `from`. Both are on one file system, and offsets are whole blocks.
#[allow(unsafe_code)]
pub fn clone_range(from: &File, range: Range<u64>, to: &File, to_offset: u64) -> io::Result<()> {
    let request = CloneRange {
        source_fd: from.as_raw_fd().into(),
        source_offset: range.start,
        length: range.end - range.start,
        destination_offset: to_offset,
    };
    // SAFETY: FICLONERANGE only reads a `struct file_clone_range`, and both files stay open during the call.
    unsafe { ioctl(to, Setter::<FICLONERANGE, _>::new(request)) }?;
    Ok(())
}

/// The byte ranges of the storage device that `file` shares with any other file.
#[allow(unsafe_code)]
pub fn shared_ranges(file: &File) -> io::Result<Vec<Range<u64>>> {
    let mut shared = Vec::new();
    let mut start = 0;
    loop {
        let header =
            FiemapHeader { start, length: u64::MAX - start, extent_count: EXTENTS_PER_CALL, ..Default::default() };
        let mut map = Fiemap { header, extents: [FiemapExtent::default(); EXTENTS_PER_CALL as usize] };
        // SAFETY: FS_IOC_FIEMAP writes the header and at most `extent_count` extents after it, which `map` holds.
        unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, _>::new(&mut map)) }?;

        let extents = &map.extents[..map.header.mapped_extents as usize];
        let Some(last) = extents.last() else { return Ok(shared) };
        start = last.logical + last.length;
        for extent in extents.iter().filter(|extent| extent.flags & FIEMAP_EXTENT_SHARED != 0) {
            shared.push(extent.physical..extent.physical + extent.length);
        }
    }
}
