//! Takes signed software from an OCI registry to a host.
//!
//! A [`Client`] verifies, signs, pushes, pulls and copies content, installs packages, builds root disks and keeps
//! instances. It works in the same state folder as the `davit` command, and safely beside it. `examples/host_agent.rs`
//! keeps a host's microVM disks, and `examples/embed.rs` is an agent that upgrades itself.
//!
//! - **Nothing blocks the caller.** A client works on threads of its own. Its futures are `Send`, only wait, and run
//!   on any executor.
//! - **Dropping a future cancels its work**, and temporary files go shortly after. A switch that has begun is finished,
//!   so what is active is always the old or the new, whole.
//! - **Progress** comes through [`Client::with_events`], and warnings through the `tracing` crate.
#![warn(missing_docs)]

mod builder;
mod cache;
mod client;
#[allow(missing_docs, reason = "public only through `internal`")]
mod config;
#[cfg(feature = "cli")]
#[allow(missing_docs, reason = "public only through `internal`")]
mod config_file;
mod disks;
mod error;
mod event;
mod instances;
mod packages;
mod publishing;
mod runtime;
#[allow(missing_docs, reason = "public only through `internal`")]
mod services;
mod signatures;
mod time;
mod transfers;

pub use builder::Builder;
pub use cache::{CacheStatus, Collected};
pub use client::Client;
pub use disks::{Disk, DiskRequest, Drive, HashTree};
pub use error::{Error, ErrorKind, Result};
pub use event::Event;
pub use instances::{CreatedInstance, Instance, InstanceRequest};
pub use packages::{Command, Deployment, Install, Package, Staged};
pub use publishing::{PushRequest, Resolved};
pub use signatures::{SignRequest, Signature, Signer, SigningKey, Verified, VerifyRequest};
pub use transfers::{Copied, CopyRequest, PullRequest, Pulled};

/// What the `davit` binary shares with the library. It is no part of the stable API.
#[doc(hidden)]
pub mod internal {
    pub use crate::config::Config;
    #[cfg(feature = "cli")]
    pub use crate::config_file::ConfigFile;
    pub use crate::services::Services;
}
