//! The description of a node, which is the same for members and workers.

use std::collections::BTreeMap;

use chainfire_proto::internal::Member;

use crate::config::Role;
use crate::gossip::{Presence, Worker, WorkerRecord};
use crate::node::ClusterView;

/// A member or a worker.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeInfo {
    /// The id of a worker, or the Raft id of a member in hexadecimal, as etcdctl shows it.
    pub id: String,
    /// The node's name. It is empty for a member that has been added and has not started yet.
    pub name: String,
    /// The node's role in the cluster.
    pub role: Role,
    /// The URLs at which a member serves clients.
    pub client_urls: Vec<String>,
    /// The labels of a worker.
    pub labels: BTreeMap<String, String>,
}

impl NodeInfo {
    pub(super) fn all(cluster_view: &ClusterView) -> impl Iterator<Item = Self> {
        let workers = cluster_view
            .gossip_view
            .workers
            .values()
            .filter(|worker| worker.presence == Presence::Alive);
        cluster_view
            .control_plane
            .members
            .iter()
            .map(Self::of_member)
            .chain(workers.map(Self::of_worker))
    }

    pub(super) fn leader(cluster_view: &ClusterView) -> Option<Self> {
        let known = &cluster_view.control_plane;
        known.members.iter().find(|member| member.id == known.leader).map(Self::of_member)
    }

    pub(super) fn of_member(member: &Member) -> Self {
        Self {
            id: format!("{:x}", member.id),
            name: member.name.clone(),
            role: if member.learner { Role::Learner } else { Role::Voter },
            client_urls: member.client_urls.clone(),
            labels: BTreeMap::new(),
        }
    }

    fn of_worker(worker: &Worker) -> Self {
        let WorkerRecord { name, labels, .. } = worker.into();
        Self {
            id: worker.meta.id.clone(),
            name,
            role: Role::Worker,
            client_urls: Vec::new(),
            labels,
        }
    }
}
