//! The grants and revocations that are committed, but that the applier has yet to reach.
//!
//! They are the only entries that a renewal must wait for. Entries are examined only when a renewal
//! finds the applier behind, and each at most once.

use std::collections::BTreeMap;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Entry};
use prost::Message;

#[derive(Default)]
pub struct Unapplied {
    /// The index of the last entry that has been examined.
    pub examined: u64,
    /// By lease, the index of the last entry that grants or revokes it.
    changes: BTreeMap<i64, u64>,
}

impl Unapplied {
    /// Takes the committed entries that follow both `applied` and [`Self::examined`].
    pub fn examine(&mut self, applied: u64, entries: Vec<Entry>) {
        self.changes.retain(|_, index| *index > applied);
        for Entry { index, command, .. } in entries {
            let id = Command::decode(command).ok().and_then(lease_changed_by);
            self.changes.extend(id.map(|id| (id, index)));
            self.examined = index;
        }
    }

    pub fn last_change(&self, id: i64) -> Option<u64> {
        self.changes.get(&id).copied()
    }
}

/// Expiries are left out, since the leader's clock knows of those before they are proposed.
fn lease_changed_by(command: Command) -> Option<i64> {
    match command.kind? {
        Kind::GrantLease(grant) => Some(grant.id),
        Kind::RevokeLease(id) => Some(id),
        Kind::Confined(confined) => lease_changed_by(*confined.command?),
        _ => None,
    }
}
