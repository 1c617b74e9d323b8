//! The state that all requests of one server share.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::access::Access;
use crate::config::ServeConfig;
use crate::metrics::Metrics;
use crate::mirror::Mirror;
use crate::store::Store;

pub struct Registry {
    pub config: ServeConfig,
    pub store: Arc<Store>,
    pub access: Access,
    pub metrics: Arc<Metrics>,
    pub mirror: Option<Arc<Mirror>>,
    /// A permit for each blob or chunk that this process may be receiving.
    pub upload_permits: Arc<Semaphore>,
}
