//! Delivers changes in the cluster to a program's handler, by comparing successive views.

use std::collections::BTreeMap;

use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::NodeInfo;
use super::panics::catch_panic;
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
    runtime: &Runtime,
    mut views: watch::Receiver<ClusterView>,
    mut handler: Box<dyn ClusterEventHandler>,
) {
    let mut reported = ClusterView::default();
    views.mark_changed();
    while runtime.block_on(views.changed()).is_ok() {
        let current = views.borrow_and_update().clone();
        if current.is_ready {
            report_nodes(&mut *handler, &reported, &current);
            report_leaders(&mut *handler, &reported, &current);
            if !reported.is_ready {
                catch_panic(|| handler.on_cluster_ready());
            }
            reported = current;
        }
    }
    if reported.is_leader() {
        catch_panic(|| handler.on_lost_leadership());
    }
}

fn report_nodes(
    handler: &mut dyn ClusterEventHandler,
    reported: &ClusterView,
    current: &ClusterView,
) {
    let [before, after] = [reported, current].map(|cluster_view| {
        let started = NodeInfo::all(cluster_view).filter(|node| !node.name.is_empty());
        BTreeMap::from_iter(
            started.map(|node| ((node.role == Role::Worker, node.id.clone()), node)),
        )
    });
    for (_, node) in before.iter().filter(|(key, _)| !after.contains_key(key)) {
        let reason = match current.gossip_view.workers.get(&node.id) {
            _ if node.role != Role::Worker => LeaveReason::Removed,
            Some(worker) if worker.presence == Presence::Left => LeaveReason::Left,
            _ => LeaveReason::Failed,
        };
        catch_panic(|| handler.on_node_left(node, reason));
    }
    for (_, node) in after.iter().filter(|(key, _)| !before.contains_key(key)) {
        catch_panic(|| handler.on_node_joined(node));
    }

    let [before, members] =
        [reported, current].map(|cluster_view| &cluster_view.control_plane.members);
    if !before
        .iter()
        .map(|member| (member.id, member.learner))
        .eq(members.iter().map(|member| (member.id, member.learner)))
    {
        catch_panic(|| {
            handler.on_membership_changed(&Vec::from_iter(members.iter().map(NodeInfo::of_member)))
        });
    }
    if current.unreachable.iter().any(|id| !reported.unreachable.contains(id)) {
        let unreachable = members.iter().filter(|member| current.unreachable.contains(&member.id));
        catch_panic(|| {
            handler.on_partition_detected(&Vec::from_iter(unreachable.map(NodeInfo::of_member)))
        });
    }
}

fn report_leaders(
    handler: &mut dyn ClusterEventHandler,
    reported: &ClusterView,
    current: &ClusterView,
) {
    let [before, after] =
        [reported, current].map(|view| view.is_leader().then_some(view.control_plane.term));
    if before.is_some() && before != after {
        catch_panic(|| handler.on_lost_leadership());
    }
    let [earlier, leader] = [reported, current].map(NodeInfo::leader);
    if earlier.map(|node| node.id) != leader.as_ref().map(|node| node.id.clone()) {
        catch_panic(|| handler.on_leader_changed(leader.as_ref()));
    }
    if let Some(term) = after.filter(|_| before != after) {
        catch_panic(|| handler.on_became_leader(term));
    }
}
