//! The Lock service.

use chainfire_proto::etcdserverpb::DeleteRangeRequest;
use chainfire_proto::etcdserverpb::kv_server::Kv;
use chainfire_proto::v3lockpb::lock_server::Lock;
use chainfire_proto::v3lockpb::{LockRequest, LockResponse, UnlockRequest, UnlockResponse};
use tonic::{Request, Response, Status};

use super::flatten;
use super::queue::Turn;
use crate::api::{Api, Reply};

#[tonic::async_trait]
impl Lock for Api {
    async fn lock(&self, request: Request<LockRequest>) -> Reply<LockResponse> {
        let (credentials, LockRequest { name, lease }) = self.open(request);
        let turn = self.await_turn(credentials, &name, lease, None).await;
        let Turn { ticket, revision } =
            turn.map_err(flatten)?.ok_or_else(|| Status::unknown("mutex: session is expired"))?;
        Ok(Response::new(LockResponse { header: self.header(revision), key: ticket.key }))
    }

    async fn unlock(&self, request: Request<UnlockRequest>) -> Reply<UnlockResponse> {
        let delete =
            request.map(|unlock| DeleteRangeRequest { key: unlock.key, ..Default::default() });
        let deleted = self.delete_range(delete).await.map_err(flatten)?;
        Ok(deleted.map(|deleted| UnlockResponse { header: deleted.header }))
    }
}
