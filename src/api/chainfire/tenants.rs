//! The Tenants service.

use chainfire_proto::v1::{
    BindUserRequest, DeleteTenantRequest, Done, ListTenantsRequest, ListTenantsResponse,
    TenantRequest,
};
use tonic::Request;

use crate::api::grpc::encode::Response;
use crate::api::{Api, Reply};
use crate::server::ReadConsistency;
use crate::services::Outcome;
use crate::services::tenants::list_tenants;

impl Api {
    pub async fn create_tenant(&self, request: Request<TenantRequest>) -> Reply<Done> {
        let TenantRequest { name, quota } = request.get_ref();
        self.as_root(&request, self.services.create_tenant(name, quota.unwrap_or_default())).await
    }

    pub async fn set_tenant_quota(&self, request: Request<TenantRequest>) -> Reply<Done> {
        let TenantRequest { name, quota } = request.get_ref();
        self.as_root(&request, self.services.set_tenant_quota(name, quota.unwrap_or_default()))
            .await
    }

    pub async fn list_tenants(
        &self,
        request: Request<ListTenantsRequest>,
    ) -> Reply<ListTenantsResponse> {
        self.look(request, |may| may.administer(), list_tenants).await
    }

    pub async fn bind_user(&self, request: Request<BindUserRequest>) -> Reply<Done> {
        let BindUserRequest { name, user } = request.get_ref();
        self.as_root(&request, self.services.bind_user(name, user.clone())).await
    }

    pub async fn delete_tenant(&self, request: Request<DeleteTenantRequest>) -> Reply<Done> {
        self.as_root(&request, self.services.delete_tenant(&request.get_ref().name)).await
    }
}

impl Api {
    /// The right is checked once, since the work itself changes the auth revision.
    async fn as_root<R>(
        &self,
        request: &Request<R>,
        work: impl Future<Output = Outcome<Done>>,
    ) -> Reply<Done> {
        self.view_for(&self.credentials(request), ReadConsistency::Linearizable, |may| {
            may.administer()
        })
        .await?;
        let (revision, _) = work.await?;
        Ok(Response::new(Done { header: self.header(revision) }))
    }
}
