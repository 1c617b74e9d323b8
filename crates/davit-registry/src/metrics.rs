//! What `/metrics` reports. Every label is one of our own words, never a client's.

use std::time::Duration;

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;

type Labels<T, const N: usize> = [(&'static str, T); N];
type RequestLabels = (Labels<&'static str, 2>, Labels<u16, 1>);

pub struct Metrics {
    registry: Registry,
    requests: Family<RequestLabels, Counter>,
    durations: Family<Labels<&'static str, 1>, Histogram>,
    upstream_requests: Family<Labels<&'static str, 1>, Counter>,
    pub upstream_bytes: Counter,
    pub mirror_bytes: Gauge,
    pub connections: Gauge,
    pub sent_bytes: Counter,
    pub received_bytes: Counter,
    pub collected_bytes: Counter,
    pub failed_logins: Counter,
}

impl Metrics {
    pub fn new() -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("davit_registry"),
            requests: Family::default(),
            // From half a millisecond to two minutes.
            durations: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.0005, 4.0, 10))),
            upstream_requests: Family::default(),
            upstream_bytes: Counter::default(),
            mirror_bytes: Gauge::default(),
            connections: Gauge::default(),
            sent_bytes: Counter::default(),
            received_bytes: Counter::default(),
            collected_bytes: Counter::default(),
            failed_logins: Counter::default(),
        };

        let registry = &mut metrics.registry;
        registry.register("requests", "Requests answered", metrics.requests.clone());
        registry.register("request_duration_seconds", "Time until the answer starts", metrics.durations.clone());
        registry.register("connections", "Open connections", metrics.connections.clone());
        registry.register("blob_sent_bytes", "Bytes of blobs sent to clients", metrics.sent_bytes.clone());
        registry.register(
            "blob_received_bytes",
            "Bytes of blobs received from clients",
            metrics.received_bytes.clone(),
        );
        registry.register("collected_bytes", "Bytes that this process has collected", metrics.collected_bytes.clone());
        registry.register("failed_logins", "Wrong passwords and invalid tokens", metrics.failed_logins.clone());
        registry.register("upstream_requests", "What the mirror asked upstreams", metrics.upstream_requests.clone());
        registry.register("upstream_bytes", "Bytes of blobs fetched from upstreams", metrics.upstream_bytes.clone());
        registry.register("mirror_bytes", "What a capped mirror held when last measured", metrics.mirror_bytes.clone());
        metrics
    }

    pub fn count_upstream_request(&self, kind: &'static str) {
        self.upstream_requests.get_or_create(&[("kind", kind)]).inc();
    }

    pub fn count_request(&self, route: &'static str, method: &http::Method, status: http::StatusCode, took: Duration) {
        let known = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"].into_iter().find(|known| method == known);
        let labels = ([("route", route), ("method", known.unwrap_or("other"))], [("status", status.as_u16())]);
        self.requests.get_or_create(&labels).inc();
        self.durations.get_or_create(&[("route", route)]).observe(took.as_secs_f64());
    }

    /// All metrics, in the OpenMetrics text format.
    pub fn text(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
