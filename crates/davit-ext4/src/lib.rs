//! Internal to davit, with no stable API: writes an ext4 image. It knows nothing of OCI or tar.
//!
//! Data comes first and metadata last. Several [`Lane`]s write file contents at once, each to blocks that
//! [`Stripes`] assigned to it in advance, so the place of a block never depends on timing. The caller arranges
//! the files in a [`Tree`]. [`Image::finish`] then sizes the file system, moves the few blocks that lie outside it,
//! erases those that no file of the tree uses, and writes the metadata.
//!
//! The bytes depend on the lanes' weights and contents, the tree and the [`Options`], and on nothing else.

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
mod stripes;
mod tree;

pub use device::Device;
pub use error::Error;
pub use image::{Image, Options, Sizing, Summary};
pub use lane::{FileWriter, Lane, Written};
pub use stripes::Stripes;
pub use tree::{Attributes, Content, FileData, Node, NodeId, Time, Tree, Xattr};

/// The block size: the page size of nearly every guest, which is the largest that all of them can mount.
pub const BLOCK: usize = 4096;
const BLOCK_BYTES: u64 = BLOCK as u64;

/// A count as an index into memory. One that does not fit is beyond the end of any slice.
fn index(count: u64) -> usize {
    usize::try_from(count).unwrap_or(usize::MAX)
}
