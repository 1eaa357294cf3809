//! Telling a program how the cluster has changed since it was last told.

use std::collections::BTreeMap;

use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::NodeInfo;
use super::handlers::call;
use crate::config::Role;
use crate::gossip::Presence;
use crate::node::ClusterView;

/// Hears of changes to the cluster, once the node is ready. Its first calls describe what is there.
///
/// It has a thread of its own, and may block it. Nothing queues meanwhile: it is next told the
/// difference from what it last heard, so a slow handler can miss a change that was undone.
#[allow(unused_variables)]
pub trait ClusterEventHandler: Send + 'static {
    /// A member has been added and has started, or a worker has appeared.
    /// Only members that gossip hear of workers.
    fn on_node_joined(&mut self, node: &NodeInfo) {}

    /// A node that had joined is gone.
    fn on_node_left(&mut self, node: &NodeInfo, reason: LeaveReason) {}

    /// The members or their roles have changed, and are now these.
    fn on_membership_changed(&mut self, members: &[NodeInfo]) {}

    /// Another member leads, or none is known to.
    fn on_leader_changed(&mut self, leader: Option<&NodeInfo>) {}

    /// This member has become the leader of a term.
    fn on_became_leader(&mut self, term: u64) {}

    /// This member leads that term no more, or has stopped.
    fn on_lost_leadership(&mut self) {}

    /// This member has had no connection to these voters for an election timeout, and one of them
    /// is new among them. It cannot tell whether they are cut off or dead.
    fn on_partition_detected(&mut self, unreachable: &[NodeInfo]) {}

    /// The node is [ready](super::Cluster::ready). It is called once, after the first description.
    fn on_cluster_ready(&mut self) {}
}

/// Why a node is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LeaveReason {
    /// A worker said that it was stopping.
    Left,
    /// A worker stopped answering.
    Failed,
    /// A member was removed from the cluster.
    Removed,
}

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
