//! The Settings service.

use std::sync::Arc;

use chainfire_proto::v1::{SetLeaderLeaseRequest, SetLeaderLeaseResponse};

use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, RpcResult};
use crate::api::member::LocalMember;
use crate::server::Reads;

pub struct SettingsService {
    reads: Arc<Reads>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
}

impl SettingsService {
    pub fn new(components: &Components) -> Self {
        Self {
            reads: components.server.reads.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
        }
    }

    pub async fn set_leader_lease(
        &self,
        context: RequestContext,
        request: SetLeaderLeaseRequest,
    ) -> RpcResult<SetLeaderLeaseResponse> {
        self.authorizer.linearizable_view(&context, |access| access.check_admin()).await?;
        let revision = self.reads.set_leader_lease(request.enabled).await?;
        Ok(Response::new(SetLeaderLeaseResponse { header: self.member.header(revision) }))
    }
}
