//! Internal to davit, with no stable API: local content by digest, OCI layouts and archives, atomic files, locks and
//! the database.

mod blobs;
pub mod database;
pub mod download;
pub mod durable;
pub mod files;
mod follow;
mod layout;
mod lease;
mod lock;
mod root;

pub use blobs::{Blobs, Cached};
pub use follow::BlobReader;
pub use layout::{Layout, LayoutWriter};
pub use lease::Lease;
pub use lock::Lock;
pub use root::StateDir;
