//! What passes between the supervisor and its client. Neither side ever waits for the other.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use uuid::Uuid;

use super::messages::{
    AgentDescription, EffectiveConfig, Health, PackageStatuses, PackagesAvailable, RemoteConfig, RemoteConfigStatus,
};

/// Enough for every step of an upgrade to reach a slow server. Beyond it the oldest are dropped.
const BACKLOG: usize = 16;

#[derive(Default)]
struct Shared<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Shared<T> {
    fn lock(&self) -> MutexGuard<'_, T> {
        self.value.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until `take` gives something. Dropping the future loses nothing.
    async fn until<U>(&self, take: impl Fn(&mut T) -> Option<U>) -> U {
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
}

#[derive(Default)]
struct Reports {
    latest: Report,
    unsent: VecDeque<Report>,
}

#[derive(Clone, Default)]
pub struct Reporter(Arc<Shared<Reports>>);

impl Reporter {
    /// Changes the report. If that makes a difference, the server hears of it.
    pub fn update(&self, change: impl FnOnce(&mut Report)) {
        let mut reports = self.0.lock();
        let mut report = reports.latest.clone();
        change(&mut report);
        if report != reports.latest {
            if reports.unsent.len() == BACKLOG {
                reports.unsent.pop_front();
            }
            reports.unsent.push_back(report.clone());
            reports.latest = report;
            self.0.changed.notify_one();
        }
    }

    /// The oldest change that the client has not seen.
    pub(super) async fn next(&self) -> Report {
        self.0.until(|reports| reports.unsent.pop_front()).await
    }

    /// The present state, skipping the changes that led to it.
    pub(super) fn latest(&self) -> Report {
        let mut reports = self.0.lock();
        reports.unsent.clear();
        reports.latest.clone()
    }
}

/// What the server has asked for. Of each kind, only the latest counts.
#[derive(Default, PartialEq)]
pub struct Orders {
    pub instance_uid: Option<Uuid>,
    pub remote_config: Option<RemoteConfig>,
    pub packages: Option<PackagesAvailable>,
    pub restart: bool,
}

#[derive(Clone, Default)]
pub struct Inbox(Arc<Shared<Orders>>);

impl Inbox {
    pub(super) fn add(&self, change: impl FnOnce(&mut Orders)) {
        change(&mut self.0.lock());
        self.0.changed.notify_one();
    }

    pub async fn next(&self) -> Orders {
        self.0.until(|orders| (*orders != Orders::default()).then(|| std::mem::take(orders))).await
    }
}
