//! The server's requests to its peers outside Raft, when some of them are etcd.

use std::io;
use std::sync::Arc;

use chainfire_proto::etcdserverpb::{
    LeaseKeepAliveRequest, LeaseKeepAliveResponse, LeaseTimeToLiveRequest,
};
use chainfire_proto::internal::leader_request::Kind;
use chainfire_proto::internal::{
    EtcdTimeToLiveRequest, EtcdTimeToLiveResponse, HashRequest, HashResponse, LeaderRequest,
    LeaderResponse,
};
use chainfire_proto::v1::{MigrationStatus, Vitals};

use super::client::EtcdClient;
use super::peers::EtcdPeers;
use super::protocol;
use crate::ids::MemberId;
use crate::raft::transport::Transport;
use crate::server::{PeerRequests, verdict};

pub struct MixedRequests {
    pub peers: Arc<EtcdPeers>,
    pub native: Arc<Transport>,
}

#[tonic::async_trait]
impl PeerRequests for MixedRequests {
    async fn leader_request(&self, to: MemberId, request: LeaderRequest) -> Option<LeaderResponse> {
        let Some(leader) = self.peers.client(to) else {
            return self.native.leader_request(to, request).await;
        };
        match request.kind? {
            Kind::RenewLease(id) => renew(&leader, id).await.ok(),
            Kind::InspectLease(id) => time_to_live(&leader, id).await.ok(),
            Kind::CheckLearner(id) => Some(verdict(self.has_caught_up(MemberId(id)).await)),
            // etcd removes its leader without a transfer.
            Kind::TransferLeadership(_) => Some(verdict(true)),
            // The API refuses the features that need these.
            Kind::AwaitVoters(_) | Kind::ServiceCall(_) => None,
        }
    }

    /// Only Chainfire members take part in the server's corruption checks.
    async fn hash(&self, to: MemberId, request: HashRequest) -> Option<HashResponse> {
        self.native.hash(to, request).await
    }

    async fn status(&self, to: MemberId) -> Option<Vitals> {
        if self.native.client(to).is_some() || !self.peers.store.is_mixed() {
            return self.native.status(to).await;
        }
        let urls = self.peers.store.view().members.find(to)?.peer_urls.clone();
        let version = EtcdClient::probe(&self.peers.endpoint.dialer, &urls).await?.version;
        let obstacle = self.peers.obstacle(version).unwrap_or_default();
        let migration = Some(MigrationStatus { is_etcd: true, obstacle, ..Default::default() });
        Some(Vitals { version: format!("etcd {version}"), migration, ..Vitals::default() })
    }
}

impl MixedRequests {
    /// An etcd leader tells a learner's progress only to a request that promotes it, with a token
    /// that a client with a certificate lacks. So the learner itself is asked whether it has nine
    /// tenths of what this member has.
    async fn has_caught_up(&self, learner: MemberId) -> bool {
        let (index, revision) = {
            let view = self.peers.store.view();
            (view.applied.index, view.revision.0)
        };
        if learner == self.peers.endpoint.member_id() {
            return true;
        }
        let Some(etcd) = self.peers.client(learner) else {
            let status = self.native.status(learner).await;
            return status.is_some_and(|status| status.applied_index >= index - index / 10);
        };
        // etcd refuses at once to hash a revision that it lacks. One that it has may take long.
        let timeout = self.peers.endpoint.config.election_timeout;
        match etcd.hash_kv(revision - revision / 10, timeout).await {
            Ok(_) => true,
            Err(error) if error.kind() == io::ErrorKind::TimedOut => true,
            Err(error) => error.to_string().contains(protocol::COMPACTED),
        }
    }
}

async fn renew(leader: &EtcdClient, id: i64) -> io::Result<LeaderResponse> {
    let response: Option<LeaseKeepAliveResponse> =
        leader.lease_request(protocol::RENEW, LeaseKeepAliveRequest { id }).await?;
    Ok(response
        .map_or(verdict(false), |it| LeaderResponse { ttl_seconds: it.ttl, ..verdict(true) }))
}

async fn time_to_live(leader: &EtcdClient, id: i64) -> io::Result<LeaderResponse> {
    let request =
        EtcdTimeToLiveRequest { request: Some(LeaseTimeToLiveRequest { id, keys: false }) };
    let response: Option<EtcdTimeToLiveResponse> =
        leader.lease_request(protocol::TIME_TO_LIVE, request).await?;
    Ok(response.and_then(|it| it.response).map_or(verdict(false), |lease| LeaderResponse {
        ttl_seconds: lease.granted_ttl,
        remaining_seconds: lease.ttl,
        ..verdict(true)
    }))
}
