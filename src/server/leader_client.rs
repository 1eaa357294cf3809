//! Sending a request to the leader, whichever member that is.

use std::sync::Arc;

use chainfire_proto::internal::leader_request::Kind;
use chainfire_proto::internal::leader_response::Verdict;
use chainfire_proto::internal::{LeaderRequest, LeaderResponse};

use super::error::{Error, Result};
use super::peer_client::PeerRequests;
use super::state_machine::RaftGroup;
use super::timeout::{request_timeout, with_timeout};
use crate::clock;
use crate::config::Config;
use crate::ids::MemberId;

/// Follows changes of leader until a request has been handled, or the request timeout has passed.
///
/// Each method takes a function that handles the request if this member is the leader. It must be
/// the one that [`LeaderHandler`](super::leader_handler::LeaderHandler) calls for a peer.
pub struct LeaderClient {
    pub(super) config: Arc<Config>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) peers: Arc<dyn PeerRequests>,
}

impl LeaderClient {
    /// Sends a request that is safe to repeat, and repeats it after any failure.
    pub async fn send<F: Future<Output = Result<LeaderResponse>>>(
        &self,
        request: Kind,
        handle_locally: impl Fn() -> F,
    ) -> Result<LeaderResponse> {
        with_timeout(request_timeout(&self.config), async {
            let mut changes = self.raft.leadership_changes();
            loop {
                let leader = changes.borrow_and_update().leader;
                let response = if leader == self.raft.member_id() {
                    Some(handle_locally().await?)
                } else {
                    // A leader that hangs must not delay a request that its successor can handle.
                    tokio::select! {
                        biased;
                        response = self.send_to(leader, request.clone()) => response,
                        _ = changes.changed() => continue,
                    }
                };
                if let Some(response) = response.filter(is_from_leader) {
                    return Ok(response);
                }
                let _ = clock::timeout(self.config.heartbeat_interval, changes.changed()).await;
            }
        })
        .await
    }

    /// Sends a request that must not be handled twice, and repeats it only if it certainly was not
    /// handled. After [`Error::Timeout`], it may or may not have been.
    pub async fn send_at_most_once<F: Future<Output = Result<LeaderResponse>>>(
        &self,
        request: Kind,
        handle_locally: impl Fn() -> F,
    ) -> Result<LeaderResponse> {
        with_timeout(request_timeout(&self.config), async {
            let mut changes = self.raft.leadership_changes();
            loop {
                let leader = changes.borrow_and_update().leader;
                if self.raft.is_connected_to(leader) {
                    let response = match leader == self.raft.member_id() {
                        true => handle_locally().await?,
                        false => self.send_until_superseded(leader, request.clone()).await?,
                    };
                    if is_from_leader(&response) {
                        return Ok(response);
                    }
                }
                let _ = clock::timeout(self.config.heartbeat_interval, changes.changed()).await;
            }
        })
        .await
    }

    /// A member that has transferred its leadership can still finish the request, so it is given
    /// one more election timeout.
    async fn send_until_superseded(
        &self,
        leader: MemberId,
        request: Kind,
    ) -> Result<LeaderResponse> {
        let superseded = async {
            let _ = self.raft.leadership_changes().wait_for(|now| now.leader != leader).await;
            clock::sleep(self.config.election_timeout).await;
        };
        tokio::select! {
            biased;
            response = self.send_to(leader, request) => response.ok_or(Error::Timeout),
            () = superseded => Err(Error::Timeout),
        }
    }

    async fn send_to(&self, leader: MemberId, request: Kind) -> Option<LeaderResponse> {
        self.peers.leader_request(leader, LeaderRequest { kind: Some(request) }).await
    }
}

fn is_from_leader(response: &LeaderResponse) -> bool {
    response.verdict() != Verdict::NotLeader
}

/// Returns the leader's response to a request that succeeded or failed, or to a yes-or-no question.
pub fn verdict(yes: bool) -> LeaderResponse {
    let verdict = if yes { Verdict::Yes } else { Verdict::No };
    LeaderResponse { verdict: verdict.into(), ..Default::default() }
}

/// Returns the response that sends the client on to another member.
pub fn not_leader() -> LeaderResponse {
    LeaderResponse { verdict: Verdict::NotLeader.into(), ..Default::default() }
}
