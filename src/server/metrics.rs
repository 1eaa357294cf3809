//! The metrics that a member counts as things happen, under etcd's names. Those that can be read
//! from its state are in [`scrape`](super::scrape).

use std::sync::Arc;

use prometheus::{Histogram, HistogramVec, IntCounter, IntGauge};

use crate::metrics::{Buckets, Registry};
use crate::raft;

pub struct Metrics {
    /// Other modules add their own metrics to this registry.
    pub registry: Registry,
    pub raft: Arc<raft::Metrics>,
    pub backups: BackupMetrics,
    pub(super) proposals_pending: IntGauge,
    pub(super) proposals_failed: IntCounter,
    pub(super) reads_failed: IntCounter,
    pub(super) slow_read_indexes: IntCounter,
    pub reads_under_lease: IntCounter,
    pub(super) apply: HistogramVec,
    pub(super) slow_applies: IntCounter,
    pub(super) installing_snapshot: IntGauge,
    pub(super) puts: IntCounter,
    pub(super) put_bytes: IntGauge,
    pub(super) deletes: IntCounter,
    pub(super) compacted_versions: IntCounter,
    pub(super) compaction_pause: Histogram,
    pub(super) compaction: Histogram,
    pub(super) last_compaction: IntGauge,
    pub(super) leases_granted: IntCounter,
    pub(super) leases_revoked: IntCounter,
    pub(super) lease_ttls: Histogram,
    pub(super) leases_renewed: IntCounter,
    pub(super) leases_expired: IntCounter,
    pub(super) backend_commit: Histogram,
    pub(super) snapshot_store: Histogram,
    pub(super) defragment: Histogram,
    pub(super) defragmenting: IntGauge,
}

/// The scheduled backups set these, and the member's status reports them.
pub struct BackupMetrics {
    pub last_success: IntGauge,
    pub failures: IntCounter,
}

impl Metrics {
    #[rustfmt::skip]
    pub fn new() -> Self {
        let registry = Registry::default();
        let backups = BackupMetrics {
            last_success: registry.gauge("chainfire_backup_last_success_timestamp_seconds", "When the last scheduled backup was saved."),
            failures: registry.counter("chainfire_backup_failures_total", "Scheduled backups that failed."),
        };
        Self {
            raft: Arc::new(raft::Metrics::new(&registry)),
            backups,
            proposals_pending: registry.gauge("etcd_server_proposals_pending", "Commands proposed here and still without a result."),
            proposals_failed: registry.counter("etcd_server_proposals_failed_total", "Proposals that timed out or were refused for load."),
            reads_failed: registry.counter("etcd_server_read_indexes_failed_total", "Linearizable reads that no leader confirmed."),
            slow_read_indexes: registry.counter("etcd_server_slow_read_indexes_total", "Reads that waited over half an election timeout for a read index."),
            reads_under_lease: registry.counter("chainfire_leader_lease_reads_total", "Linearizable reads that the leader lease spared a round."),
            apply: registry.histograms("etcd_server_apply_duration_seconds", "Time to apply one command.", Buckets(0.0001, 20), &["version", "op", "success"]),
            slow_applies: registry.counter("etcd_server_slow_apply_total", "Commands slower to apply than the warning duration."),
            installing_snapshot: registry.gauge("etcd_server_snapshot_apply_in_progress_total", "1 while a snapshot is taking the backend's place."),
            puts: registry.counter("etcd_mvcc_put_total", "Keys written by applied commands."),
            put_bytes: registry.gauge("etcd_debugging_mvcc_total_put_size_in_bytes", "Bytes of the keys and values written."),
            deletes: registry.counter("etcd_mvcc_delete_total", "Keys deleted by applied commands."),
            compacted_versions: registry.counter("etcd_debugging_mvcc_db_compaction_keys_total", "Versions removed by compactions."),
            compaction_pause: registry.histogram("etcd_debugging_mvcc_db_compaction_pause_duration_milliseconds", "Time for one slice of a compaction.", Buckets(1.0, 13)),
            compaction: registry.histogram("etcd_debugging_mvcc_db_compaction_total_duration_milliseconds", "Time from a compaction's first slice to its last.", Buckets(100.0, 14)),
            last_compaction: registry.gauge("etcd_debugging_mvcc_db_compaction_last", "When the last compaction finished; 0 after a start."),
            leases_granted: registry.counter("etcd_debugging_lease_granted_total", "Leases granted."),
            leases_revoked: registry.counter("etcd_debugging_lease_revoked_total", "Leases revoked or expired."),
            lease_ttls: registry.histogram("etcd_debugging_lease_ttl_total", "The TTLs of the leases granted, in seconds.", Buckets(1.0, 24)),
            leases_renewed: registry.counter("etcd_debugging_lease_renewed_total", "Renewals made here, as leader."),
            leases_expired: registry.counter("etcd_debugging_server_lease_expired_total", "Leases that this member expired, as leader."),
            backend_commit: registry.histogram("etcd_disk_backend_commit_duration_seconds", "Time to write and sync one batch.", Buckets(0.001, 14)),
            snapshot_store: registry.histogram("etcd_snap_db_save_total_duration_seconds", "Time to store a snapshot from a peer.", Buckets(0.1, 10)),
            defragment: registry.histogram("etcd_disk_backend_defrag_duration_seconds", "Time to make a defragmented copy.", Buckets(0.1, 13)),
            defragmenting: registry.gauge("etcd_disk_defrag_inflight", "1 while a defragmented copy is being made."),
            registry,
        }
    }
}
