//! Internal to davit, with no stable API: writes an ext4 image. It knows nothing of OCI or tar.
//!
//! Data comes first and metadata last. Several [`Lane`]s write file contents at once, each to blocks that
//! [`Stripes`] assigned to it in advance, so the place of a block never depends on timing. The caller arranges
//! the files in a [`Tree`]. [`Image::finish`] then sizes the file system, moves the few blocks that lie outside it,
//! erases those that no file of the tree uses, and writes the metadata.
//!
//! A lane whose content is known from an earlier image need not be written first: see [`Image::allocate_lane`].
//!
//! The bytes depend on the lanes' weights and contents, the tree and the [`Options`], and on nothing else.

mod attributes;
mod block_map;
mod device;
mod error;
mod format;
mod geometry;
mod image;
mod inodes;
mod lane;
mod metadata;
mod plan;
mod ranges;
mod space;
mod stripes;
#[cfg(test)]
mod tests;
mod tree;

pub use attributes::{Attributes, Time};
pub use block_map::BlockMap;
pub use device::Device;
pub use error::Error;
pub use format::extent::Extent;
pub use format::xattr::Xattr;
pub use image::{Image, Options, Summary};
pub use lane::{FileWriter, Lane, LaneBlocks};
pub use plan::Sizing;
pub use space::spool_block;
pub use stripes::Stripes;
pub use tree::{Content, FileData, Node, NodeId, Tree};

/// The block size: the page size of nearly every guest, which is the largest that all of them can mount.
pub const BLOCK: usize = 4096;
pub const BLOCK_BYTES: u64 = BLOCK as u64;

const INODE_SIZE: usize = 256;
/// The size of a block group's descriptor, without the `64bit` feature.
const DESCRIPTOR_SIZE: usize = 32;

/// Converts a count to a slice index. A count too large for `usize` saturates, so it is beyond the end of any slice.
pub fn index(count: u64) -> usize {
    usize::try_from(count).unwrap_or(usize::MAX)
}
