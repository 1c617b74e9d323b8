//! Internal to davit, with no stable API: the first process of a guest, and what it shares with the host.
//!
//! This source is compiled twice. As a library it gives the host the [`Workload`], the [`protocol`] and the
//! [`EXECUTABLE`]. With `--cfg freestanding`, from `build.rs`, it becomes that executable.
#![cfg_attr(not(test), no_std)]
#![cfg_attr(freestanding, no_main)]

extern crate alloc;

#[cfg(has_guest)]
#[doc(hidden)]
pub mod guest;
mod outcome;
pub mod protocol;
mod workload;

pub use outcome::Outcome;
pub use workload::{Network, RootDisk, Verity, WindowSize, Workload};

/// The init, as a static Linux executable. It is empty on an architecture that the init does not support.
#[cfg(not(freestanding))]
pub static EXECUTABLE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));

/// The kernel argument that says where the workload comes from: [`FROM_VIRTIO_SERIAL`], [`FROM_VSOCK`] or the path of a
/// drive.
pub const WORKLOAD_ARGUMENT: &str = "davit.workload";
pub const FROM_VIRTIO_SERIAL: &str = "virtio-serial";
pub const FROM_VSOCK: &str = "vsock";

/// The host's vsock port.
pub const VSOCK_PORT: u32 = 1024;

/// The initramfs's folder of kernel modules. The init loads them in the order of their names.
pub const MODULES_DIR: &str = "/modules";

/// A guest sees only the whole sectors of a drive.
pub const SECTOR_BYTES: usize = 512;
