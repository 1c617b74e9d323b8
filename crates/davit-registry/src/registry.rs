//! The state that all requests of one server share.

use std::sync::Arc;

use davit_trust::Trust;
use tokio::sync::Semaphore;

use crate::access_log::AccessLog;
use crate::auth::{Access, Tokens};
use crate::config::ServeConfig;
use crate::metrics::Metrics;
use crate::mirror::{Mirror, MirroredRepository};
use crate::proxy::PublicUrl;
use crate::reload::Current;
use crate::retention::RetentionRule;
use crate::store::Store;

pub struct Registry {
    /// The settings at the start. Those that can be reloaded have fields of their own.
    pub config: ServeConfig,
    /// The address that the server listens on.
    pub url: PublicUrl,
    pub store: Arc<Store>,
    pub access: Access,
    /// `None` if there are no users, or tokens are turned off.
    pub tokens: Option<Tokens>,
    pub retention: Current<Vec<RetentionRule>>,
    pub trust: Current<Trust>,
    pub access_log: Option<AccessLog>,
    pub metrics: Arc<Metrics>,
    pub mirror: Option<Arc<Mirror>>,
    /// A permit for each blob or chunk that this process may be receiving.
    pub upload_permits: Arc<Semaphore>,
    /// A permit for each web page that this process may be working on.
    pub page_permits: Semaphore,
}

impl Registry {
    /// `None` for a repository of the registry's own.
    pub fn mirrored(&self, name: &str) -> Option<MirroredRepository> {
        self.mirror.as_ref()?.repository(name, &self.trust)
    }
}
