//! Prometheus metrics. Only events are counted as they happen; the rest is read when it is asked for.

use std::time::Duration;

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

/// The names and values of labels that are made for one page.
pub type Labels = Vec<(&'static str, String)>;

/// Labels that take no allocation, for the commit path.
type Fixed<const N: usize> = [(&'static str, &'static str); N];

/// A histogram for each value of `N` labels.
#[derive(Debug, Clone)]
pub struct Latencies<const N: usize>(Family<Fixed<N>, Histogram>);

impl<const N: usize> Default for Latencies<N> {
    /// From 62.5 µs, a fast disk's sync, doubling up to 8 s.
    fn default() -> Self {
        Self(Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.000_062_5, 2.0, 18))))
    }
}

impl<const N: usize> Latencies<N> {
    pub fn observe(&self, labels: Fixed<N>, took: Duration) {
        self.0.get_or_create(&labels).observe(took.as_secs_f64());
    }
}

/// A counter for each value of `N` labels.
#[derive(Debug, Default)]
pub struct Counters<const N: usize>(Family<Fixed<N>, Counter>);

impl<const N: usize> Counters<N> {
    pub fn count(&self, labels: Fixed<N>) {
        self.0.get_or_create(&labels).inc();
    }
}

/// One answer to `/metrics`. Every name gets the prefix `cornus_`, and a counter's the suffix `_total`.
pub struct Page(Registry);

impl Page {
    pub(super) fn new() -> Self {
        Self(Registry::with_prefix("cornus"))
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        let gauge = Gauge::<i64>::default();
        gauge.set(value as i64);
        self.0.register(name, help, gauge);
    }

    pub fn gauges(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Gauge>::default();
        for (labels, value) in values {
            family.get_or_create(&labels).set(value as i64);
        }
        self.0.register(name, help, family);
    }

    pub fn total(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    /// The name gets the suffix `_seconds_total`.
    pub fn total_time(&mut self, name: &str, help: &str, time: Duration) {
        self.0.register(format!("{name}_seconds"), help, ConstCounter::new(time.as_secs_f64()));
    }

    pub fn totals(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Counter>::default();
        for (labels, value) in values {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    pub fn counters<const N: usize>(&mut self, name: &str, help: &str, counters: &Counters<N>) {
        self.0.register(name, help, counters.0.clone());
    }

    pub fn latencies<const N: usize>(&mut self, name: &str, help: &str, latencies: &Latencies<N>) {
        self.0.register(name, help, latencies.0.clone());
    }

    pub(super) fn text(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.0);
        text
    }
}
