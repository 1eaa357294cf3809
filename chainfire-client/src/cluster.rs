//! The cluster itself: its members, their state, and its settings.

use chainfire_proto::etcdserverpb::cluster_client::ClusterClient;
use chainfire_proto::etcdserverpb::maintenance_client::MaintenanceClient;
use chainfire_proto::etcdserverpb::{
    self as wire, MemberAddRequest, MemberListRequest, MemberPromoteRequest, MemberRemoveRequest,
    StatusRequest,
};
use chainfire_proto::v1::inspection_client::InspectionClient;
use chainfire_proto::v1::settings_client::SettingsClient;
use chainfire_proto::v1::{OverviewRequest, OverviewResponse, SetLeaderLeaseRequest};

use crate::call::{Kind, rpc};
use crate::{Client, IntoEndpoints, Result};

/// A member of the cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its Raft id, which tools show in hexadecimal.
    pub id: u64,
    /// Empty until it has started.
    pub name: String,
    /// Where other members reach it.
    pub peer_urls: Vec<String>,
    /// Where clients reach it.
    pub client_urls: Vec<String>,
    /// Whether it follows the log without a vote.
    pub is_learner: bool,
}

/// What one member says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The id of its cluster.
    pub cluster_id: u64,
    /// Its own id.
    pub member_id: u64,
    /// The id of the leader, if it knows of one.
    pub leader: Option<u64>,
    /// Its Raft term.
    pub term: u64,
    /// The revision of its store.
    pub revision: i64,
    /// The etcd version whose API it has.
    pub version: String,
    /// The bytes that count against its quota.
    pub size: u64,
    /// Alarms and other trouble.
    pub errors: Vec<String>,
}

impl Client {
    /// Asks the member that the client is talking to. It needs no quorum.
    pub async fn status(&self) -> Result<Status> {
        let send =
            |channel, request| async { MaintenanceClient::new(channel).status(request).await };
        let status = self.call(Kind::Inspect, StatusRequest {}, send).await?;
        let header = status.header.unwrap_or_default();
        Ok(Status {
            cluster_id: header.cluster_id,
            member_id: header.member_id,
            leader: (status.leader != 0).then_some(status.leader),
            term: status.raft_term,
            revision: header.revision,
            version: status.version,
            size: status.db_size.unsigned_abs(),
            errors: status.errors,
        })
    }

    /// What `chainfire status` shows. Only the crate `chainfire` may rely on it.
    #[doc(hidden)]
    pub async fn overview(&self) -> Result<OverviewResponse> {
        rpc!(self, Inspect, InspectionClient::overview, OverviewRequest {})
    }

    /// The members, as a quorum has them.
    pub async fn members(&self) -> Result<Vec<Member>> {
        let send =
            |channel, request| async { ClusterClient::new(channel).member_list(request).await };
        let list = self.call(Kind::Repeatable, MemberListRequest { linearizable: true }, send);
        Ok(list.await?.members.into_iter().map(member).collect())
    }

    /// Adds a member without a vote, which can then be started at these peer URLs.
    pub async fn add_learner(&self, peer_urls: impl IntoEndpoints) -> Result<Member> {
        let request = MemberAddRequest { peer_ur_ls: peer_urls.into_endpoints(), is_learner: true };
        let send =
            |channel, request| async { ClusterClient::new(channel).member_add(request).await };
        Ok(member(self.call(Kind::Change, request, send).await?.member.unwrap_or_default()))
    }

    /// Gives a learner its vote. That is refused until it has caught up.
    pub async fn promote_member(&self, id: u64) -> Result<()> {
        let send =
            |channel, request| async { ClusterClient::new(channel).member_promote(request).await };
        self.call(Kind::Change, MemberPromoteRequest { id }, send).await.map(drop)
    }

    /// Removes a member for good.
    pub async fn remove_member(&self, id: u64) -> Result<()> {
        let send =
            |channel, request| async { ClusterClient::new(channel).member_remove(request).await };
        self.call(Kind::Change, MemberRemoveRequest { id }, send).await.map(drop)
    }

    /// Lets the leader answer linearizable reads without asking a quorum, or stops it. That
    /// trusts the members' clocks, as Chainfire's `docs/reference/consistency.md` explains. It takes root.
    pub async fn set_leader_lease(&self, enabled: bool) -> Result<()> {
        let send = |channel, request| async {
            SettingsClient::new(channel).set_leader_lease(request).await
        };
        self.call(Kind::Change, SetLeaderLeaseRequest { enabled }, send).await.map(drop)
    }
}

fn member(member: wire::Member) -> Member {
    let wire::Member { id, name, peer_ur_ls, client_ur_ls, is_learner } = member;
    Member { id, name, peer_urls: peer_ur_ls, client_urls: client_ur_ls, is_learner }
}
