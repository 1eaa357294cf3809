//! Deriving raft-rs's configuration from the members that the state machine has applied.

use raft_rs::eraftpb::{ConfChange, ConfChangeType};
use raft_rs::{INVALID_ID, RawNode, StateRole};
use tracing::error;

use super::log_cache::LogCache;
use crate::ids::MemberId;
use crate::store::Members;

/// Changes raft-rs's configuration from `old` to `new`. Added voters go first, so that it always has a
/// voter.
pub fn reconfigure(node: &mut RawNode<LogCache>, old: &Members, new: &Members) {
    let mut changed: Vec<_> = new
        .iter()
        .filter(|member| old.find(member.id).is_none_or(|old| old.learner != member.learner))
        .collect();
    changed.sort_by_key(|member| member.learner);
    let additions = changed.into_iter().map(|member| match member.learner {
        true => (member.id, ConfChangeType::AddLearnerNode),
        false => (member.id, ConfChangeType::AddNode),
    });
    let removed = old.iter().filter(|member| new.find(member.id).is_none());
    let removals = removed.map(|member| (member.id, ConfChangeType::RemoveNode));
    for (node_id, change_type) in additions.chain(removals) {
        let change = ConfChange { change_type, node_id, ..Default::default() };
        if let Err(error) = node.apply_conf_change(&change) {
            error!(%error, member = %MemberId(node_id), "raft refused a change of members");
        }
    }
    // raft-rs would let a removed member stay the leader, or a candidate.
    if node.raft.state != StateRole::Follower && !node.raft.promotable() {
        let term = node.raft.term;
        node.raft.become_follower(term, INVALID_ID);
    }
}
