//! The Lock service.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::DeleteRangeRequest;
use chainfire_proto::v3lockpb::{LockRequest, LockResponse, UnlockRequest, UnlockResponse};
use tonic::Status;

use super::queue::{Acquired, Queues, as_recipe_error};
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::etcd::kv::KvService;
use crate::api::grpc::{Response, RpcResult};
use crate::api::member::LocalMember;

pub struct LockService {
    member: Arc<LocalMember>,
    queues: Arc<Queues>,
    kv: Arc<KvService>,
}

impl LockService {
    pub fn new(components: &Components, queues: Arc<Queues>, kv: Arc<KvService>) -> Self {
        Self { member: components.member.clone(), queues, kv }
    }

    pub async fn lock(
        &self,
        context: RequestContext,
        request: LockRequest,
    ) -> RpcResult<LockResponse> {
        let acquired = self.queues.acquire(context, &request.name, request.lease, None).await;
        let Acquired { contender, revision } = acquired
            .map_err(as_recipe_error)?
            .ok_or_else(|| Status::unknown("mutex: session is expired"))?;
        Ok(Response::new(LockResponse { header: self.member.header(revision), key: contender.key }))
    }

    pub async fn unlock(
        &self,
        context: RequestContext,
        request: UnlockRequest,
    ) -> RpcResult<UnlockResponse> {
        let delete = DeleteRangeRequest { key: request.key, ..Default::default() };
        let deleting = self.kv.delete_range_with(context, delete, |deleted| UnlockResponse {
            header: deleted.header,
        });
        deleting.await.map_err(as_recipe_error)
    }
}
