//! The Settings service.

use chainfire_proto::v1::{SetLeaderLeaseRequest, SetLeaderLeaseResponse};
use tonic::Request;

use crate::api::grpc::encode::Response;
use crate::api::{Api, Reply};
use crate::server::ReadConsistency;

impl Api {
    pub async fn set_leader_lease(
        &self,
        request: Request<SetLeaderLeaseRequest>,
    ) -> Reply<SetLeaderLeaseResponse> {
        let (credentials, SetLeaderLeaseRequest { enabled }) = self.open(request);
        self.view_for(&credentials, ReadConsistency::Linearizable, |may| may.administer()).await?;
        let revision = self.server.reads.set_leader_lease(enabled).await?;
        Ok(Response::new(SetLeaderLeaseResponse { header: self.header(revision) }))
    }
}
