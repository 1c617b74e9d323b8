//! Paths and mounts.

use alloc::string::String;
use alloc::vec::Vec;

use super::arch;
use super::call::{CText, Result, call, output};
use super::fd::{Fd, O_CLOEXEC, O_RDONLY};

pub const MS_RDONLY: usize = 0x1;
pub const MS_NOSUID: usize = 0x2;
pub const MS_NODEV: usize = 0x4;
pub const MS_NOEXEC: usize = 0x8;
pub const MS_REMOUNT: usize = 0x20;
pub const MS_MOVE: usize = 0x2000;

const AT_FDCWD: usize = -100_isize as usize;

/// A file that this creates has the mode 0644.
pub fn open(path: &str, flags: usize) -> Result<Fd> {
    let path = CText::new(path);
    unsafe { call(arch::OPENAT, [AT_FDCWD, path.address(), flags | O_CLOEXEC, 0o644]) }.map(Fd)
}

pub fn exists(path: &str) -> bool {
    let path = CText::new(path);
    unsafe { call(arch::FACCESSAT, [AT_FDCWD, path.address(), 0]) }.is_ok()
}

pub fn mkdir(path: &str) -> Result<()> {
    let path = CText::new(path);
    unsafe { call(arch::MKDIRAT, [AT_FDCWD, path.address(), 0o755]) }.map(drop)
}

pub fn unlink(path: &str) -> Result<()> {
    let path = CText::new(path);
    unsafe { call(arch::UNLINKAT, [AT_FDCWD, path.address(), 0]) }.map(drop)
}

pub fn symlink(target: &str, link: &str) -> Result<()> {
    let target = CText::new(target);
    let link = CText::new(link);
    unsafe { call(arch::SYMLINKAT, [target.address(), AT_FDCWD, link.address()]) }.map(drop)
}

pub fn read_link(path: &str) -> Result<String> {
    let path = CText::new(path);
    let mut target = [0_u8; 4096];
    let capacity = target.len();
    let length = unsafe { call(arch::READLINKAT, [AT_FDCWD, path.address(), output(&mut target), capacity]) }?;
    Ok(String::from_utf8_lossy(&target[..length]).into_owned())
}

pub fn read_dir(path: &str) -> Result<Vec<String>> {
    // Offsets in `struct linux_dirent64`.
    const RECORD_LENGTH: usize = 16;
    const NAME: usize = 19;

    let folder = open(path, O_RDONLY)?;
    let mut names = Vec::new();
    let mut buffer = [0_u8; 4096];
    loop {
        let length = unsafe { call(arch::GETDENTS64, [folder.0, output(&mut buffer), buffer.len()]) }?;
        if length == 0 {
            return Ok(names);
        }
        let mut rest = &buffer[..length];
        while !rest.is_empty() {
            let record_length = u16::from_ne_bytes([rest[RECORD_LENGTH], rest[RECORD_LENGTH + 1]]);
            let (record, following) = rest.split_at(record_length.into());
            let name = record[NAME..].split(|byte| *byte == 0).next().unwrap_or_default();
            names.push(String::from_utf8_lossy(name).into_owned());
            rest = following;
        }
    }
}

pub fn chdir(path: &str) -> Result<()> {
    let path = CText::new(path);
    unsafe { call(arch::CHDIR, [path.address()]) }.map(drop)
}

pub fn chroot(path: &str) -> Result<()> {
    let path = CText::new(path);
    unsafe { call(arch::CHROOT, [path.address()]) }.map(drop)
}

pub fn mount(source: &str, target: &str, kind: &str, flags: usize, options: &str) -> Result<()> {
    let [source, target, kind, options] = [source, target, kind, options].map(CText::new);
    unsafe { call(arch::MOUNT, [source.address(), target.address(), kind.address(), flags, options.address()]) }
        .map(drop)
}

pub fn unmount(path: &str) -> Result<()> {
    let path = CText::new(path);
    unsafe { call(arch::UMOUNT2, [path.address(), 0]) }.map(drop)
}

pub fn unshare_mounts() -> Result<()> {
    const CLONE_NEWNS: usize = 0x2_0000;
    unsafe { call(arch::UNSHARE, [CLONE_NEWNS]) }.map(drop)
}

pub fn sync() {
    let _ = unsafe { call(arch::SYNC, []) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_listed() {
        let names = read_dir(env!("CARGO_MANIFEST_DIR")).unwrap();
        assert!(names.contains(&"build.rs".into()) && names.contains(&"src".into()), "{names:?}");
    }
}
