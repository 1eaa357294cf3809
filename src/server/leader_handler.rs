//! Handling the requests that peers send to this member as their leader.

use std::sync::Arc;

use chainfire_proto::internal::LeaderResponse;
use chainfire_proto::internal::leader_request::Kind;

use super::error::Result;
use super::lessor::Lessor;
use super::membership::MembershipManager;
use super::service_calls::ServiceCalls;
use crate::ids::{LogIndex, MemberId};
use crate::store::LeaseId;

/// Passes each request of a peer's [`LeaderClient`](super::leader_client::LeaderClient) to
/// its handler.
pub struct LeaderHandler {
    pub(super) lessor: Arc<Lessor>,
    pub(super) membership: Arc<MembershipManager>,
    pub(super) service_calls: Arc<ServiceCalls>,
}

impl LeaderHandler {
    pub async fn handle(&self, request: Kind) -> Result<LeaderResponse> {
        match request {
            Kind::RenewLease(id) => self.lessor.handle_renew(LeaseId(id)).await,
            Kind::InspectLease(id) => self.lessor.handle_time_to_live(LeaseId(id)).await,
            Kind::CheckLearner(id) => self.membership.handle_check_learner(MemberId(id)).await,
            Kind::AwaitVoters(index) => self.membership.handle_await_voters(LogIndex(index)).await,
            Kind::TransferLeadership(from) => self.membership.handle_transfer(MemberId(from)).await,
            Kind::ServiceCall(call) => self.service_calls.handle(call).await,
        }
    }
}
