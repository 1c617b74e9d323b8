//! Takes signed software from an OCI registry to a host.
//!
//! A [`Client`] does what the `davit` command does, in the same state folder and safely beside it. `examples/embed.rs` shows
//! an agent that upgrades itself while its own loop goes on.
//!
//! - **Nothing blocks the caller.** A client works on threads of its own. Its futures are `Send`, only wait, and run
//!   on any executor.
//! - **Dropping a future cancels its work**, and temporary files go shortly after. A switch that has begun is finished,
//!   so what is active is always the old or the new, whole.
//! - **Progress** comes through [`Client::with_events`], and warnings through the `tracing` crate.
#![warn(missing_docs)]

mod client;
#[allow(missing_docs, reason = "public only through `internal`")]
mod config;
#[cfg(feature = "cli")]
#[allow(missing_docs, reason = "public only through `internal`")]
mod config_file;
mod disks;
mod error;
mod event;
mod packages;
mod runtime;
#[allow(missing_docs, reason = "public only through `internal`")]
mod services;

pub use client::{Builder, Client};
pub use disks::{Disk, DiskRequest, Drive, HashTree};
pub use error::{Error, ErrorKind, Result};
pub use event::Event;
pub use packages::{Command, Deployment, Install, Package, Staged};

/// What the `davit` binary shares with the library. It is no part of the stable API.
#[doc(hidden)]
pub mod internal {
    pub use crate::config::Config;
    #[cfg(feature = "cli")]
    pub use crate::config_file::ConfigFile;
    pub use crate::services::Services;
}
