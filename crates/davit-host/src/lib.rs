//! Internal to davit, with no stable API: the handles that every operation on a host shares.

mod cached;
mod host;

pub use host::Host;
