//! The metrics in Prometheus's text format, version 0.0.4, which the node exporter's textfile collector reads too.

use std::collections::BTreeMap;

use davit_base::{Result, task};
use davit_store::database::{Counter, Database};

use super::{BUCKETS, COUNT, COUNTERS, HISTOGRAMS, Metric, SUM};
use crate::Node;
use crate::cache::{Pool, Status};

pub async fn render(node: &Node) -> Result<String> {
    let (status, root) = (node.cache().status().await?, node.host.state_dir.clone());
    // On a full disk the database may not open, and that is when the gauges matter most.
    let counters = task::blocking(move || Database::open(&root)?.counters()).await;
    let counters = counters.inspect_err(|error| tracing::warn!("{error}")).ok();
    let mut page = Page::default();
    page.gauges(&status);
    page.gauge("davit_database_up", "1 if the counters could be read.", u64::from(counters.is_some()));
    if let Some(counters) = counters {
        COUNTERS.iter().for_each(|metric| page.counter(metric, &counters));
        HISTOGRAMS.iter().for_each(|metric| page.histogram(metric, &counters));
    }
    Ok(page.0)
}

/// By label.
fn values<'a>(metric: &Metric, counters: &'a [Counter]) -> BTreeMap<&'a str, f64> {
    let own = counters.iter().filter(|counter| counter.name == metric.name);
    own.map(|counter| (counter.label.as_str(), counter.value)).collect()
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn heading(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
    }

    fn sample(&mut self, name: &str, label: Option<(&str, &str)>, value: f64) {
        let label = label.map(|(name, value)| format!("{{{name}=\"{value}\"}}")).unwrap_or_default();
        self.0 += &format!("{name}{label} {value}\n");
    }

    fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.heading(name, "gauge", help);
        self.sample(name, None, value as f64);
    }

    fn gauges(&mut self, status: &Status) {
        let degraded = u64::from(status.reason.is_some());
        self.gauge("davit_node_degraded", "1 while eviction cannot make room for new starts.", degraded);
        self.gauge("davit_instances", "Instances on this node.", status.instances);
        self.gauge("davit_cache_pinned_bytes", "Bytes of the disks that cannot be evicted.", status.cache.pinned_bytes);
        if let Some(bytes) = status.cache.max_bytes {
            self.gauge("davit_cache_max_bytes", "The cache's high-water mark.", bytes);
        }
        self.heading("davit_cache_bytes", "gauge", "Bytes allocated to the cache.");
        for (kind, bytes) in &status.cache.bytes_by_kind {
            self.sample("davit_cache_bytes", Some(("kind", kind)), *bytes as f64);
        }
        let mut pools = |name: &str, help: &str, value: fn(&Pool) -> f64| {
            self.heading(name, "gauge", help);
            self.sample(name, Some(("pool", "cache")), value(&status.pools.cache));
            self.sample(name, Some(("pool", "volume")), value(&status.pools.volume));
        };
        pools("davit_pool_size_bytes", "The size of the pool's file system.", |pool| pool.size_bytes as f64);
        pools("davit_pool_free_bytes", "Bytes that davit can still write there.", |pool| pool.free_bytes as f64);
        pools("davit_pool_pressure_ratio", "The share of that file system that is not free.", |pool| {
            pool.size_bytes.saturating_sub(pool.free_bytes) as f64 / pool.size_bytes.max(1) as f64
        });
    }

    fn counter(&mut self, metric: &Metric, counters: &[Counter]) {
        self.heading(metric.name, "counter", metric.help);
        let mut values = values(metric, counters);
        for known in metric.label.map_or(&[""][..], |(_, known)| known) {
            values.entry(known).or_default();
        }
        for (label, value) in values {
            self.sample(metric.name, metric.label.map(|(name, _)| (name, label)), value);
        }
    }

    fn histogram(&mut self, metric: &Metric, counters: &[Counter]) {
        self.heading(metric.name, "histogram", metric.help);
        let values = values(metric, counters);
        let value = |label: &str| values.get(label).copied().unwrap_or_default();
        let (bucket, mut below) = (format!("{}_bucket", metric.name), 0.0);
        for bound in BUCKETS.map(|bound| bound.to_string()) {
            below += value(&bound);
            self.sample(&bucket, Some(("le", &bound)), below);
        }
        self.sample(&bucket, Some(("le", "+Inf")), value(COUNT));
        [SUM, COUNT].iter().for_each(|part| self.sample(&format!("{}_{part}", metric.name), None, value(part)));
    }
}
