//! Requests about the cluster's members, their status and the cluster's settings.

use chainfire_proto::etcdserverpb::cluster_client::ClusterClient;
use chainfire_proto::etcdserverpb::{
    self as wire, MemberAddRequest, MemberListRequest, MemberPromoteRequest, MemberRemoveRequest,
};
use chainfire_proto::v1::inspection_client::InspectionClient;
use chainfire_proto::v1::settings_client::SettingsClient;
use chainfire_proto::v1::{OverviewRequest, OverviewResponse, SetLeaderLeaseRequest};

use crate::request::{RequestKind, rpc};
use crate::{Client, IntoEndpoints, Result};

/// A member of the cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The member's Raft id, which tools show in hexadecimal.
    pub id: u64,
    /// The member's name, which is empty until the member has started.
    pub name: String,
    /// The URLs at which other members reach this one.
    pub peer_urls: Vec<String>,
    /// The URLs at which clients reach this member.
    pub client_urls: Vec<String>,
    /// Whether the member replicates the log without a vote.
    pub is_learner: bool,
}

/// The status that one member reports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The id of the member's cluster.
    pub cluster_id: u64,
    /// The member's id.
    pub member_id: u64,
    /// The id of the leader, if the member knows of one.
    pub leader: Option<u64>,
    /// The member's Raft term.
    pub term: u64,
    /// The revision of the member's store.
    pub revision: i64,
    /// The version of etcd whose API the member serves.
    pub version: String,
    /// The bytes that count against the member's storage quota.
    pub size: u64,
    /// The active alarms and other errors, as text.
    pub errors: Vec<String>,
}

impl Client {
    /// Returns the status of the member that the client is using. It needs no quorum.
    pub async fn status(&self) -> Result<Status> {
        let status = self.status_response().await?;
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

    /// Returns what `chainfire status` shows. Only the crate `chainfire` may rely on this.
    #[doc(hidden)]
    pub async fn overview(&self) -> Result<OverviewResponse> {
        rpc!(self, Inspect, InspectionClient::overview, OverviewRequest {})
    }

    /// Lists the members, with a linearizable read.
    pub async fn members(&self) -> Result<Vec<Member>> {
        let send =
            |channel, request| async { ClusterClient::new(channel).member_list(request).await };
        let list =
            self.execute(RequestKind::Repeatable, MemberListRequest { linearizable: true }, send);
        Ok(list.await?.members.into_iter().map(member).collect())
    }

    /// Adds a learner, which is a member without a vote. It can then be started at these peer URLs.
    pub async fn add_learner(&self, peer_urls: impl IntoEndpoints) -> Result<Member> {
        let request = MemberAddRequest { peer_ur_ls: peer_urls.into_endpoints(), is_learner: true };
        let send =
            |channel, request| async { ClusterClient::new(channel).member_add(request).await };
        Ok(member(
            self.execute(RequestKind::Change, request, send).await?.member.unwrap_or_default(),
        ))
    }

    /// Promotes a learner to a voter. The request is refused until the learner has caught up.
    pub async fn promote_member(&self, id: u64) -> Result<()> {
        let send =
            |channel, request| async { ClusterClient::new(channel).member_promote(request).await };
        self.execute(RequestKind::Change, MemberPromoteRequest { id }, send).await.map(drop)
    }

    /// Removes a member permanently.
    pub async fn remove_member(&self, id: u64) -> Result<()> {
        let send =
            |channel, request| async { ClusterClient::new(channel).member_remove(request).await };
        self.execute(RequestKind::Change, MemberRemoveRequest { id }, send).await.map(drop)
    }

    /// Turns the leader lease on or off. With it, the leader serves linearizable reads without
    /// contacting a quorum, which relies on the members' clocks, as Chainfire's
    /// `docs/reference/consistency.md` explains. Only root may change this setting.
    pub async fn set_leader_lease(&self, enabled: bool) -> Result<()> {
        let send = |channel, request| async {
            SettingsClient::new(channel).set_leader_lease(request).await
        };
        self.execute(RequestKind::Change, SetLeaderLeaseRequest { enabled }, send).await.map(drop)
    }
}

fn member(member: wire::Member) -> Member {
    let wire::Member { id, name, peer_ur_ls, client_ur_ls, is_learner } = member;
    Member { id, name, peer_urls: peer_ur_ls, client_urls: client_ur_ls, is_learner }
}
