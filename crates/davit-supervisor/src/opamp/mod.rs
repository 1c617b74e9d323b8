//! An OpAMP client. It runs as a task of its own, so nothing that the server does can hold up the agent: the
//! supervisor publishes what is true now to a [`Reporter`], and takes what the server wants from an [`Inbox`].

mod client;
mod decode;
mod endpoint;
mod exchange;
#[doc(hidden)]
pub mod fuzzing;
pub mod messages;
mod polling;
mod session;
mod websocket;

pub(crate) use client::Conversation;
pub(crate) use exchange::{Inbox, Orders, Reporter};
