//! Implements Raft's `StateMachine` by passing committed entries to the applier.

use std::sync::Arc;

use chainfire_proto::internal::{Command, CommandId, Entry};
use crossbeam_channel::Sender;
use prost::Message;

use super::applier::{ApplyResult, Job};
use super::snapshot::IncomingSnapshot;
use crate::ids::{MemberId, Term};
use crate::raft::{self, AppliedState, CommittedEntry, LeaderLeaseSetting, StateMachine};
use crate::store::{Store, View, is_conf_change, is_valid_proposal, mixed};

/// The key that exists while the leader lease is on. Its revision is the version of the setting.
pub const LEADER_LEASE_KEY: &str = "/_chainfire/settings/leader-lease";

pub type RaftGroup = raft::Group<ApplierHandle>;

/// Passes committed entries to the applier's thread, and reads its progress from the store.
pub struct ApplierHandle {
    pub(super) store: Arc<Store>,
    /// Sending fails only if the applier has failed, and that has stopped the member already.
    pub(super) applier: Sender<Job>,
}

impl StateMachine for ApplierHandle {
    type Output = ApplyResult;
    type Snapshot = IncomingSnapshot;

    fn request_id(entry: &Entry, proposer: MemberId) -> Option<u64> {
        let CommandId { origin, request } = CommandId::decode(&entry.command[..]).ok()?;
        // A wrapped entry may have passed through etcd, which keeps only the request id.
        let is_own = proposer == origin || origin == 0 && mixed::is_request_of(proposer, request);
        is_own.then_some(request)
    }

    /// A command that cannot be applied would stop every member, so it must not enter the log.
    fn is_valid(entry: &Entry) -> bool {
        let command = Command::decode(entry.command.clone()).unwrap_or_default();
        command.kind.as_ref().map(is_conf_change) == Some(entry.changes_members)
            && mixed::unwrap_command(command)
                .is_some_and(|command| command.kind.as_ref().is_none_or(is_valid_proposal))
    }

    fn applied_state_if_changed(&self, seen: &AppliedState) -> Option<AppliedState> {
        let view = self.store.view();
        let is_unchanged = view.applied.index == seen.index
            && std::ptr::addr_eq(Arc::as_ptr(&view.flushed), Arc::as_ptr(&seen.flushed));
        (!is_unchanged).then(|| applied_state(&view))
    }

    fn queue_apply(&self, entries: Vec<CommittedEntry<ApplyResult>>, leader_term: Option<Term>) {
        let _ = self.applier.send(Job::Apply { entries, leader_term });
    }

    fn queue_snapshot(&self, snapshot: IncomingSnapshot) {
        let _ = self.applier.send(Job::Install(Box::new(snapshot)));
    }
}

/// Extracts what the group needs from a view. If the driver kept the whole view, its thread would
/// be left to free the view's trees.
pub fn applied_state(view: &View) -> AppliedState {
    let setting =
        |version| LeaderLeaseSetting { version, is_flushed: view.flushed.revision >= version };
    AppliedState {
        index: view.applied.index,
        members: view.members.clone(),
        flushed: view.flushed.clone(),
        snapshot_bytes: view.retained_bytes as usize,
        leader_lease: leader_lease_version(view).map(setting),
    }
}

pub fn leader_lease_version(view: &View) -> Option<i64> {
    // The key is an ordinary one to etcd, so any client could have written it there.
    let setting = view.mod_revision(LEADER_LEASE_KEY.as_bytes()).filter(|_| view.mixed.is_none());
    setting.map(|revision| revision.0)
}
