//! The metrics of replication, storage, leases and watches, under etcd's names.
//!
//! Events are counted where they happen. Whatever the state can tell is read when it is asked for.

mod apply;
mod gather;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
    exponential_buckets,
};

pub use self::apply::ApplyMetrics;
use crate::raft::metrics::peer::PeerFamilies;
pub use crate::raft::metrics::peer::PeerMetrics;

pub struct Metrics {
    registry: Registry,
    pub peers: PeerFamilies,

    pub leader_changes: IntCounter,
    pub late_heartbeats: IntCounter,
    pub proposals_pending: IntGauge,
    pub proposals_failed: IntCounter,
    pub reads_failed: IntCounter,
    pub slow_read_indexes: IntCounter,
    pub reads_under_lease: IntCounter,
    pub promotions: IntCounter,
    /// By reason.
    pub failed_promotions: IntCounterVec,

    apply: HistogramVec,
    slow_applies: IntCounter,
    installing_snapshot: IntGauge,
    puts: IntCounter,
    put_bytes: IntGauge,
    deletes: IntCounter,
    compacted_versions: IntCounter,
    compaction_pause: Histogram,
    compaction: Histogram,
    last_compaction: IntGauge,
    leases_granted: IntCounter,
    leases_revoked: IntCounter,
    lease_ttls: Histogram,
    pub leases_renewed: IntCounter,
    pub leases_expired: IntCounter,

    pub range_success: Histogram,
    pub range_failure: Histogram,
    pub hash: Histogram,
    pub hash_kv: Histogram,
    /// By direction and API.
    pub stream_failures: IntCounterVec,

    pub log_bytes: IntCounter,
    pub log_write: Histogram,
    pub log_sync: Histogram,
    pub backend_commit: Histogram,
    pub snapshot_export: Histogram,
    pub snapshot_store: Histogram,
    pub defragment: Histogram,
    pub defragmenting: IntGauge,
    pub backup_last_success: IntGauge,
    pub backup_failures: IntCounter,
}

impl Metrics {
    #[rustfmt::skip]
    pub fn new() -> Self {
        let registry = Registry::new();
        let counter = |name, help| add(&registry, IntCounter::new(name, help));
        let counters = |name, help, labels: &[&str]| add(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauge = |name, help| add(&registry, IntGauge::new(name, help));
        let histogram = |name, help, least, count| add(&registry, Histogram::with_opts(doubling(name, help, least, count)));
        let timings = |name, help, labels: &[&str]| add(&registry, HistogramVec::new(doubling(name, help, 0.0001, 20), labels));
        let ranges = timings("etcd_server_range_duration_seconds", "Time to read a Range from the store.", &["success"]);
        Self {
            peers: PeerFamilies::new(&registry),

            leader_changes: counter("etcd_server_leader_changes_seen_total", "Times that this member learned of a new leader."),
            late_heartbeats: counter("etcd_server_heartbeat_send_failures_total", "Heartbeats sent over two intervals after the one before."),
            proposals_pending: gauge("etcd_server_proposals_pending", "Commands proposed here and not yet answered."),
            proposals_failed: counter("etcd_server_proposals_failed_total", "Proposals that timed out or found no room."),
            reads_failed: counter("etcd_server_read_indexes_failed_total", "Linearizable reads that no leader confirmed."),
            slow_read_indexes: counter("etcd_server_slow_read_indexes_total", "Reads that waited over half an election timeout for a read index."),
            reads_under_lease: counter("chainfire_leader_lease_reads_total", "Linearizable reads that the leader lease spared a round."),
            promotions: counter("etcd_server_learner_promote_successes", "Learners promoted through this member."),
            failed_promotions: counters("etcd_server_learner_promote_failures", "Promotions through this member that failed.", &["Reason"]),

            apply: timings("etcd_server_apply_duration_seconds", "Time to apply one command.", &["version", "op", "success"]),
            slow_applies: counter("etcd_server_slow_apply_total", "Commands slower to apply than the warning duration."),
            installing_snapshot: gauge("etcd_server_snapshot_apply_in_progress_total", "1 while a snapshot is taking the backend's place."),
            puts: counter("etcd_mvcc_put_total", "Keys written by applied commands."),
            put_bytes: gauge("etcd_debugging_mvcc_total_put_size_in_bytes", "Bytes of the keys and values written."),
            deletes: counter("etcd_mvcc_delete_total", "Keys deleted by applied commands."),
            compacted_versions: counter("etcd_debugging_mvcc_db_compaction_keys_total", "Versions removed by compactions."),
            compaction_pause: histogram("etcd_debugging_mvcc_db_compaction_pause_duration_milliseconds", "Time for one slice of a compaction.", 1.0, 13),
            compaction: histogram("etcd_debugging_mvcc_db_compaction_total_duration_milliseconds", "Time from a compaction's first slice to its last.", 100.0, 14),
            last_compaction: gauge("etcd_debugging_mvcc_db_compaction_last", "When the last compaction finished; 0 after a start."),
            leases_granted: counter("etcd_debugging_lease_granted_total", "Leases granted."),
            leases_revoked: counter("etcd_debugging_lease_revoked_total", "Leases revoked or expired."),
            lease_ttls: histogram("etcd_debugging_lease_ttl_total", "The TTLs of the leases granted, in seconds.", 1.0, 24),
            leases_renewed: counter("etcd_debugging_lease_renewed_total", "Renewals made here, as leader."),
            leases_expired: counter("etcd_debugging_server_lease_expired_total", "Leases that this member expired, as leader."),

            range_success: ranges.with_label_values(&["true"]),
            range_failure: ranges.with_label_values(&["false"]),
            hash: histogram("etcd_mvcc_hash_duration_seconds", "Time to compute a Hash.", 0.01, 15),
            hash_kv: histogram("etcd_mvcc_hash_rev_duration_seconds", "Time to compute a HashKV.", 0.01, 15),
            stream_failures: counters("etcd_network_server_stream_failures_total", "Streams that ended at a request that could not be read.", &["Type", "API"]),

            log_bytes: counter("etcd_disk_wal_write_bytes_total", "Bytes appended to the log."),
            log_write: histogram("etcd_disk_wal_write_duration_seconds", "Time for one append to the log, without its sync.", 0.001, 14),
            log_sync: histogram("etcd_disk_wal_fsync_duration_seconds", "Time for one sync of the log.", 0.001, 14),
            backend_commit: histogram("etcd_disk_backend_commit_duration_seconds", "Time to write and sync one batch.", 0.001, 14),
            snapshot_export: histogram("etcd_disk_backend_snapshot_duration_seconds", "Time to send a snapshot to a client.", 0.01, 17),
            snapshot_store: histogram("etcd_snap_db_save_total_duration_seconds", "Time to store a snapshot from a peer.", 0.1, 10),
            defragment: histogram("etcd_disk_backend_defrag_duration_seconds", "Time to make a defragmented copy.", 0.1, 13),
            defragmenting: gauge("etcd_disk_defrag_inflight", "1 while a defragmented copy is being made."),
            backup_last_success: gauge("chainfire_backup_last_success_timestamp_seconds", "When the last scheduled backup was saved."),
            backup_failures: counter("chainfire_backup_failures_total", "Scheduled backups that failed."),
            registry,
        }
    }
}

/// Registers a metric whose name and labels are constants.
pub fn add<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<C>,
) -> C {
    let added =
        metric.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric));
    added.expect("the names are fixed, valid and distinct")
}

/// With etcd's buckets, so that quantiles compare.
pub fn doubling(name: &str, help: &str, least: f64, count: usize) -> HistogramOpts {
    HistogramOpts::new(name, help)
        .buckets(exponential_buckets(least, 2.0, count).expect("they are fixed"))
}
