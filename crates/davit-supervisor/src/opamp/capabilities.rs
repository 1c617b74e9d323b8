//! The capabilities that the supervisor announces.

use super::messages::agent_can;
use crate::config::Capabilities;

/// `is_collector` says that the agent is known to be a collector, whose own metrics are on by default.
pub fn capability_bits(set: &Capabilities, is_collector: bool) -> u64 {
    let own_metrics = set.reports_own_metrics.unwrap_or(is_collector);
    let takes_settings =
        set.accepts_opamp_connection_settings || own_metrics || set.reports_own_logs || set.reports_own_traces;
    let capabilities = [
        (true, agent_can::REPORT_STATUS),
        (set.accepts_packages, agent_can::ACCEPT_PACKAGES),
        (set.accepts_packages || set.reports_package_statuses, agent_can::REPORT_PACKAGE_STATUSES),
        (set.accepts_remote_config, agent_can::ACCEPT_REMOTE_CONFIG),
        (set.accepts_restart_command, agent_can::ACCEPT_RESTART),
        (set.accepts_opamp_connection_settings, agent_can::ACCEPT_CONNECTION_SETTINGS),
        (set.reports_effective_config.unwrap_or(true), agent_can::REPORT_EFFECTIVE_CONFIG),
        (set.reports_health.unwrap_or(true), agent_can::REPORT_HEALTH),
        (set.reports_heartbeat.unwrap_or(true), agent_can::REPORT_HEARTBEAT),
        (set.reports_remote_config.unwrap_or(set.accepts_remote_config), agent_can::REPORT_REMOTE_CONFIG),
        (set.reports_available_components, agent_can::REPORT_AVAILABLE_COMPONENTS),
        (own_metrics, agent_can::REPORT_OWN_METRICS),
        (set.reports_own_logs, agent_can::REPORT_OWN_LOGS),
        (set.reports_own_traces, agent_can::REPORT_OWN_TRACES),
        (takes_settings, agent_can::REPORT_CONNECTION_SETTINGS_STATUS),
    ];
    capabilities.into_iter().filter_map(|(is_on, bit)| is_on.then_some(bit)).sum()
}
