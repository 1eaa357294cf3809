//! What each member says of its own health.

use chainfire_proto::v1::Vitals;

use super::Consensus;
use super::space::is_disk_nearly_full;
use crate::clock;

impl Consensus {
    /// `None` if the member gives no answer within an election timeout.
    pub async fn vitals_of(&self, member: u64) -> Option<Vitals> {
        if member == self.member_id {
            return Some(self.vitals());
        }
        clock::timeout(self.config.election_timeout, self.peers.vitals(member)).await.ok()?
    }

    pub(crate) fn vitals(&self) -> Vitals {
        let (view, config) = (self.hub.view(), &self.config);
        let backed_up_at = self.metrics.backup_last_success.get().unsigned_abs();
        let backup_interval = config.backup_dir.as_ref().map(|_| config.backup_interval);
        let disk = self.footprint.last_measured();
        Vitals {
            version: env!("CARGO_PKG_VERSION").into(),
            committed_index: self.committed_index(),
            applied_index: view.applied.index,
            size: view.retained_bytes,
            quota: self.quota().unwrap_or(0),
            backup_interval_seconds: backup_interval.map_or(0, |it| it.as_secs().max(1)),
            backup_age_seconds: (backed_up_at > 0)
                .then(|| clock::since_1970().as_secs().saturating_sub(backed_up_at)),
            backup_failures: self.metrics.backup_failures.get(),
            max_learners: config.max_learners,
            disk_used: disk.used(),
            disk_free: disk.free(),
            disk_nearly_full: is_disk_nearly_full(&disk, view.retained_bytes),
        }
    }
}
