//! What passes between the supervisor and its client. Neither side ever waits for the other.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use uuid::Uuid;

use super::messages::{
    AgentDescription, AvailableComponents, ConfigStage, ConnectionSettingsOffers, ConnectionSettingsStatus,
    EffectiveConfig, Health, PackageStatuses, PackagesAvailable, RemoteConfig, RemoteConfigStatus,
};
use crate::local_status::LocalStatus;

/// Enough for every step of an upgrade to reach a slow server. Beyond it the oldest are dropped.
const MAX_UNSENT: usize = 16;

#[derive(Default)]
struct Shared<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Shared<T> {
    fn lock(&self) -> MutexGuard<'_, T> {
        self.value.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until `take` returns a value. Cancel safe.
    async fn wait_for<U>(&self, take: impl Fn(&mut T) -> Option<U>) -> U {
        loop {
            if let Some(taken) = take(&mut self.lock()) {
                return taken;
            }
            self.changed.notified().await;
        }
    }
}

/// The agent's whole state, as the server should know it.
#[derive(Clone, Default, PartialEq)]
pub struct Report {
    pub description: Option<AgentDescription>,
    pub health: Option<Health>,
    pub effective_config: Option<Arc<EffectiveConfig>>,
    pub remote_config_status: Option<RemoteConfigStatus>,
    pub package_statuses: Option<PackageStatuses>,
    pub available_components: Option<Arc<AvailableComponents>>,
    pub connection_settings_status: Option<ConnectionSettingsStatus>,
}

#[derive(Default)]
struct Reports {
    latest: Report,
    unsent: VecDeque<Report>,
    local: LocalStatus,
}

#[derive(Clone, Default)]
pub struct Reporter(Arc<Shared<Reports>>);

impl Reporter {
    /// Changes the report. Any difference is queued for the server.
    pub fn update(&self, change: impl FnOnce(&mut Report)) {
        let mut reports = self.0.lock();
        let mut report = reports.latest.clone();
        change(&mut report);
        if report != reports.latest {
            if reports.unsent.len() == MAX_UNSENT {
                reports.unsent.pop_front();
            }
            reports.unsent.push_back(report.clone());
            reports.latest = report;
            self.0.changed.notify_one();
        }
    }

    pub fn report_connection_settings(&self, hash: &[u8], stage: ConfigStage, cause: &str) {
        let status = ConnectionSettingsStatus {
            last_connection_settings_hash: hash.to_vec(),
            status: stage.into(),
            error_message: cause.to_owned(),
        };
        self.update(|report| report.connection_settings_status = Some(status));
    }

    /// Changes what only the operator is shown.
    pub fn update_local(&self, change: impl FnOnce(&mut LocalStatus)) {
        change(&mut self.0.lock().local);
    }

    pub fn snapshot(&self) -> (Report, LocalStatus) {
        let reports = self.0.lock();
        (reports.latest.clone(), reports.local.clone())
    }

    /// The oldest change that the client has not seen.
    pub(super) async fn next_unsent(&self) -> Report {
        self.0.wait_for(|reports| reports.unsent.pop_front()).await
    }

    /// Returns the present state, and drops the queued changes that led to it.
    pub(super) fn take_latest(&self) -> Report {
        let mut reports = self.0.lock();
        reports.unsent.clear();
        reports.latest.clone()
    }
}

/// What the server has asked for. Of each kind, only the latest counts.
#[derive(Default, PartialEq)]
pub struct ServerCommands {
    pub instance_uid: Option<Uuid>,
    pub remote_config: Option<RemoteConfig>,
    pub packages: Option<PackagesAvailable>,
    pub restart: bool,
    /// Where the agent is to send its own telemetry.
    pub own_telemetry: Option<ConnectionSettingsOffers>,
    /// The server has answered for the first time since the supervisor started.
    pub first_contact: bool,
}

#[derive(Clone, Default)]
pub struct Inbox(Arc<Shared<ServerCommands>>);

impl Inbox {
    pub(super) fn add(&self, change: impl FnOnce(&mut ServerCommands)) {
        change(&mut self.0.lock());
        self.0.changed.notify_one();
    }

    pub async fn next(&self) -> ServerCommands {
        self.0.wait_for(|commands| (*commands != ServerCommands::default()).then(|| std::mem::take(commands))).await
    }
}
