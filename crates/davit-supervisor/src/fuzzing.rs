//! Entry points for `davit-fuzz`: a session with no transport, and the checks on an offer before anything is fetched.

use davit_oci::Digest;
use futures_util::FutureExt;
use uuid::Uuid;

pub use crate::opamp::exchange::ServerCommands;
use crate::opamp::exchange::{Inbox, Report};
use crate::opamp::messages::{AgentToServer, PackagesAvailable, ServerToAgent};
use crate::opamp::session::Session;
use crate::upgrade::offer::{Content, Offer};

pub fn decode(bytes: &[u8]) -> Option<ServerToAgent> {
    crate::opamp::decode::decode(bytes).ok()
}

/// Returns the commands that an agent takes from `message`, and the message that it sends next.
pub fn receive(uid: [u8; 16], capabilities: u64, message: ServerToAgent) -> (ServerCommands, AgentToServer) {
    let inbox = Inbox::default();
    let mut session = Session::new(Uuid::from_bytes(uid), capabilities, usize::MAX, inbox.clone());
    if session.receive(message).is_err() {
        session.reset();
    }
    (inbox.next().now_or_never().unwrap_or_default(), session.message(&Report::default()))
}

pub struct ParsedOffer {
    /// The URL or reference that the content would come from.
    pub source: String,
    /// The digest that the content must have.
    pub digest: Option<Digest>,
    pub fingerprint: Digest,
}

pub fn parse_offer(available: &PackagesAvailable) -> Result<ParsedOffer, String> {
    let offer = Offer::parse(available)?;
    let fingerprint = offer.id.fingerprint;
    Ok(match offer.content {
        Content::Tarball(tarball) => {
            ParsedOffer { source: tarball.url.into(), digest: Some(tarball.digest), fingerprint }
        }
        Content::Artifact { reference, digest } => ParsedOffer { source: reference.to_string(), digest, fingerprint },
    })
}

pub fn accepts_version(offered: &str, running: &str) -> bool {
    crate::upgrade::version::refuse_downgrade(offered, running).is_ok()
}
