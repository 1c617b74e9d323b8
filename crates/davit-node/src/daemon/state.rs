//! What the daemon's requests and its watcher share.

use std::sync::{PoisonError, RwLock};

use davit_base::{Error, ErrorKind, Result};
use davit_trust::{Trust, TrustOptions};
use tokio::sync::{Mutex, Notify};

use crate::cache::Status;
use crate::node::Node;

pub struct Daemon {
    node: RwLock<Node>,
    trust_flags: TrustOptions,
    /// Notified when a request has changed something.
    pub changed: Notify,
    /// Lets one scrape run at a time.
    pub scraping: Mutex<()>,
}

impl Daemon {
    pub fn new(node: Node, trust_flags: TrustOptions) -> Self {
        Self { node: RwLock::new(node), trust_flags, changed: Notify::new(), scraping: Mutex::default() }
    }

    /// The node with the config of this moment. A request that is under way keeps the one that it began with.
    pub fn node(&self) -> Node {
        self.node.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Puts a node with a new config into use, unless that config is unusable.
    pub fn replace_node(&self, node: Node) -> Result<()> {
        if node.host.state_dir.path() != self.node().host.state_dir.path() {
            return Err(Error::usage("a change of `root` needs a restart"));
        }
        node.host.trust(self.trust_flags.clone())?;
        *self.node.write().unwrap_or_else(PoisonError::into_inner) = node;
        self.changed.notify_one();
        Ok(())
    }

    /// The node's status. It is also degraded while the trust rules cannot be loaded, since every start needs them.
    pub async fn status(&self) -> Result<Status> {
        let mut status = self.node().status().await?;
        if status.reason.is_none()
            && let Err(error) = self.trust()
        {
            status.degrade(&error);
        }
        Ok(status)
    }

    /// Made anew for each request, so that a changed key or policy file counts at once.
    pub fn trust(&self) -> Result<Trust> {
        self.node().host.trust(self.trust_flags.clone())
    }

    /// A key or policy file that cannot be loaded is the daemon's fault, and no mistake in the request.
    pub fn trust_for_request(&self) -> Result<Trust> {
        self.trust().map_err(|error| error.with_kind(ErrorKind::Storage))
    }
}
