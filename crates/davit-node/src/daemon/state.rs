//! What the daemon's requests and its watcher share.

use davit_base::Result;
use davit_trust::{Trust, TrustOptions};
use tokio::sync::{Mutex, Notify};

use crate::node::Node;

pub struct Daemon {
    pub node: Node,
    trust_flags: TrustOptions,
    /// Notified when a request has changed something.
    pub changed: Notify,
    /// Lets one scrape run at a time.
    pub scraping: Mutex<()>,
}

impl Daemon {
    pub fn new(node: Node, trust_flags: TrustOptions) -> Self {
        Self { node, trust_flags, changed: Notify::new(), scraping: Mutex::default() }
    }

    /// Made anew for each request, so that a changed key or policy file counts at once.
    pub fn trust(&self) -> Result<Trust> {
        self.node.host.trust(self.trust_flags.clone())
    }
}
