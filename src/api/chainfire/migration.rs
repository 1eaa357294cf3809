//! The Migration service.

use std::sync::Arc;

use chainfire_proto::v1::{FinalizeRequest, FinalizeResponse};
use tonic::Status;

use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, RpcResult};
use crate::api::member::LocalMember;
use crate::etcd::mixed::finalize::{self, Error};
use crate::server::Server;

pub struct MigrationService {
    server: Arc<Server>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
}

impl MigrationService {
    pub fn new(components: &Components) -> Self {
        Self {
            server: components.server.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
        }
    }

    pub async fn finalize(
        &self,
        context: RequestContext,
        _: FinalizeRequest,
    ) -> RpcResult<FinalizeResponse> {
        self.authorizer.linearizable_view(&context, |access| access.check_admin()).await?;
        if self.member.is_mixed() {
            finalize::check_members(&self.server).await.map_err(status_of)?;
            // Each member has imported a different etcd member's data, and those may have differed.
            if self.server.corruption.finds_difference().await {
                return Err(refusal(
                    "the members' hashes differ; compare `etcdctl endpoint hashkv --cluster`, and replace the member that differs",
                ));
            }
        }
        // The task outlives a client that gives up, so that an attempt ends in a commit or an abort.
        let server = self.server.clone();
        let outcome = tokio::spawn(async move { finalize::finalize(&server).await }).await;
        outcome.map_err(|_| crate::server::Error::Stopped)?.map_err(status_of)?;
        Ok(Response::new(FinalizeResponse { header: self.member.current_header() }))
    }
}

fn status_of(error: Error) -> Status {
    match error {
        Error::Server(error) => error.into(),
        Error::Unconfirmed(_) => Status::failed_precondition(format!("chainfire: {error}")),
        error => refusal(error),
    }
}

fn refusal(reason: impl std::fmt::Display) -> Status {
    Status::failed_precondition(format!("chainfire: cannot finalize the migration: {reason}"))
}
