//! What the supervisor knows about itself beyond its OpAMP report. The status command and the metrics show it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LocalStatus {
    pub instance_uid: String,
    /// The version that `davit supervise rollback` would go back to.
    pub previous_version: Option<String>,
    pub server: Option<ServerStatus>,
    pub follow: Option<FollowStatus>,
    /// Why the state could not be saved the last time.
    pub storage_error: Option<String>,
    /// How often the agent has ended by itself since the supervisor started.
    pub agent_exits: u64,
    /// How many upgrades have ended in each way since the supervisor started.
    pub upgrades: BTreeMap<String, u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ServerStatus {
    pub endpoint: String,
    pub connected: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FollowStatus {
    pub reference: String,
    /// What the tag named when the registry last answered.
    pub digest: Option<String>,
    /// When the registry last answered, in seconds since the Unix epoch.
    pub checked_at: Option<u64>,
    /// Why the last check found no signed release.
    pub error: Option<String>,
    /// While this host waits its share of `spread`: when it will install the release.
    pub install_at: Option<u64>,
}
