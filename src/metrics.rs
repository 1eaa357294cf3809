//! Helpers that create Prometheus metrics. Each module declares its own metrics in a registry that
//! its caller passes in.

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    exponential_buckets,
};

/// A set of metrics with distinct names. A clone shares the set.
///
/// Names and labels are constants of the source, so an invalid or repeated one is a bug, and panics.
#[derive(Clone, Default)]
pub struct Registry(prometheus::Registry);

/// The buckets of a histogram: the first upper bound, and the number of buckets. Each bound is
/// twice the one before. etcd's metrics have etcd's buckets, so that quantiles can be compared.
pub struct Buckets(pub f64, pub usize);

impl Registry {
    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.add(IntCounterVec::new(Opts::new(name, help), labels))
    }

    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::new(name, help))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
        self.add(IntGaugeVec::new(Opts::new(name, help), labels))
    }

    pub fn histogram(&self, name: &str, help: &str, buckets: Buckets) -> Histogram {
        self.add(Histogram::with_opts(buckets.options(name, help)))
    }

    pub fn histograms(
        &self,
        name: &str,
        help: &str,
        buckets: Buckets,
        labels: &[&str],
    ) -> HistogramVec {
        self.add(HistogramVec::new(buckets.options(name, help), labels))
    }

    /// Registers a metric that has just been created, and returns it.
    pub fn add<C: Collector + Clone + 'static>(&self, metric: prometheus::Result<C>) -> C {
        let added =
            metric.and_then(|metric| self.0.register(Box::new(metric.clone())).map(|()| metric));
        added.expect("the names are fixed, valid and distinct")
    }

    /// Returns the current value of every metric, in order of name.
    pub fn gather(&self) -> Vec<MetricFamily> {
        self.0.gather()
    }
}

impl Buckets {
    pub fn options(self, name: &str, help: &str) -> HistogramOpts {
        let bounds = exponential_buckets(self.0, 2.0, self.1).expect("the buckets are fixed");
        HistogramOpts::new(name, help).buckets(bounds)
    }
}
