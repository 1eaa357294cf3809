//! Each member's report on its own health, which `chainfire status` shows.

use std::sync::Arc;

use chainfire_proto::v1::{ArchiveStatus, MigrationStatus, Vitals};
use parking_lot::Mutex;

use super::divergence::Divergence;
use super::metrics::Metrics;
use super::peer_client::PeerRequests;
use super::quota::StorageQuota;
use super::space::is_disk_nearly_full;
use super::state_machine::RaftGroup;
use crate::clock;
use crate::config::Config;
use crate::ids::MemberId;
use crate::storage::Footprint;
use crate::store::Store;

pub struct StatusReporter {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) quota: Arc<StorageQuota>,
    pub(super) divergence: Arc<Divergence>,
    pub(super) peers: Arc<dyn PeerRequests>,
    pub(super) footprint: Arc<Footprint>,
    pub(super) metrics: Arc<Metrics>,
    /// The archiver keeps this up to date.
    pub archive: Mutex<Option<ArchiveStatus>>,
}

impl StatusReporter {
    /// Returns any member's status, or `None` if it does not respond within an election timeout.
    pub async fn of_member(&self, member: MemberId) -> Option<Vitals> {
        if member == self.raft.member_id() {
            return Some(self.own());
        }
        clock::timeout(self.config.election_timeout, self.peers.status(member)).await.ok()?
    }

    pub fn own(&self) -> Vitals {
        let (view, config, backups) = (self.store.view(), &self.config, &self.metrics.backups);
        let backed_up_at = backups.last_success.get().unsigned_abs();
        let backup_interval = config.has_backups().then_some(config.backup_interval);
        let disk = self.footprint.last_measured();
        Vitals {
            version: env!("CARGO_PKG_VERSION").into(),
            committed_index: self.raft.commit_index().0,
            applied_index: view.applied.index,
            size: view.retained_bytes,
            quota: self.quota.limit().unwrap_or(0),
            backup_interval_seconds: backup_interval.map_or(0, |every| every.as_secs().max(1)),
            backup_age_seconds: (backed_up_at > 0)
                .then(|| clock::unix_time().as_secs().saturating_sub(backed_up_at)),
            backup_failures: backups.failures.get(),
            max_learners: config.max_learners,
            disk_used: disk.used(),
            disk_free: disk.free(),
            disk_nearly_full: is_disk_nearly_full(&disk, view.retained_bytes),
            archive: self.archive.lock().clone().map(|status| {
                // The lag is computed here, so that it grows while an upload hangs.
                let lag = status
                    .is_writer
                    .then(|| clock::unix_millis().saturating_sub(status.complete_at));
                ArchiveStatus { lag_millis: lag.unwrap_or(0), ..status }
            }),
            migration: view.mixed.map(|state| MigrationStatus {
                has_met_etcd: state.has_met_etcd,
                prepared_index: state.prepared_index,
                has_diverged: self.divergence.has_diverged(),
                verified_revision: self.divergence.verified_revision().0,
                ..MigrationStatus::default()
            }),
        }
    }
}
