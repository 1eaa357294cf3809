//! The Tenants service.

use std::sync::Arc;

use chainfire_proto::v1::{
    BindUserRequest, DeleteTenantRequest, Done, ListTenantsRequest, ListTenantsResponse,
    TenantRequest,
};

use super::records::Records;
use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, RpcResult};
use crate::api::member::LocalMember;
use crate::services::tenants::list_tenants;
use crate::services::{Outcome, Services};

pub struct TenantsService {
    services: Arc<Services>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    records: Records,
}

impl TenantsService {
    pub fn new(components: &Components) -> Self {
        Self {
            services: components.services.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            records: Records::new(components),
        }
    }

    pub async fn create_tenant(
        &self,
        context: RequestContext,
        request: TenantRequest,
    ) -> RpcResult<Done> {
        let TenantRequest { name, quota } = &request;
        self.as_root(&context, self.services.tenants.create(name, quota.unwrap_or_default())).await
    }

    pub async fn set_tenant_quota(
        &self,
        context: RequestContext,
        request: TenantRequest,
    ) -> RpcResult<Done> {
        let TenantRequest { name, quota } = &request;
        self.as_root(&context, self.services.tenants.set_quota(name, quota.unwrap_or_default()))
            .await
    }

    pub async fn list_tenants(
        &self,
        context: RequestContext,
        request: ListTenantsRequest,
    ) -> RpcResult<ListTenantsResponse> {
        self.records.read(context, request, |access| access.check_admin(), list_tenants).await
    }

    pub async fn bind_user(
        &self,
        context: RequestContext,
        request: BindUserRequest,
    ) -> RpcResult<Done> {
        let BindUserRequest { name, user } = &request;
        self.as_root(&context, self.services.tenants.bind_user(name, user.clone())).await
    }

    pub async fn delete_tenant(
        &self,
        context: RequestContext,
        request: DeleteTenantRequest,
    ) -> RpcResult<Done> {
        self.as_root(&context, self.services.tenants.delete(&request.name)).await
    }

    /// Runs `work` if the caller is root. The permission is checked only once, before the work,
    /// because the work itself changes the auth revision.
    async fn as_root(
        &self,
        context: &RequestContext,
        work: impl Future<Output = Outcome<Done>>,
    ) -> RpcResult<Done> {
        self.authorizer.linearizable_view(context, |access| access.check_admin()).await?;
        let (revision, _) = work.await?;
        Ok(Response::new(Done { header: self.member.header(revision) }))
    }
}
