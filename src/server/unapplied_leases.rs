//! The grants, revocations and expiries that are committed, and that the applier has yet to reach.
//!
//! They are the only entries that a renewal must wait for. Entries are examined only when a renewal
//! finds the applier behind, and each at most once.

use std::collections::BTreeMap;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Entry};
use prost::Message;

use crate::store::mixed::unwrap_command;

#[derive(Default)]
pub struct Unapplied {
    /// The index of the last entry that has been examined.
    pub examined: u64,
    /// For each lease, the index of the last entry that grants or ends it.
    changes: BTreeMap<i64, u64>,
}

impl Unapplied {
    /// Takes the committed entries that follow both `applied` and [`Self::examined`].
    pub fn examine(&mut self, applied: u64, entries: Vec<Entry>) {
        self.changes.retain(|_, index| *index > applied);
        for Entry { index, command, .. } in entries {
            let command = Command::decode(command).ok().and_then(unwrap_command);
            let ids = command.map(leases_changed_by).unwrap_or_default();
            self.changes.extend(ids.into_iter().map(|id| (id, index)));
            self.examined = index;
        }
    }

    pub fn last_change(&self, id: i64) -> Option<u64> {
        self.changes.get(&id).copied()
    }
}

fn leases_changed_by(command: Command) -> Vec<i64> {
    match command.kind {
        Some(Kind::GrantLease(grant)) => vec![grant.id],
        Some(Kind::RevokeLease(id)) => vec![id],
        // A follower may have applied an expiry, and shown the keys gone, before the leader has.
        Some(Kind::ReviewLeases(review)) => review.expired,
        Some(Kind::Confined(confined)) => {
            confined.command.map_or(vec![], |it| leases_changed_by(*it))
        }
        _ => vec![],
    }
}

#[cfg(test)]
mod tests {
    use chainfire_proto::internal::{GrantLease, LeaseRemainder, ReviewLeases};

    use super::*;

    #[test]
    fn grants_revocations_and_expiries_are_changes_and_checkpoints_are_not() {
        let checkpoints = vec![LeaseRemainder { id: 5, remaining_millis: 1 }];
        let kinds = [
            Kind::GrantLease(GrantLease { id: 1, ..Default::default() }),
            Kind::RevokeLease(2),
            Kind::ReviewLeases(ReviewLeases {
                expired: vec![3, 4],
                checkpoints,
                ..Default::default()
            }),
        ];
        let entries = kinds.into_iter().zip(11..).map(|(kind, index)| {
            let command = Command { kind: Some(kind), ..Default::default() }.encode_to_vec().into();
            Entry { index, command, ..Default::default() }
        });
        let mut unapplied = Unapplied::default();
        unapplied.examine(10, entries.collect());
        let changes = [1, 2, 3, 4, 5].map(|id| unapplied.last_change(id));
        assert_eq!(changes, [Some(11), Some(12), Some(13), Some(13), None]);
    }
}
