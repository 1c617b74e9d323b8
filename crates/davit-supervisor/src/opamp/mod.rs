//! An OpAMP client. It runs as a task of its own, so nothing that the server does can hold up the agent: the
//! supervisor publishes the present state to a `Reporter`, and takes the server's commands from an `Inbox`.

mod client;
pub(crate) mod decode;
mod endpoint;
mod error;
pub(crate) mod exchange;
pub mod messages;
mod polling;
pub(crate) mod session;
mod websocket;

pub(crate) use client::ClientTask;
pub(crate) use exchange::{Inbox, Reporter, ServerCommands};
