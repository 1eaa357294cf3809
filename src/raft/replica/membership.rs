//! Following changes of members, down to this member's own removal.

use std::sync::Arc;

use chainfire_proto::internal::PeerMessage;
use chainfire_proto::internal::peer_message::Kind;
use raft_rs::eraftpb::{ConfChange, ConfChangeType};
use raft_rs::{INVALID_ID, StateRole};
use tracing::error;

use super::Replica;
use crate::store::Members;

impl Replica {
    /// Whether this member may stop, now that it is removed. If only one voter is left, that one
    /// may not know yet, and would then wait for ever for this member's vote.
    pub fn may_leave(&self, dismissed_by: Option<u64>) -> bool {
        self.members.voters().filter(|voter| voter.id != self.node.raft.id).count() != 1
            || dismissed_by.is_some_and(|peer| !self.members.is_learner(peer))
    }

    /// A peer that knows of the removal answers any message with a dismissal.
    pub(super) fn ask_for_dismissal(&mut self) {
        let (kind, term) = (Kind::HeartbeatReply.into(), self.node.raft.term);
        let message = PeerMessage { kind, term, ..Default::default() };
        self.actions.send.extend(self.members.voters().map(|voter| (voter.id, message.clone())));
    }

    /// Brings raft's configuration in line with the members, additions first so that it never
    /// lacks a voter.
    pub(super) fn reconfigure(&mut self, members: Arc<Members>) {
        let old = std::mem::replace(&mut self.members, members);
        let changed =
            self.members.iter().filter(|m| old.find(m.id).is_none_or(|o| o.learner != m.learner));
        let added = changed.map(|member| match member.learner {
            true => (member.id, ConfChangeType::AddLearnerNode),
            false => (member.id, ConfChangeType::AddNode),
        });
        let removed = old.iter().filter(|member| self.members.find(member.id).is_none());
        for (node_id, change_type) in
            added.chain(removed.map(|m| (m.id, ConfChangeType::RemoveNode)))
        {
            let change = ConfChange { change_type, node_id, ..Default::default() };
            if let Err(error) = self.node.apply_conf_change(&change) {
                error!(%error, member = format_args!("{node_id:x}"), "raft refused a change of members");
            }
        }
        // raft-rs would go on leading a cluster that it has left, or trying to.
        if self.node.raft.state != StateRole::Follower && !self.node.raft.promotable() {
            let term = self.node.raft.term;
            self.node.raft.become_follower(term, INVALID_ID);
        }
    }
}
