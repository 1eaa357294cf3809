//! The Lock service.

use chainfire_proto::etcdserverpb::DeleteRangeRequest;
use chainfire_proto::v3lockpb::{LockRequest, LockResponse, UnlockRequest, UnlockResponse};
use tonic::{Request, Status};

use super::flatten;
use super::queue::Turn;
use crate::api::grpc::encode::Response;
use crate::api::{Api, Reply};

impl Api {
    pub async fn lock(&self, request: Request<LockRequest>) -> Reply<LockResponse> {
        let (credentials, LockRequest { name, lease }) = self.open(request);
        let turn = self.await_turn(credentials, &name, lease, None).await;
        let Turn { ticket, revision } =
            turn.map_err(flatten)?.ok_or_else(|| Status::unknown("mutex: session is expired"))?;
        Ok(Response::new(LockResponse { header: self.header(revision), key: ticket.key }))
    }

    pub async fn unlock(&self, request: Request<UnlockRequest>) -> Reply<UnlockResponse> {
        let delete =
            request.map(|unlock| DeleteRangeRequest { key: unlock.key, ..Default::default() });
        self.delete_as(delete, |deleted| UnlockResponse { header: deleted.header })
            .await
            .map_err(flatten)
    }
}
