//! Internal to davit, with no stable API: the handles that every operation on a host shares, and the port on which a
//! service shows its metrics.

mod cached_source;
mod host;
pub mod metrics_port;
mod signature_repository;

pub use host::Host;
pub use signature_repository::signature_repository;
