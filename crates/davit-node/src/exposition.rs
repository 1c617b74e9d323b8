//! The metrics in Prometheus's text format, version 0.0.4, which the node exporter's textfile collector reads too.

use std::collections::BTreeMap;
use std::fmt;

use davit_base::{Error, Result};
use davit_store::database::Counter;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue, EncodeMetric, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;

use crate::cache::{Pool, Status};
use crate::metrics::{BUCKETS, COUNT, COUNTERS, HISTOGRAMS, Metric, SUM};

pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

/// `counters` is `None` if the database could not be read.
pub fn render(status: Status, counters: Option<Vec<Counter>>) -> Result<String> {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Scrape { status, counters }));

    let mut page = String::new();
    prometheus_text::encode(&mut page, &registry).map_err(Error::storage)?;
    Ok(page)
}

struct Scrape {
    status: Status,
    counters: Option<Vec<Counter>>,
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scrape").finish_non_exhaustive()
    }
}

impl Collector for Scrape {
    fn encode(&self, mut page: DescriptorEncoder) -> fmt::Result {
        status_gauges(&mut page, &self.status)?;
        let is_up = u64::from(self.counters.is_some());
        gauge(&mut page, "davit_database_up", "1 if the counters could be read.", is_up)?;

        let Some(counters) = &self.counters else { return Ok(()) };
        for metric in &COUNTERS {
            counter(&mut page, metric, counters)?;
        }
        for metric in &HISTOGRAMS {
            histogram(&mut page, metric, counters)?;
        }
        Ok(())
    }
}

fn status_gauges(page: &mut DescriptorEncoder, status: &Status) -> fmt::Result {
    let is_degraded = u64::from(status.reason.is_some());
    gauge(page, "davit_node_degraded", "1 while eviction cannot make room for new starts.", is_degraded)?;
    gauge(page, "davit_instances", "Instances on this node.", status.instances)?;
    gauge(page, "davit_cache_pinned_bytes", "Bytes of the disks that cannot be evicted.", status.cache.pinned_bytes)?;
    if let Some(bytes) = status.cache.max_bytes {
        gauge(page, "davit_cache_max_bytes", "The cache's high-water mark.", bytes)?;
    }
    let by_kind = status.cache.bytes_by_kind.clone();
    gauge_family(page, "davit_cache_bytes", "Bytes allocated to the cache.", "kind", by_kind)?;

    let pools = [("cache", status.pools.cache), ("volume", status.pools.volume)];
    let sizes = pools.map(|(name, pool)| (name, pool.size_bytes));
    gauge_family(page, "davit_pool_size_bytes", "The size of the pool's file system.", "pool", sizes)?;
    let free = pools.map(|(name, pool)| (name, pool.free_bytes));
    gauge_family(page, "davit_pool_free_bytes", "Bytes that davit can still write there.", "pool", free)?;
    let ratios = pools.map(|(name, pool)| (name, pressure(pool)));
    gauge_family(page, "davit_pool_pressure_ratio", "The share of that file system that is not free.", "pool", ratios)
}

fn pressure(pool: Pool) -> f64 {
    pool.size_bytes.saturating_sub(pool.free_bytes) as f64 / pool.size_bytes.max(1) as f64
}

fn gauge(page: &mut DescriptorEncoder, name: &str, help: &str, value: u64) -> fmt::Result {
    page.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
}

fn gauge_family<V: EncodeGaugeValue>(
    page: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    label_name: &str,
    series: impl IntoIterator<Item = (&'static str, V)>,
) -> fmt::Result {
    let mut family = page.encode_descriptor(name, help, None, MetricType::Gauge)?;
    for (label, value) in series {
        family.encode_family(&[(label_name, label)])?.encode_gauge(&value)?;
    }
    Ok(())
}

/// The stored values of one metric, by label.
fn stored_values<'a>(metric: &Metric, counters: &'a [Counter]) -> BTreeMap<&'a str, f64> {
    let own = counters.iter().filter(|counter| counter.name == metric.name);
    own.map(|counter| (counter.label.as_str(), counter.value)).collect()
}

/// The database stores every value as a float.
#[allow(clippy::cast_possible_truncation, clippy::cast_sign_loss)]
fn as_count(value: Option<&f64>) -> u64 {
    value.map_or(0, |value| *value as u64)
}

fn counter(page: &mut DescriptorEncoder, metric: &Metric, counters: &[Counter]) -> fmt::Result {
    // The encoder adds this suffix itself.
    let name = metric.name.trim_end_matches("_total");
    let mut family = page.encode_descriptor(name, metric.help, None, MetricType::Counter)?;
    let mut values = stored_values(metric, counters);
    let Some(label) = &metric.label else {
        return ConstCounter::new(as_count(values.get(""))).encode(family);
    };

    for initial in label.initial_values {
        values.entry(initial).or_default();
    }
    for (label_value, value) in values {
        let labels = [(label.name, label_value)];
        ConstCounter::new(as_count(Some(&value))).encode(family.encode_family(&labels)?)?;
    }
    Ok(())
}

fn histogram(page: &mut DescriptorEncoder, metric: &Metric, counters: &[Counter]) -> fmt::Result {
    let values = stored_values(metric, counters);
    let buckets = BUCKETS.map(|bound| (bound, as_count(values.get(bound.to_string().as_str()))));
    let sum = values.get(SUM).copied().unwrap_or_default();
    let count = as_count(values.get(COUNT));

    let mut encoder = page.encode_descriptor(metric.name, metric.help, None, MetricType::Histogram)?;
    encoder.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cache::testing::TestCache;
    use crate::metrics::{self, MetricsBatch};

    #[tokio::test]
    async fn saved_counts_appear_under_their_released_names() {
        let test = TestCache::new();
        let batch = MetricsBatch::default();
        batch.add(&metrics::HITS, "", 2);
        batch.count_failure(&Error::network("down"));
        batch.count_failure(&Error::cancelled());
        batch.observe(&metrics::BUILD_TIME, Duration::from_millis(750));
        batch.observe(&metrics::BUILD_TIME, Duration::from_secs(1000));
        batch.save(&test.cache.state_dir).await;

        let status = Status::read(&test.cache, None).await.unwrap();
        let page = render(status, metrics::read_counters(&test.cache.state_dir).ok()).unwrap();
        for line in [
            "# TYPE davit_rootdisk_cache_hits_total counter",
            "davit_rootdisk_cache_hits_total 2",
            r#"davit_image_pull_errors_total{cause="network_error"} 1"#,
            r#"davit_image_pull_errors_total{cause="denied"} 0"#,
            r#"davit_rootdisk_build_duration_seconds_bucket{le="0.5"} 0"#,
            r#"davit_rootdisk_build_duration_seconds_bucket{le="1"} 1"#,
            r#"davit_rootdisk_build_duration_seconds_bucket{le="900"} 1"#,
            r#"davit_rootdisk_build_duration_seconds_bucket{le="+Inf"} 2"#,
            "davit_rootdisk_build_duration_seconds_sum 1000.75",
            r#"davit_cache_bytes{kind="blob"} 0"#,
            "davit_database_up 1",
        ] {
            assert!(page.lines().any(|found| found == line), "no {line} in {page}");
        }
        assert!(!page.contains(r#"cause="cancelled""#));
    }
}
