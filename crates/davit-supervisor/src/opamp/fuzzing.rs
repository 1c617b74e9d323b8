//! The way in for `davit-fuzz`: a conversation with no transport.

use futures_util::FutureExt;
use uuid::Uuid;

pub use super::exchange::Orders;
use super::exchange::{Inbox, Report};
use super::messages::{AgentToServer, ServerToAgent};
use super::session::Session;
pub use crate::upgrade::fuzzing::{accepts_version, read_offer};

pub fn decode(bytes: &[u8]) -> Option<ServerToAgent> {
    super::decode::decode(bytes).ok()
}

/// What an agent takes from `message`, and what it sends next.
pub fn hear(uid: [u8; 16], capabilities: u64, message: ServerToAgent) -> (Orders, AgentToServer) {
    let inbox = Inbox::default();
    let mut session = Session::new(Uuid::from_bytes(uid), capabilities, usize::MAX, inbox.clone());
    if session.receive(message).is_err() {
        session.start_over();
    }
    (inbox.next().now_or_never().unwrap_or_default(), session.message(&Report::default()))
}
