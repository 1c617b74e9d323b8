//! An OpAMP client. It runs as a task of its own, so nothing that the server does can hold up the agent: the
//! supervisor publishes the present state to a `Reporter`, and takes the server's commands from an `Inbox`.

mod capabilities;
mod client;
mod connector;
pub(crate) mod decode;
mod endpoint;
mod error;
pub(crate) mod exchange;
pub mod messages;
mod polling;
mod saved_offer;
pub(crate) mod session;
mod settings;
pub(crate) mod websocket;

pub(crate) use capabilities::capability_bits;
pub(crate) use client::ClientTask;
pub(crate) use connector::Connector;
pub(crate) use exchange::{Inbox, Reporter, ServerCommands};
pub(crate) use saved_offer::SavedOffer;
