//! Internal to davit, with no stable API. Root disks: an admitted image in, an ext4 file out.
//!
//! `build` makes a disk: `layer` reads each layer on a thread of its own and writes
//! its files' data to the `device`, then `flatten` applies the layer rules to what they listed.

mod acl;
mod attributes;
mod build;
pub mod checksum;
mod device;
mod doomed;
mod flatten;
#[doc(hidden)]
pub mod fuzzing;
mod image;
mod key;
mod layer;
mod meta;
mod scratch;
mod turns;

use davit_base::units::Size;
use davit_base::{Error, Result};
use davit_oci::Platform;
use serde::Deserialize;

pub use self::build::{build, keep_manifests};
pub use self::device::FileDevice;
pub use self::key::DiskKey;
pub use self::meta::{Meta, Process};
pub use self::scratch::format_scratch;

/// Changes whenever the same image and size would give other bytes. A test pins the bytes of this version.
pub const FORMAT_VERSION: &str = "1";

/// The `[disk]` table of `davit.toml`. No honest image comes near its limits.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct DiskConfig {
    /// The largest size that davit chooses by itself.
    pub max_size: Size,
    /// Of all the layers together, after decompression.
    pub max_unpacked_bytes: Size,
    /// In all the layers together. Each costs up to 450 bytes of memory.
    pub max_entries: u64,
    /// Whether the layers stay in the blob cache, for other images that share them. Syncing them takes time.
    pub keep_layers: bool,
}

impl Default for DiskConfig {
    fn default() -> Self {
        Self {
            max_size: Size(128 << 30),
            max_unpacked_bytes: Size(128 << 30),
            max_entries: 4_000_000,
            keep_layers: true,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Request {
    /// In place of the size that the image's content gives.
    pub size: Option<Size>,
    /// An image for another platform is refused. With none, it gets a warning.
    pub platform: Option<Platform>,
}

impl Request {
    /// The platform to pick from an index.
    pub fn wanted_platform(&self) -> Platform {
        self.platform.clone().unwrap_or_else(|| Platform { os: "linux".into(), ..Platform::host() })
    }

    fn bytes(&self) -> Result<Option<u64>> {
        self.size.map(whole_blocks).transpose()
    }

    pub fn check_platform(&self, image: &Platform) -> Result<()> {
        let wanted = self.wanted_platform();
        // A config often leaves out the variant that its index entry has.
        let offered = Platform { variant: image.variant.clone().or(wanted.variant.clone()), ..image.clone() };
        if wanted.rank(&offered).is_some() {
            return Ok(());
        }
        if self.platform.is_some() {
            return Err(Error::not_found(format!("the image is for {image}, not {wanted}")));
        }
        tracing::warn!("the image is for {image}, and this host is {wanted}");
        Ok(())
    }
}

/// A size that the user gave, rounded up.
fn whole_blocks(size: Size) -> Result<u64> {
    size.0
        .checked_next_multiple_of(davit_ext4::BLOCK as u64)
        .ok_or_else(|| Error::usage(format!("no disk can have {size}")))
}

/// The stable reason for a failure to get an image's content.
pub fn pull_failed(error: Error) -> Error {
    error.or_reason("image_pull_failed")
}

/// The stable reason for a failure to build a disk from content that arrived.
pub fn build_failed(error: Error) -> Error {
    error.or_reason("rootfs_build_failed")
}
