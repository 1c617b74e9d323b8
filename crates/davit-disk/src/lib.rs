//! Internal to davit, with no stable API. Root disks: an admitted image in, an ext4 file out.
//!
//! `build` makes a disk: `layer` reads each layer on a thread of its own and writes
//! its files' data to the `device`, then `flatten` applies the layer rules to what they listed.

mod acl;
mod attributes;
mod build;
pub mod checksum;
mod config;
mod device;
mod flatten;
#[doc(hidden)]
pub mod fuzzing;
mod image;
mod key;
mod layer;
mod meta;
mod path;
mod request;
mod scheduler;
mod scratch;
mod whiteout_hints;

use davit_base::Error;

pub use self::build::{build, keep_manifests};
pub use self::config::DiskConfig;
pub use self::device::FileDevice;
pub use self::image::refresh_process;
pub use self::key::DiskKey;
pub use self::meta::{Meta, Process};
pub use self::request::Request;
pub use self::scratch::format_scratch;

/// Changes whenever the same image and size would give other bytes. A test pins the bytes of this version.
pub const FORMAT_VERSION: &str = "1";

/// The stable reason for a failure to get an image's content.
pub fn pull_failed(error: Error) -> Error {
    error.or_reason("image_pull_failed")
}

/// The stable reason for a failure to build a disk from content that arrived.
pub fn build_failed(error: Error) -> Error {
    error.or_reason("rootfs_build_failed")
}
