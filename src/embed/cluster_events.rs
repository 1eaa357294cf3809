//! Delivers changes in the cluster to a program's handler, by comparing successive views.

use std::collections::BTreeMap;

use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::NodeInfo;
use super::panics::call;
use crate::config::Role;
use crate::gossip::Presence;
use crate::node::ClusterView;

/// A handler for changes to the cluster. It is first called when the node is ready, and those first
/// calls describe the cluster as it is then.
///
/// The handler has its own thread, and may block it. Events are not queued meanwhile. The next
/// calls report the difference from the state that was last reported, so a slow handler can miss a
/// change that was undone.
#[allow(unused_variables)]
pub trait ClusterEventHandler: Send + 'static {
    /// A member has been added and has started, or a worker has appeared. Only members that gossip
    /// learn of workers.
    fn on_node_joined(&mut self, node: &NodeInfo) {}

    /// A node that had joined is no longer in the cluster.
    fn on_node_left(&mut self, node: &NodeInfo, reason: LeaveReason) {}

    /// The members or their roles have changed. `members` is the new list.
    fn on_membership_changed(&mut self, members: &[NodeInfo]) {}

    /// The leader has changed. `leader` is `None` if no leader is known.
    fn on_leader_changed(&mut self, leader: Option<&NodeInfo>) {}

    /// This member has become the leader of a term.
    fn on_became_leader(&mut self, term: u64) {}

    /// This member is no longer the leader of that term, or has stopped.
    fn on_lost_leadership(&mut self) {}

    /// This member has had no connection to these voters for an election timeout, and at least one
    /// of them has newly become unreachable. The member cannot tell whether they are partitioned
    /// from it or dead.
    fn on_partition_detected(&mut self, unreachable: &[NodeInfo]) {}

    /// The node is [ready](super::Cluster::ready). This is called once, after the calls that
    /// describe the initial state.
    fn on_cluster_ready(&mut self) {}
}

/// The reason why a node has left the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LeaveReason {
    /// A worker announced that it was stopping.
    Left,
    /// A worker stopped responding.
    Failed,
    /// A member was removed from the cluster.
    Removed,
}

/// Calls `handler` for each change of the view, until the node stops.
pub fn deliver(
    waiter: &Runtime,
    mut outlooks: watch::Receiver<ClusterView>,
    mut handler: Box<dyn ClusterEventHandler>,
) {
    let mut told = ClusterView::default();
    outlooks.mark_changed();
    while waiter.block_on(outlooks.changed()).is_ok() {
        let now = outlooks.borrow_and_update().clone();
        if now.is_ready {
            tell_of_nodes(&mut *handler, &told, &now);
            tell_of_leaders(&mut *handler, &told, &now);
            if !told.is_ready {
                call(|| handler.on_cluster_ready());
            }
            told = now;
        }
    }
    if told.leads() {
        call(|| handler.on_lost_leadership());
    }
}

fn tell_of_nodes(handler: &mut dyn ClusterEventHandler, told: &ClusterView, now: &ClusterView) {
    let [before, after] = [told, now].map(|cluster_view| {
        let started = NodeInfo::all(cluster_view).filter(|node| !node.name.is_empty());
        BTreeMap::from_iter(
            started.map(|node| ((node.role == Role::Worker, node.id.clone()), node)),
        )
    });
    for (_, node) in before.iter().filter(|(key, _)| !after.contains_key(key)) {
        let reason = match now.gossip_view.workers.get(&node.id) {
            _ if node.role != Role::Worker => LeaveReason::Removed,
            Some(worker) if worker.presence == Presence::Left => LeaveReason::Left,
            _ => LeaveReason::Failed,
        };
        call(|| handler.on_node_left(node, reason));
    }
    for (_, node) in after.iter().filter(|(key, _)| !before.contains_key(key)) {
        call(|| handler.on_node_joined(node));
    }

    let [before, members] = [told, now].map(|cluster_view| &cluster_view.control_plane.members);
    if !before.iter().map(|it| (it.id, it.learner)).eq(members.iter().map(|it| (it.id, it.learner)))
    {
        call(|| {
            handler.on_membership_changed(&Vec::from_iter(members.iter().map(NodeInfo::of_member)))
        });
    }
    if now.unreachable.iter().any(|id| !told.unreachable.contains(id)) {
        let unreachable = members.iter().filter(|member| now.unreachable.contains(&member.id));
        call(|| {
            handler.on_partition_detected(&Vec::from_iter(unreachable.map(NodeInfo::of_member)))
        });
    }
}

fn tell_of_leaders(handler: &mut dyn ClusterEventHandler, told: &ClusterView, now: &ClusterView) {
    let [before, after] = [told, now].map(|it| it.leads().then_some(it.control_plane.term));
    if before.is_some() && before != after {
        call(|| handler.on_lost_leadership());
    }
    let [earlier, leader] = [told, now].map(NodeInfo::leader);
    if earlier.map(|node| node.id) != leader.as_ref().map(|node| node.id.clone()) {
        call(|| handler.on_leader_changed(leader.as_ref()));
    }
    if let Some(term) = after.filter(|_| before != after) {
        call(|| handler.on_became_leader(term));
    }
}
