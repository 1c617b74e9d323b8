//! The result of `davit supervise status`.

use serde::{Deserialize, Serialize};

use crate::local_status::LocalStatus;
use crate::opamp::Reporter;
use crate::opamp::messages::{ConfigStage, PackageStage};
use crate::state::State;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Status {
    /// Whether a supervisor is running. If not, the rest is what its storage directory says.
    pub running: bool,
    /// The agent's version, if it is known.
    pub version: Option<String>,
    pub agent: Option<Activity>,
    /// The latest upgrade, and the version that it offered.
    pub upgrade: Option<Activity>,
    pub offered_version: Option<String>,
    /// The latest config from the server.
    pub config: Option<Activity>,
    #[serde(flatten)]
    pub local: LocalStatus,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Activity {
    pub status: String,
    pub error: Option<String>,
}

fn non_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}

fn activity(status: &str, error: &str) -> Option<Activity> {
    Some(Activity { status: status.to_owned(), error: non_empty(error) })
}

impl Status {
    pub(crate) fn of_running(reporter: &Reporter) -> Self {
        let (report, local) = reporter.snapshot();
        let mut status = Self { running: true, local, ..Self::default() };
        if let Some(health) = &report.health {
            status.agent = activity(&health.status, &health.last_error);
        }
        if let Some(package) = report.package_statuses.as_ref().and_then(|all| all.packages.get("")) {
            let stage = match package.status() {
                PackageStage::Installed => "installed",
                PackageStage::InstallPending => "pending",
                PackageStage::Installing => "installing",
                PackageStage::InstallFailed => "failed",
                PackageStage::Downloading => "downloading",
            };
            status.version = non_empty(&package.agent_has_version);
            status.offered_version = non_empty(&package.server_offered_version);
            status.upgrade = activity(stage, &package.error_message).filter(|_| status.offered_version.is_some());
        }
        if let Some(config) = &report.remote_config_status {
            status.config = match config.status() {
                ConfigStage::Unset => None,
                ConfigStage::Applied => activity("applied", ""),
                ConfigStage::Applying => activity("applying", ""),
                ConfigStage::Failed => activity("failed", &config.error_message),
            };
        }
        status
    }

    pub(crate) fn of_stopped(state: State) -> Self {
        let mut status = Self::default();
        status.local.instance_uid = state.instance_uid.to_string();
        status.local.previous_version = state.previous.map(|previous| previous.offer.version);
        status.version = state.installed.and_then(|installed| non_empty(&installed.offer.version));
        if let Some(trial) = state.trial {
            status.upgrade = activity("failed", trial.failure.as_deref().unwrap_or("the upgrade was interrupted"));
            status.offered_version = Some(trial.new.offer.version);
        } else if let Some(failed) = state.failed_upgrade {
            status.upgrade = activity("failed", &failed.cause);
            status.offered_version = Some(failed.offer.version);
        }
        status.config = match (state.failed_config, state.config) {
            (Some(failed), _) => activity("failed", &failed.cause),
            (None, Some(_)) => activity("applied", ""),
            (None, None) => None,
        };
        status
    }

    /// One `label: value` line for each fact.
    pub fn lines(&self) -> Vec<String> {
        let describe = |activity: &Activity| match &activity.error {
            Some(error) => format!("{}: {error}", activity.status),
            None => activity.status.clone(),
        };
        let time = |seconds: u64| jiff::Timestamp::from_second(seconds.cast_signed()).unwrap_or_default().to_string();
        let offered = self.offered_version.as_deref().unwrap_or_default();
        let server = self.local.server.as_ref();
        let follow = self.local.follow.as_ref();

        let facts = [
            ("supervisor", Some(if self.running { "running" } else { "not running" }.to_owned())),
            ("instance", Some(self.local.instance_uid.clone())),
            ("agent", self.agent.as_ref().map(describe)),
            ("version", self.version.clone()),
            (
                "previous",
                self.local
                    .previous_version
                    .as_deref()
                    .map(|version| if version.is_empty() { "unknown" } else { version }.to_owned()),
            ),
            ("upgrade", self.upgrade.as_ref().map(|upgrade| format!("{offered} {}", describe(upgrade)))),
            ("config", self.config.as_ref().map(describe)),
            (
                "server",
                server.map(|server| {
                    format!("{} ({})", server.endpoint, if server.connected { "connected" } else { "not connected" })
                }),
            ),
            ("following", follow.map(|follow| follow.reference.clone())),
            ("release", follow.and_then(|follow| follow.digest.clone())),
            ("checked", follow.and_then(|follow| follow.checked_at).map(time)),
            ("install at", follow.and_then(|follow| follow.install_at).map(time)),
            ("problem", follow.and_then(|follow| follow.error.clone())),
            ("storage", self.local.storage_error.clone()),
        ];
        let line = |(label, value): (&str, Option<String>)| Some(format!("{:12}{}", format!("{label}:"), value?));
        facts.into_iter().filter_map(line).collect()
    }
}
