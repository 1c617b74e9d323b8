//! The cache as a whole: root disks, blobs, manifests and kept signatures, and the space that they take.
//!
//! `scan` lists the files, `snapshot` adds who holds each, `evict` removes what nobody holds, `space` decides when and
//! how much, and `status` says whether the node can take new starts. All of them read the folders and none needs the
//! database, so they work on a disk that is full to the last block.

mod config;
mod degraded;
pub(crate) mod disk_meta;
mod evict;
mod handle;
mod item;
mod pins;
mod pool;
mod scan;
mod shared_blocks;
mod snapshot;
mod space;
mod stale_locks;
mod status;
#[cfg(test)]
pub(crate) mod testing;

pub use self::config::CacheConfig;
pub(crate) use self::disk_meta::meta_path;
pub use self::evict::Collected;
pub(crate) use self::evict::EvictionTarget;
pub use self::handle::{Cache, Listing};
pub use self::item::{Item, Kind};
pub(crate) use self::item::{disk_name, touch};
pub(crate) use self::pins::{PinSource, Pins};
pub use self::pool::{Pool, Pools};
pub(crate) use self::scan::scan;
pub(crate) use self::space::{CacheResult, SpaceManager, evict_if_over_limit, reserve_for_scratch};
pub use self::status::{Status, Usage};
