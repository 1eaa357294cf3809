//! The requests that a member sends to its peers outside Raft.

use chainfire_proto::internal::{Empty, HashRequest, HashResponse, LeaderRequest, LeaderResponse};
use chainfire_proto::v1::Vitals;

use crate::ids::MemberId;
use crate::raft::transport::Transport;

/// Each method returns `None` if the peer cannot be reached, or responds with an error. The
/// [peer service](super::peer_service) is the other end.
#[tonic::async_trait]
pub trait PeerRequests: Send + Sync {
    async fn leader_request(&self, to: MemberId, request: LeaderRequest) -> Option<LeaderResponse>;

    /// A peer that has no comparable hash responds with an error.
    async fn hash(&self, to: MemberId, request: HashRequest) -> Option<HashResponse>;

    /// A peer below protocol level 2 responds with an error.
    async fn status(&self, to: MemberId) -> Option<Vitals>;
}

#[tonic::async_trait]
impl PeerRequests for Transport {
    async fn leader_request(&self, to: MemberId, request: LeaderRequest) -> Option<LeaderResponse> {
        Some(self.client(to)?.ask(self.request(to, request)).await.ok()?.into_inner())
    }

    async fn hash(&self, to: MemberId, request: HashRequest) -> Option<HashResponse> {
        // The initial corruption check may come just before the peer's connection is made.
        self.await_connection(to).await;
        Some(self.client(to)?.hash(self.request(to, request)).await.ok()?.into_inner())
    }

    async fn status(&self, to: MemberId) -> Option<Vitals> {
        Some(self.client(to)?.report(self.request(to, Empty {})).await.ok()?.into_inner())
    }
}
