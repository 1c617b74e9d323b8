//! Internal to davit, with no stable API: the OpAMP client and the agent process.
//!
//! `supervisor` is one loop that owns the agent and the state, and makes one change at a time: a restart, a
//! `remote_config` or an `upgrade`. Whatever waits on the network runs beside it: the `opamp` client, and the download
//! of an offer.

mod agent;
mod config;
mod description;
pub mod opamp;
mod remote_config;
mod resident;
mod state;
mod supervisor;
mod upgrade;

pub use config::Config;
pub use supervisor::supervise;

/// Completes when the supervisor is to end, and stays complete.
type Stop = futures_util::future::Shared<futures_util::future::BoxFuture<'static, ()>>;
