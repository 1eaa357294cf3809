//! Collecting a member's metrics, including those that are read from its state at each scrape.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use chainfire_proto::etcdserverpb::RangeRequest;
use prometheus::proto::MetricFamily;

use super::metrics::Metrics;
use super::state_machine::RaftGroup;
use crate::config::Config;
use crate::ids::MemberId;
use crate::metrics::Registry;
use crate::storage::Footprint;
use crate::store::{ReadMode, Store};
use crate::version;
use crate::watch::Hub;

pub struct Scraper {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) hub: Arc<Hub>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) footprint: Arc<Footprint>,
    pub(super) metrics: Arc<Metrics>,
}

impl Scraper {
    /// Returns the current value of every metric. It lists the data directory, and so may block.
    #[rustfmt::skip]
    pub fn gather(&self) -> Vec<MetricFamily> {
        let member_id = self.raft.member_id();
        let (view, leadership, watches) = (self.store.view(), self.raft.leadership(), &self.hub.stats);
        let all = RangeRequest { range_end: vec![0].into(), count_only: true, ..Default::default() };
        let keys = view.range(&all, ReadMode::NonBlocking).map_or(0, |all| all.count);
        let watchers = watches.watchers.load(Relaxed);
        let disk = self.footprint.measure();
        let gauges = [
            ("etcd_server_has_leader", "1 if this member knows of a leader.", (leadership.leader != 0).into()),
            ("etcd_server_is_leader", "1 if this member is the leader.", (leadership.leader == member_id).into()),
            ("etcd_server_is_learner", "1 if this member is a learner.", view.members.is_learner(member_id).into()),
            ("etcd_server_proposals_committed_total", "The commit index.", self.raft.commit_index().0 as i64),
            ("etcd_server_proposals_applied_total", "The applied index.", view.applied.index as i64),
            ("etcd_server_quota_backend_bytes", "The quota on retained data.", self.config.quota_backend_bytes),
            ("etcd_mvcc_db_total_size_in_bytes", "Retained data, as the quota counts it.", view.retained_bytes as i64),
            ("etcd_mvcc_db_total_size_in_use_in_bytes", "Retained data, as the quota counts it.", view.retained_bytes as i64),
            ("etcd_debugging_auth_revision", "The revision of users and roles.", view.auth.revision() as i64),
            ("etcd_debugging_mvcc_keys_total", "Keys that exist now.", keys),
            ("etcd_debugging_mvcc_current_revision", "The store's revision.", view.revision.0),
            ("etcd_debugging_mvcc_compact_revision", "The revision of the last compaction.", view.compact_revision.0),
            ("etcd_debugging_mvcc_watch_stream_total", "Open watch streams.", watches.streams.load(Relaxed)),
            ("etcd_debugging_mvcc_watcher_total", "Watchers.", watchers),
            ("etcd_debugging_mvcc_slow_watcher_total", "Watchers that are reading history.", watches.unsynced.load(Relaxed)),
            ("etcd_debugging_mvcc_pending_events_total", "Events that wait in the queues of watch streams.", self.hub.queued_events() as i64),
            ("chainfire_watch_active", "Watchers.", watchers),
            ("chainfire_raft_term", "The Raft term.", leadership.term.0 as i64),
            ("chainfire_storage_bytes", "Disk space taken by the log and the backend.", disk.used() as i64),
        ];
        let now = Registry::default();
        for (name, help, value) in gauges {
            now.gauge(name, help).set(value);
        }
        if let Some(free) = disk.free() {
            now.gauge("chainfire_storage_free_bytes", "Disk space left for the log or the backend.").set(free as i64);
        }
        now.counter("etcd_debugging_mvcc_events_total", "Events sent to watchers.")
            .inc_by(watches.events.load(Relaxed));

        let own_id = member_id.to_string();
        for (name, help, label, value) in [
            ("etcd_server_id", "This member's id.", "server_id", &own_id[..]),
            ("etcd_server_version", "The etcd release whose API is served.", "server_version", version::ETCD),
            ("etcd_cluster_version", "The same, for the cluster.", "cluster_version", version::ETCD_MINOR.trim_end_matches(".0")),
        ] {
            now.gauges(name, help, &[label]).with_label_values(&[value]).set(1);
        }
        let alarms = now.gauges("etcd_debugging_server_alarms", "1 for each alarm that is raised.", &["server_id", "alarm_type"]);
        for raised in view.alarms.iter() {
            alarms.with_label_values(&[&format!("{:x}", raised.member_id), raised.alarm().as_str_name()]).set(1);
        }
        let gates = now.gauges("etcd_server_feature_enabled", "1 if a feature gate is on.", &["name", "stage"]);
        for (gate, is_on) in [
            ("CompactHashCheck", self.config.compact_hash_check),
            ("InitialCorruptCheck", self.config.initial_corrupt_check),
            ("SetMemberLocalAddr", self.config.set_member_local_addr),
        ] {
            gates.with_label_values(&[gate, "ALPHA"]).set(is_on.into());
        }
        let known = now.gauges("etcd_network_known_peers", "1 for each member.", &["Local", "Remote"]);
        let active = now.gauges("etcd_network_active_peers", "1 for each connected peer.", &["Local", "Remote"]);
        for member in view.members.iter() {
            let ends = [own_id.clone(), format!("{:x}", member.id)];
            known.with_label_values(&ends).set(1);
            if member_id != member.id {
                active.with_label_values(&ends).set(self.raft.is_connected_to(MemberId(member.id)).into());
            }
        }
        [self.metrics.registry.gather(), now.gather()].concat()
    }
}
