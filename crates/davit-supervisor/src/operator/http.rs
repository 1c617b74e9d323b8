//! The listener at `healthcheck.endpoint`: `/health` and `/metrics`. Anyone who can reach it may ask, so it shows no
//! error text, which can quote the agent's output.

use axum::extract::State;
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::{Router, routing::get};
use davit_base::Result;
use davit_host::metrics_port;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::{family::Family, info::Info};
use prometheus_client::registry::Registry;
use tokio_util::task::AbortOnDropHandle;

use super::status::{Activity, Status};
use crate::opamp::Reporter;

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Serves until the handle is dropped. As in Go, `:PORT` means every address.
pub async fn listen(endpoint: &str, reporter: Reporter) -> Result<AbortOnDropHandle<()>> {
    let address = if endpoint.starts_with(':') { format!("0.0.0.0{endpoint}") } else { endpoint.to_owned() };
    let port = metrics_port::listen(address).await.map_err(|error| error.context("healthcheck.endpoint"))?;

    let router = Router::new().route("/health", get(health)).route("/metrics", get(metrics)).with_state(reporter);
    Ok(AbortOnDropHandle::new(tokio::spawn(metrics_port::serve(port, router))))
}

/// This is the supervisor's own health, so that a probe does not restart it over a sick agent.
async fn health(State(reporter): State<Reporter>) -> impl IntoResponse {
    match Status::of_running(&reporter).local.storage_error {
        None => (StatusCode::OK, "ok\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "the state cannot be saved\n"),
    }
}

async fn metrics(State(reporter): State<Reporter>) -> impl IntoResponse {
    ([(CONTENT_TYPE, OPENMETRICS)], metrics_text(&Status::of_running(&reporter)))
}

fn metrics_text(status: &Status) -> String {
    let mut registry = Registry::with_prefix("davit_supervisor");
    let flag = |is_set: bool| ConstGauge::new(i64::from(is_set));
    let local = &status.local;

    // The encoder does not escape label values, and a version is whatever a server or a publisher wrote.
    let version =
        status.version.as_deref().unwrap_or_default().replace(|c: char| c.is_control() || "\"\\".contains(c), "_");
    registry.register(
        "agent",
        "The agent's version",
        Info::new(vec![("version", version), ("instance_uid", local.instance_uid.clone())]),
    );
    let is_healthy = status.agent.as_ref().is_some_and(|agent| agent.status == "running");
    registry.register("agent_healthy", "Whether the agent is healthy", flag(is_healthy));
    registry.register("agent_exits", "Times that the agent ended by itself", ConstCounter::new(local.agent_exits));
    registry.register("agent_status", "1 for the agent's status", current(&status.agent));
    registry.register("upgrade_status", "1 for the status of the latest upgrade", current(&status.upgrade));
    registry.register("config_status", "1 for the status of the latest config", current(&status.config));
    registry.register("storage_healthy", "Whether the state could be saved", flag(local.storage_error.is_none()));

    let upgrades = Family::<[(&str, &str); 1], Counter>::default();
    for result in ["installed", "failed", "rolled_back"] {
        upgrades.get_or_create(&[("result", result)]).inc_by(local.upgrades.get(result).copied().unwrap_or_default());
    }
    registry.register("upgrades", "Upgrades that have ended", upgrades);

    if let Some(server) = &local.server {
        registry.register("server_connected", "Whether the OpAMP server is connected", flag(server.connected));
    }
    if let Some(follow) = &local.follow {
        let time = |seconds: Option<u64>| ConstGauge::new(seconds.unwrap_or_default().cast_signed());
        registry.register(
            "follow_failing",
            "Whether the last check found no signed release",
            flag(follow.error.is_some()),
        );
        registry.register(
            "follow_checked_timestamp_seconds",
            "When the registry last answered",
            time(follow.checked_at),
        );
        registry.register(
            "follow_install_timestamp_seconds",
            "When a release that waits is due, or 0",
            time(follow.install_at),
        );
    }

    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    text
}

fn current(activity: &Option<Activity>) -> Family<[(&'static str, String); 1], Gauge> {
    let family = Family::<_, Gauge>::default();
    if let Some(activity) = activity {
        family.get_or_create(&[("status", activity.status.clone())]).set(1);
    }
    family
}
