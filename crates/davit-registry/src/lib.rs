//! Internal to davit, with no stable API: the registry server and its storage.
//!
//! From the socket inwards: `server` takes connections, and `router` hands each request to `api`, which speaks OCI
//! distribution, or to `web`, which draws the pages. Both ask `auth` who may do what. `store` keeps repositories in
//! registry:2's layout, and `storage` puts that on a folder or a bucket. `mirror` fills repositories from other
//! registries, and `gc` removes what nothing needs and what `retention` lets expire.

mod access_log;
mod api;
mod auth;
mod config;
mod error;
mod gc;
mod immutable_tags;
mod maintenance;
mod metrics;
mod mirror;
mod patterns;
mod proxy;
mod registry;
mod reload;
mod reloader;
mod retention;
mod router;
mod server;
mod signatures;
mod storage;
mod store;
mod tls;
mod web;
mod write_timeout;

pub use config::{GcConfig, ServeConfig};
pub use gc::{Collected, collect_garbage};
pub use immutable_tags::edit_immutable_tags;
pub use mirror::{MirrorConfig, Upstream};
pub use patterns::TagPattern;
pub use proxy::{PublicUrl, TrustedProxy};
pub use reload::FileWatcher;
pub use reloader::Reloader;
pub use server::Server;
pub use storage::StorageLocation;
