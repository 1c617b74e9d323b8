//! Internal to davit, with no stable API. Root disks: an admitted image in, ext4 files out.
//!
//! `build` downloads the layers and `job` turns them into disks. `unpack` reads each layer on a thread of its own and
//! writes its files' data to a `device`, and `flatten` applies the layer rules to the entries. A layer that was read
//! before comes from its `index` instead, and `replay` takes its data from an earlier disk. For a `stack`, `diff` gives
//! each disk's tree. `checksum` and `verity` hash the blocks as they are written.

mod acl;
mod attributes;
mod aufs;
mod block_hashes;
mod build;
pub mod checksum;
mod config;
mod device;
mod diff;
mod flatten;
#[doc(hidden)]
pub mod fuzzing;
mod image;
pub mod index;
mod job;
mod key;
mod layer;
mod layer_data;
mod meta;
pub mod parallel;
mod path;
mod replay;
mod request;
mod scratch;
pub mod stack;
mod unpack;
pub mod verity;

use davit_base::Error;

pub use self::build::{Build, Built, keep_manifests};
pub use self::config::DiskConfig;
pub use self::device::FileDevice;
pub use self::image::refresh_process;
pub use self::job::BuiltDisk;
pub use self::key::DiskKey;
pub use self::meta::{DiskSummary, Meta, Process};
pub use self::replay::{Donor, LaneMaps, WrongIndex};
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
