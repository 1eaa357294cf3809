//! The metrics that etcd's services count, under etcd's names.

use prometheus::{Histogram, IntCounter, IntCounterVec};

use crate::metrics::{Buckets, Registry};

pub struct ApiMetrics {
    pub promotions: IntCounter,
    pub failed_promotions: IntCounterVec,
    pub range_success: Histogram,
    pub range_failure: Histogram,
    pub hash: Histogram,
    pub hash_kv: Histogram,
    pub stream_failures: IntCounterVec,
    pub snapshot_export: Histogram,
}

impl ApiMetrics {
    #[rustfmt::skip]
    pub fn new(registry: &Registry) -> Self {
        let ranges = registry.histograms("etcd_server_range_duration_seconds", "Time to read a Range from the store.", Buckets(0.0001, 20), &["success"]);
        Self {
            promotions: registry.counter("etcd_server_learner_promote_successes", "Learners promoted through this member."),
            failed_promotions: registry.counters("etcd_server_learner_promote_failures", "Promotions through this member that failed.", &["Reason"]),
            range_success: ranges.with_label_values(&["true"]),
            range_failure: ranges.with_label_values(&["false"]),
            hash: registry.histogram("etcd_mvcc_hash_duration_seconds", "Time to compute a Hash.", Buckets(0.01, 15)),
            hash_kv: registry.histogram("etcd_mvcc_hash_rev_duration_seconds", "Time to compute a HashKV.", Buckets(0.01, 15)),
            stream_failures: registry.counters("etcd_network_server_stream_failures_total", "Streams that ended at a request that could not be read.", &["Type", "API"]),
            snapshot_export: registry.histogram("etcd_disk_backend_snapshot_duration_seconds", "Time to send a snapshot to a client.", Buckets(0.01, 17)),
        }
    }
}
