//! This member's quota on retained data, and the NOSPACE alarm.
//!
//! The quota is checked before a command is proposed. Applying looks only at the replicated alarm,
//! since members may differ in their quotas, and in how much compacted data they have yet to drop.

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::etcdserverpb::alarm_request::AlarmAction;
use chainfire_proto::etcdserverpb::{AlarmMember, AlarmRequest, AlarmType};
use chainfire_proto::internal::command::Kind;
use tracing::{info, warn};

use super::applier::Applied;
use super::command::Command;
use super::error::{Error, Result};
use super::proposer::Proposer;
use super::state_machine::RaftGroup;
use crate::clock;
use crate::config::Config;
use crate::store::{Refusal, Store, quota_cost};

const WARNING_PERCENT: u64 = 80;
/// The alarm is disarmed only below this, so that the next few writes do not raise it again.
const DISARM_PERCENT: u64 = 90;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(10 * 60);

/// Enforces `--quota-backend-bytes`.
pub struct StorageQuota {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) proposer: Arc<Proposer>,
}

impl StorageQuota {
    /// Returns the quota in bytes, unless there is none.
    pub fn limit(&self) -> Option<u64> {
        self.config.quota_backend_bytes.try_into().ok()
    }

    /// Returns whether the store would stay within the quota if the command were applied.
    pub fn has_space_for(&self, command: &Kind) -> bool {
        match (self.limit(), quota_cost(command)) {
            (Some(limit), cost @ 1..) => self.store.view().retained_bytes + cost < limit,
            _ => true,
        }
    }

    /// Raises the alarm for a write that was not admitted, and returns the error for that write.
    pub async fn raise_alarm(&self) -> Error {
        let member_id = self.raft.member_id().0;
        let alarm = AlarmMember { member_id, alarm: AlarmType::Nospace.into() };
        let view = self.store.view();
        if !view.alarms.contains(&alarm) {
            let (quota, used) = (self.config.quota_backend_bytes, view.retained_bytes);
            warn!(quota, used, "message exceeded backend quota; raising alarm");
            // If this fails, the write gets the same error, and the next write tries again.
            let _ = self.set_alarm(AlarmAction::Activate, alarm).await;
        }
        Refusal::NoSpace.into()
    }

    /// Proposes a command if the quota admits it, and otherwise raises the alarm.
    pub async fn propose<T>(&self, command: Command<T>) -> Result<Applied<T>> {
        if !self.has_space_for(command.kind()) {
            return Err(self.raise_alarm().await);
        }
        self.proposer.propose(command).await
    }

    /// Warns when the store is nearly full. With `--auto-disarm-nospace`, it also disarms the alarm
    /// once there is space again. Never returns.
    pub async fn run(&self) {
        let (quota, mut warned_at) = (self.limit().unwrap_or(u64::MAX), None);
        loop {
            clock::sleep(CHECK_INTERVAL).await;
            let (used, now) = (self.store.view().retained_bytes, clock::now());
            if is_nearly_full(used, quota)
                && warned_at.is_none_or(|then| now - then >= WARNING_INTERVAL)
            {
                warned_at = Some(now);
                warn!(
                    quota,
                    used, "the store is nearly full; compact it, or raise --quota-backend-bytes"
                );
            }
            if self.config.auto_disarm_nospace
                && !reaches(used, DISARM_PERCENT, quota)
                && let Some(alarm) = self.alarm_to_disarm()
                && self.set_alarm(AlarmAction::Deactivate, alarm).await.is_ok()
            {
                info!(quota, used, "the store is within its quota again; lifted the NOSPACE alarm");
            }
        }
    }

    /// Each member disarms its own alarm, and the leader disarms those of removed members.
    fn alarm_to_disarm(&self) -> Option<AlarmMember> {
        let view = self.store.view();
        let is_ours = |id: u64| {
            self.raft.member_id() == id || self.raft.is_leader() && view.members.find(id).is_none()
        };
        let mut alarms = view.alarms.iter().copied();
        alarms.find(|raised| raised.alarm() == AlarmType::Nospace && is_ours(raised.member_id))
    }

    async fn set_alarm(&self, action: AlarmAction, raised: AlarmMember) -> Result<()> {
        let AlarmMember { member_id, alarm } = raised;
        let request = AlarmRequest { action: action.into(), member_id, alarm };
        self.proposer.propose(Command::alarm(request)).await.map(drop)
    }
}

pub fn is_nearly_full(used: u64, quota: u64) -> bool {
    reaches(used, WARNING_PERCENT, quota)
}

fn reaches(used: u64, percent: u64, quota: u64) -> bool {
    u128::from(used) * 100 >= u128::from(quota) * u128::from(percent)
}
