//! The key of a root disk, from which its name and its UUID follow.

use davit_base::Result;
use davit_oci::Digest;
use davit_trust::Admitted;

use crate::{FORMAT_VERSION, Request, stack};

/// Everything that a disk's bytes depend on, beside the format version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskKey {
    pub digest: Digest,
    /// In bytes, if the size was not left to davit.
    pub size: Option<u64>,
    /// The key of a stack as a whole. Each of its disks has another, in [`stack::Part`].
    pub stacked: bool,
}

impl DiskKey {
    pub fn new(admitted: &Admitted, request: &Request) -> Result<Self> {
        Ok(Self { digest: admitted.manifest().digest().clone(), size: request.bytes()?, stacked: request.stacked })
    }

    /// Empty if the size was left to davit.
    pub fn size_suffix(&self) -> String {
        self.size.map(|size| format!("-{size}")).unwrap_or_default()
    }

    pub fn format_version(&self) -> &'static str {
        if self.stacked { stack::FORMAT_VERSION } else { FORMAT_VERSION }
    }

    /// The `rootdisk_key` of the metadata.
    pub fn hex(&self) -> String {
        Digest::of(format!("{}{}{}", self.digest, self.format_version(), self.size_suffix()).as_bytes())
            .hex()
            .to_owned()
    }
}

/// The bytes from which a file system's UUID and hash seed are cut.
pub(crate) fn identity(name: &str) -> [u8; 32] {
    let digest = Digest::of(name.as_bytes());
    std::array::from_fn(|i| u8::from_str_radix(&digest.hex()[2 * i..][..2], 16).unwrap_or_default())
}
