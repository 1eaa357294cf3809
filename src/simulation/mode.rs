//! The part of the oracle that follows the mixed mode through the log, and checks how it ends.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::migration_step::Kind as Step;
use chainfire_proto::internal::{Entry, MixedState};

use super::world::count;
use crate::store::{Members, View};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Mixed,
    /// The entry at this index has begun finalizing.
    Prepared(u64),
    Native,
}

pub struct Mode {
    /// Whether an operator has asked for it, or the cluster has never met etcd.
    pub is_finalizing_wanted: bool,
    /// The phase from each index on.
    phases: BTreeMap<u64, Phase>,
    /// The members that are etcd at present.
    rolled_back: BTreeSet<u64>,
    members_when_finalized: Option<Arc<Members>>,
    /// The greatest index that each member has applied, in any of its processes.
    applied: BTreeMap<u64, u64>,
    last_index: u64,
}

impl Mode {
    pub fn new(initial: Option<MixedState>) -> Self {
        Self {
            is_finalizing_wanted: initial.is_some_and(|state| !state.has_met_etcd),
            phases: [(0, if initial.is_some() { Phase::Mixed } else { Phase::Native })].into(),
            rolled_back: BTreeSet::new(),
            members_when_finalized: None,
            applied: BTreeMap::new(),
            last_index: 0,
        }
    }

    pub fn is_mixed(&self) -> bool {
        self.phase_at(self.last_index) != Phase::Native
    }

    pub fn prepared_index(&self) -> Option<u64> {
        if let Phase::Prepared(index) = self.phase_at(self.last_index) { Some(index) } else { None }
    }

    /// Records the next entry of the log. `kind` is its command, without any wrapper.
    pub fn committed(
        &mut self,
        entry: &Entry,
        is_wrapped: bool,
        kind: Option<&Kind>,
        members: &Arc<Members>,
    ) {
        let (index, before) = (entry.index, self.phase_at(entry.index));
        self.last_index = index;
        if before == Phase::Native {
            return if is_wrapped {
                count("wrapped entries after finalizing")
            };
        }
        assert!(is_wrapped || kind.is_none(), "finalizing: entry {index} is native too early");
        let step = if let Some(Kind::MigrationStep(step)) = kind { step.kind } else { None };
        let after = match step {
            Some(Step::Prepare(_)) => {
                assert!(self.is_finalizing_wanted, "finalizing: nobody asked for entry {index}");
                Phase::Prepared(index)
            }
            Some(Step::Commit(prepared)) if before == Phase::Prepared(prepared) => {
                count("migrations finalized");
                self.members_when_finalized = Some(members.clone());
                self.check_that_no_member_is_etcd();
                Phase::Native
            }
            Some(Step::Commit(_)) => return count("void commits of finalizing"),
            Some(Step::Abort(_)) => {
                count("aborts of finalizing");
                Phase::Mixed
            }
            _ if entry.changes_members => Phase::Mixed,
            _ => return,
        };
        self.phases.insert(index, after);
    }

    /// Checks a view that a member has published. A new member knows the mode only from a peer.
    pub fn check_published(&mut self, member: u64, view: &View) {
        let index = view.applied.index;
        let phase = match view.mixed.map(|state| state.prepared_index) {
            None => Phase::Native,
            Some(0) => Phase::Mixed,
            Some(prepared) => Phase::Prepared(prepared),
        };
        if index > 0 {
            assert_eq!(phase, self.phase_at(index), "state: member {member} at entry {index}");
        }
        let applied = self.applied.entry(member).or_default();
        *applied = index.max(*applied);
    }

    /// Checks a rollback, of a member whose log has this commit index. A member that has applied a
    /// `prepare` may have reported that, so it must know that the attempt has ended.
    pub fn record_rollback(&mut self, member: u64, commit: u64) {
        let applied = self.applied.get(&member).copied().unwrap_or(0);
        let known = commit.max(applied);
        if let Phase::Prepared(prepared) = self.phase_at(known)
            && known <= self.last_index
        {
            assert!(applied < prepared, "rollback: member {member} has applied entry {prepared}");
        }
        self.rolled_back.insert(member);
        self.check_that_no_member_is_etcd();
    }

    pub fn record_move_to_chainfire(&mut self, member: u64) {
        self.rolled_back.remove(&member);
    }

    fn check_that_no_member_is_etcd(&self) {
        let Some(members) = &self.members_when_finalized else { return };
        let etcd = self.rolled_back.iter().find(|&&id| !members.was_removed(id));
        assert_eq!(etcd, None, "rollback: a finalized cluster has a member that is etcd");
    }

    fn phase_at(&self, index: u64) -> Phase {
        *self.phases.range(..=index).next_back().expect("index 0 has a phase").1
    }
}
