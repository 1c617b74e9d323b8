//! Internal to davit, with no stable API: the handles that every operation on a host shares.

mod cached_source;
mod host;

pub use host::Host;
