//! Internal to davit, with no stable API: the registry server and its storage.
//!
//! From the socket inwards: `server` takes connections, `api` speaks OCI distribution, `store` keeps repositories in
//! registry:2's layout, and `storage` puts that on a folder or a bucket. `mirror` fills repositories from
//! other registries, and `gc` removes what nothing needs.

mod access;
mod api;
mod config;
mod gc;
mod metrics;
mod mirror;
mod patient;
mod recent;
mod reload;
mod server;
mod signatures;
mod storage;
mod store;
mod tls;
mod upkeep;
mod users;

use std::sync::Arc;

pub use config::{GcConfig, ServeConfig};
pub use gc::{Collected, collect_garbage};
pub use mirror::{MirrorConfig, Upstream, Upstreams};
pub use server::Server;
pub use storage::StorageLocation;

/// What every request works with.
struct Registry {
    config: ServeConfig,
    store: Arc<store::Store>,
    access: access::Access,
    metrics: Arc<metrics::Metrics>,
    mirror: Option<Arc<mirror::Mirror>>,
    /// A permit for each blob or chunk that this process may be receiving.
    receiving: Arc<tokio::sync::Semaphore>,
}
