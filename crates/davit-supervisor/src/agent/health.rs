//! The health that is reported for the agent.

use std::time::SystemTime;

use crate::opamp::Reporter;
use crate::opamp::messages::Health;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Starting,
    Running,
    Unhealthy,
    Down,
    /// The agent does not run until the server sends a config.
    Waiting,
    Stopped,
}

impl Status {
    fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Running => "running",
            Self::Unhealthy => "unhealthy",
            Self::Down => "down",
            Self::Waiting => "waiting",
            Self::Stopped => "stopped",
        }
    }
}

/// `details` has the start time, and what the collector says of its components.
pub fn report(reporter: &Reporter, status: Status, last_error: &str, details: Health) {
    reporter.update(|report| {
        let before = report.health.as_ref();
        let health = Health {
            healthy: status == Status::Running,
            last_error: last_error.to_owned(),
            status: status.name().to_owned(),
            status_time_unix_nano: before.map_or(0, |before| before.status_time_unix_nano),
            ..details
        };
        if before != Some(&health) {
            if status == Status::Unhealthy {
                tracing::warn!("{last_error}");
            }
            report.health = Some(Health { status_time_unix_nano: unix_nanos(), ..health });
        }
    });
}

pub fn unix_nanos() -> u64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_epoch.as_nanos().try_into().unwrap_or_default()
}
