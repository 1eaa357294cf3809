//! The group's metrics, under etcd's names.

mod peer;

use prometheus::{Histogram, IntCounter};

use self::peer::PeerFamilies;
pub use self::peer::PeerMetrics;
use crate::metrics::{Buckets, Registry};

pub struct Metrics {
    pub peers: PeerFamilies,
    pub leader_changes: IntCounter,
    pub late_heartbeats: IntCounter,
    pub log_bytes: IntCounter,
    pub log_write: Histogram,
    pub log_sync: Histogram,
}

impl Metrics {
    #[rustfmt::skip]
    pub fn new(registry: &Registry) -> Self {
        Self {
            peers: PeerFamilies::new(registry),
            leader_changes: registry.counter("etcd_server_leader_changes_seen_total", "Times that this member learned of a new leader."),
            late_heartbeats: registry.counter("etcd_server_heartbeat_send_failures_total", "Heartbeats sent over two intervals after the one before."),
            log_bytes: registry.counter("etcd_disk_wal_write_bytes_total", "Bytes appended to the log."),
            log_write: registry.histogram("etcd_disk_wal_write_duration_seconds", "Time for one append to the log, without its sync.", Buckets(0.001, 14)),
            log_sync: registry.histogram("etcd_disk_wal_fsync_duration_seconds", "Time for one sync of the log.", Buckets(0.001, 14)),
        }
    }
}
