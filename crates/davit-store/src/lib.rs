//! Internal to davit, with no stable API: the state folder's layout, durable files, locks, downloads, the blob cache,
//! OCI layouts and archives, and the database.

mod blob_error;
mod blob_reader;
mod blobs;
pub mod database;
pub mod download;
pub mod durable;
pub mod files;
mod layout;
mod lease;
mod lock;
mod lock_name;
pub mod managed;
pub mod page_cache;
mod ranged;
pub mod reflink;
pub mod reserve;
mod state_dir;

pub use blob_error::BlobError;
pub use blob_reader::BlobReader;
pub use blobs::Blobs;
pub use layout::{Layout, LayoutWriter};
pub use lease::{GcLock, Lease};
pub use lock::{Lock, lock_folder};
pub use lock_name::LockName;
pub use state_dir::StateDir;
