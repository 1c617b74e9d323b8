//! Internal to davit, with no stable API: the registry server and its storage.
//!
//! From the socket inwards: `server` takes connections, `api` speaks OCI distribution, `store` keeps repositories in
//! registry:2's layout, and `storage` puts that on a folder or a bucket.

mod access;
mod api;
mod config;
mod gc;
mod metrics;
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

pub use config::{GcConfig, ServeConfig};
pub use gc::{Collected, collect_garbage};
pub use server::Server;
pub use storage::Location;

/// What every request works with.
struct Registry {
    config: ServeConfig,
    store: store::Store,
    access: access::Access,
    metrics: metrics::Metrics,
}
