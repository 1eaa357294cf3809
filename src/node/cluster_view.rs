//! What a node knows about its cluster, for gossip and for the program that embeds the node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use chainfire_proto::internal::ControlPlane;
use tokio::sync::watch;

use crate::config::Config;
use crate::gossip::{Gossip, GossipView};
use crate::ids::{MemberId, Term};
use crate::raft::Leadership;
use crate::server::Server;

/// A node's current view of its cluster. It holds no reference to the store, so it may be kept for
/// any length of time.
#[derive(Clone, Default)]
pub struct ClusterView {
    pub is_ready: bool,
    /// The first revision after those that this member had applied when it became ready. It is 0
    /// for a worker.
    pub first_revision: i64,
    /// This member's id, or 0 for a worker.
    pub member_id: u64,
    pub control_plane: ControlPlane,
    /// The voters that this member has had no connection to for an election timeout.
    pub unreachable: Vec<u64>,
    pub gossip_view: Arc<GossipView>,
}

impl ClusterView {
    pub fn is_leader(&self) -> bool {
        self.member_id != 0 && self.control_plane.leader == self.member_id
    }
}

/// Keeps a ready member's view up to date, together with the state that it reports by gossip. It
/// never returns.
pub async fn follow(
    config: &Config,
    server: &Server,
    gossip: Option<&Gossip>,
    cluster_view: &watch::Sender<ClusterView>,
    first_revision: i64,
) {
    let (mut leaderships, mut disconnected_since) =
        (server.raft.leadership_changes(), BTreeMap::new());
    loop {
        let Leadership { term: Term(term), leader: MemberId(leader) } =
            *leaderships.borrow_and_update();
        let (members, as_of) = {
            let view = server.store.view();
            (view.members.clone(), view.applied.index)
        };
        let disconnected = members
            .voters()
            .map(|voter| voter.id)
            .filter(|&id| !server.raft.is_connected_to(MemberId(id)));
        disconnected_since = disconnected
            .map(|id| (id, disconnected_since.remove(&id).unwrap_or_else(Instant::now)))
            .collect();
        let timed_out = disconnected_since
            .iter()
            .filter(|(_, since)| since.elapsed() >= config.election_timeout);
        let unreachable = Vec::from_iter(timed_out.map(|(&id, _)| id));
        let gossip_view = gossip.map(|gossip| gossip.gossip_view.borrow().clone());

        let mut report = None;
        cluster_view.send_if_modified(|current| {
            current.is_ready = true;
            (current.first_revision, current.member_id) = (first_revision, server.member_id.0);
            let known = &current.control_plane;
            if (known.term, known.leader) != (term, leader) || known.members != **members {
                current.control_plane =
                    ControlPlane { term, leader, as_of, members: members.to_vec() };
                report = Some(current.control_plane.clone());
            }
            let gossip_view =
                gossip_view.filter(|gossip_view| !Arc::ptr_eq(gossip_view, &current.gossip_view));
            let has_changed =
                report.is_some() || gossip_view.is_some() || unreachable != current.unreachable;
            current.gossip_view = gossip_view.unwrap_or(current.gossip_view.clone());
            current.unreachable = unreachable;
            has_changed
        });
        if let Some((gossip, report)) = gossip.zip(report) {
            gossip.report(report).await;
        }
        let _ = tokio::time::timeout(config.heartbeat_interval, leaderships.changed()).await;
    }
}
