//! What a caller asks of a disk, beside its image.

use davit_base::units::Size;
use davit_base::{Error, Result};
use davit_oci::Platform;

#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The disk's size, in place of the size that the image's content gives.
    pub size: Option<Size>,
    /// An image for another platform is refused. If this is `None`, such an image only gets a warning.
    pub platform: Option<Platform>,
    /// A stack of disks for overlayfs, in place of one flat disk.
    pub stacked: bool,
    /// Each disk also gets a dm-verity hash tree.
    pub verity: bool,
}

impl Request {
    /// The platform to pick from an index.
    pub fn wanted_platform(&self) -> Platform {
        self.platform.clone().unwrap_or_else(|| Platform { os: "linux".into(), ..Platform::host() })
    }

    /// The requested size in bytes, rounded up to whole blocks.
    pub(crate) fn bytes(&self) -> Result<Option<u64>> {
        if self.stacked && self.size.is_some() {
            return Err(Error::usage("stacked disks are read-only, and take no size"));
        }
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
pub(crate) fn whole_blocks(size: Size) -> Result<u64> {
    size.0
        .checked_next_multiple_of(davit_ext4::BLOCK as u64)
        .ok_or_else(|| Error::usage(format!("no disk can have {size}")))
}
