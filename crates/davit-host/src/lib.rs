//! Internal to davit, with no stable API: the handles that every operation on a host shares.

mod cached_source;
mod host;
mod signature_repository;

pub use host::Host;
pub use signature_repository::signature_repository;
