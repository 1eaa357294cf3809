//! This member's quota on retained data, and the NOSPACE alarm.
//!
//! The quota is checked before proposing. Applying looks only at the alarm, since members may
//! differ in quota and in garbage.

use std::time::Duration;

use chainfire_proto::etcdserverpb::alarm_request::AlarmAction;
use chainfire_proto::etcdserverpb::{AlarmMember, AlarmRequest, AlarmType};
use chainfire_proto::internal::command::Kind;
use tracing::{info, warn};

use super::{Applied, Consensus, Error, Result};
use crate::clock;
use crate::store::{Refusal, quota_cost};

const WARNING_PERCENT: u64 = 80;
/// The alarm is lifted only below this, so that the next few writes do not raise it again.
const ROOM_PERCENT: u64 = 90;
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(10 * 60);

pub fn is_nearly_full(used: u64, quota: u64) -> bool {
    reaches(used, WARNING_PERCENT, quota)
}

fn reaches(used: u64, percent: u64, quota: u64) -> bool {
    u128::from(used) * 100 >= u128::from(quota) * u128::from(percent)
}

impl Consensus {
    pub fn quota(&self) -> Option<u64> {
        self.config.quota_backend_bytes.try_into().ok()
    }

    pub fn has_room_for(&self, command: &Kind) -> bool {
        match (self.quota(), quota_cost(command)) {
            (Some(quota), cost @ 1..) => self.hub.view().retained_bytes + cost < quota,
            _ => true,
        }
    }

    /// Raises the alarm for a write that found no room, and gives that write's answer.
    pub async fn refuse_for_space(&self) -> Error {
        let alarm = AlarmMember { member_id: self.member_id, alarm: AlarmType::Nospace.into() };
        let view = self.hub.view();
        if !view.alarms.contains(&alarm) {
            let (quota, used) = (self.config.quota_backend_bytes, view.retained_bytes);
            warn!(quota, used, "message exceeded backend quota; raising alarm");
            // The answer is the same if this fails, and the next write tries again.
            let _ = self.set_alarm(AlarmAction::Activate, alarm).await;
        }
        Refusal::NoSpace.into()
    }

    /// Like [`Self::propose_reserved`], for what is written on a client's behalf.
    pub async fn propose_within_quota(&self, command: Kind) -> Result<Applied> {
        if !self.has_room_for(&command) {
            return Err(self.refuse_for_space().await);
        }
        self.propose_reserved(command).await
    }

    /// Warns as the quota nears and, if asked to, lifts the alarm once there is room. Never returns.
    pub async fn review_quota(&self) {
        let (quota, mut warned_at) = (self.quota().unwrap_or(u64::MAX), None);
        loop {
            clock::sleep(REVIEW_INTERVAL).await;
            let (used, now) = (self.hub.view().retained_bytes, clock::now());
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
                && !reaches(used, ROOM_PERCENT, quota)
                && let Some(alarm) = self.alarm_to_lift()
                && self.set_alarm(AlarmAction::Deactivate, alarm).await.is_ok()
            {
                info!(quota, used, "there is room again; lifted the NOSPACE alarm");
            }
        }
    }

    /// Each member answers for its own, and the leader for those of members that have gone.
    fn alarm_to_lift(&self) -> Option<AlarmMember> {
        let view = self.hub.view();
        let is_ours = |id| id == self.member_id || self.leads() && view.members.find(id).is_none();
        let mut alarms = view.alarms.iter().copied();
        alarms.find(|raised| raised.alarm() == AlarmType::Nospace && is_ours(raised.member_id))
    }

    async fn set_alarm(&self, action: AlarmAction, raised: AlarmMember) -> Result<Applied> {
        let AlarmMember { member_id, alarm } = raised;
        self.propose(Kind::Alarm(AlarmRequest { action: action.into(), member_id, alarm })).await
    }
}
