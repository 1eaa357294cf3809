//! The NOSPACE and CORRUPT alarms: raising and clearing them, and the commands that they block.

use chainfire_proto::etcdserverpb::alarm_request::AlarmAction;
use chainfire_proto::etcdserverpb::{AlarmMember, AlarmRequest, AlarmType};
use chainfire_proto::internal::command::Kind;

use super::command::quota_cost;
use super::error::Refusal;

pub fn is_raised(alarms: &[AlarmMember], kind: AlarmType) -> bool {
    alarms.iter().any(|raised| raised.alarm == kind as i32)
}

/// Refuses a command that a raised alarm blocks.
pub fn check(alarms: &[AlarmMember], command: &Kind) -> Result<(), Refusal> {
    let touches_data = match command {
        Kind::Put(_) | Kind::DeleteRange(_) | Kind::Txn(_) | Kind::Compact(_) => true,
        Kind::FreeingTxn(_) | Kind::GrantLease(_) | Kind::RevokeLease(_) => true,
        Kind::ReviewLeases(review) => !review.expired.is_empty(),
        _ => false,
    };
    if is_raised(alarms, AlarmType::Corrupt) && touches_data {
        Err(Refusal::Corrupt)
    } else if is_raised(alarms, AlarmType::Nospace) && quota_cost(command) > 0 {
        Err(Refusal::NoSpace)
    } else {
        Ok(())
    }
}

/// Applies an Alarm request, and returns the alarm that it activated or deactivated.
pub fn apply(alarms: &mut Vec<AlarmMember>, request: AlarmRequest) -> Option<AlarmMember> {
    let alarm = AlarmMember { member_id: request.member_id, alarm: request.alarm };
    let slot = alarms.iter().position(|raised| *raised == alarm);
    match request.action() {
        AlarmAction::Activate if request.alarm != AlarmType::None as i32 => {
            alarms.extend(slot.is_none().then_some(alarm));
            Some(alarm)
        }
        AlarmAction::Deactivate => slot.map(|slot| alarms.remove(slot)),
        AlarmAction::Activate | AlarmAction::Get => None,
    }
}
