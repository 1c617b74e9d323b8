//! Internal to davit, with no stable API: sandboxes, servers, layers and images for the tests.
#![allow(clippy::unwrap_used)]

pub mod engines;
pub mod faults;
pub mod image;
pub mod mock;
pub mod node;
pub mod peers;
pub mod pki;
mod registry;
mod sandbox;
mod server;
pub mod sidecars;
pub mod sigstore;
pub mod tar;
pub mod trace;
pub mod tuf;
pub mod zip;

pub use registry::{serve, serving};
pub use sandbox::{Run, Sandbox};
pub use server::{Server, eventually, free_address};
