//! Maps a disk through dm-verity, with the requests of `linux/dm-ioctl.h`.
#![allow(unsafe_code)]

use alloc::format;
use alloc::string::String;

use super::error::{Context, Failure, Result};
use super::files;
use super::sys::{self, Fd};
use crate::Verity;

const CONTROL: &str = "/dev/mapper/control";

const DM_DEV_CREATE: usize = 0xc138_fd03;
/// With no suspend flag, this request resumes the device, which makes its loaded table live.
const DM_DEV_SUSPEND: usize = 0xc138_fd06;
const DM_TABLE_LOAD: usize = 0xc138_fd09;
const DM_READONLY_FLAG: u32 = 1;

const BLOCK_BYTES: u64 = 4096;

/// `struct dm_ioctl`, followed by one `struct dm_target_spec` and its parameters.
#[repr(C)]
struct Request {
    version: [u32; 3],
    data_size: u32,
    data_start: u32,
    target_count: u32,
    open_count: i32,
    flags: u32,
    event_nr: u32,
    padding: u32,
    dev: u64,
    name: [u8; 128],
    uuid: [u8; 136],

    sector_start: u64,
    sectors: u64,
    status: i32,
    next: u32,
    target_type: [u8; 16],
    parameters: [u8; 1024],
}

impl Request {
    // The structure has about a kilobyte, so its sizes fit.
    #[allow(clippy::cast_possible_truncation)]
    fn new(name: &str) -> Self {
        Self {
            version: [4, 0, 0],
            data_size: size_of::<Self>() as u32,
            data_start: core::mem::offset_of!(Self, sector_start) as u32,
            target_count: 0,
            open_count: 0,
            flags: DM_READONLY_FLAG,
            event_nr: 0,
            padding: 0,
            dev: 0,
            name: sys::padded(name),
            uuid: [0; 136],
            sector_start: 0,
            sectors: 0,
            status: 0,
            next: 0,
            target_type: [0; 16],
            parameters: [0; 1024],
        }
    }

    fn send(mut self, control: &Fd, command: usize) -> Result<Self> {
        // SAFETY: each command takes a `dm_ioctl`, and stays within its `data_size`.
        unsafe { control.ioctl(command, &mut self) }.context("map the root disk through", "dm-verity")?;
        Ok(self)
    }
}

/// Returns the path of a device from which every block that does not match the tree is a read error.
pub fn map(name: &str, data_device: &str, tree: &Verity) -> Result<String> {
    let Verity { hash_device, data_blocks, hash_start_block, root_hash, salt } = tree;
    files::wait_for(hash_device)?;
    let control = sys::open(CONTROL, sys::O_RDWR).map_err(|_| {
        Failure::new("the kernel has no device mapper, so it cannot check the root disk with dm-verity")
    })?;

    let created = Request::new(name).send(&control, DM_DEV_CREATE)?;
    let parameters = format!(
        "1 {data_device} {hash_device} {BLOCK_BYTES} {BLOCK_BYTES} {data_blocks} {hash_start_block} sha256 {root_hash} {salt}"
    );
    let table = Request {
        target_count: 1,
        sectors: data_blocks * (BLOCK_BYTES / 512),
        target_type: sys::padded("verity"),
        parameters: sys::padded(&parameters),
        ..Request::new(name)
    };
    table.send(&control, DM_TABLE_LOAD)?;
    Request::new(name).send(&control, DM_DEV_SUSPEND)?;

    // A guest has few mapped devices, so the minor number is the lowest byte.
    let path = format!("/dev/dm-{}", created.dev & 0xff);
    files::wait_for(&path)?;
    Ok(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_has_the_size_that_the_commands_encode() {
        assert_eq!(Request::new("a").data_start as usize, DM_DEV_CREATE >> 16 & 0x3fff);
    }
}
