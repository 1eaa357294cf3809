//! The Lease service. To a tenant, every lease but its own appears not to exist.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse,
    LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse, LeaseStatus,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse,
};
use chainfire_proto::internal::GrantLease;
use futures_util::{TryStreamExt, stream};
use rand::Rng;
use tonic::Status;

use crate::api::auth::Authorizer;
use crate::api::client_proposer::ClientProposer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{
    RequestStream, Response, ResponseEncoder, ResponseMessage, RpcResult, StreamTerminator,
};
use crate::api::member::LocalMember;
use crate::api::tenancy::{Prefixed, TenantScope};
use crate::server::{Command, Lessor, Reads};
use crate::store::{LeaseId, Right, Store};

/// How many of one stream's renewals may be under way at once. They can share one confirmation
/// that the leader still leads.
const CONCURRENT_RENEWALS: usize = 128;

#[derive(Clone)]
pub struct LeaseService {
    store: Arc<Store>,
    reads: Arc<Reads>,
    lessor: Arc<Lessor>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    proposer: Arc<ClientProposer>,
    encoder: Arc<ResponseEncoder>,
    streams: Arc<StreamTerminator>,
    min_ttl: i64,
}

impl LeaseService {
    pub fn new(components: &Components) -> Self {
        Self {
            store: components.server.store.clone(),
            reads: components.server.reads.clone(),
            lessor: components.server.lessor.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            proposer: components.proposer.clone(),
            encoder: components.encoder.clone(),
            streams: components.streams.clone(),
            min_ttl: components.config.min_lease_ttl(),
        }
    }

    pub async fn lease_grant(
        &self,
        mut context: RequestContext,
        request: LeaseGrantRequest,
    ) -> RpcResult<LeaseGrantResponse> {
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        self.grant(&context, request.id, request.ttl).await.map(Response::new)
    }

    pub async fn lease_revoke(
        &self,
        mut context: RequestContext,
        request: LeaseRevokeRequest,
    ) -> RpcResult<LeaseRevokeResponse> {
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let applied =
            self.proposer.propose(&context, Command::revoke_lease(LeaseId(request.id))).await?;
        Ok(Response::new(LeaseRevokeResponse { header: self.member.header(applied.revision) }))
    }

    pub async fn lease_keep_alive(
        &self,
        context: RequestContext,
        requests: RequestStream<LeaseKeepAliveRequest>,
    ) -> RpcResult<LeaseKeepAliveResponse> {
        let requests =
            stream::try_unfold((self.streams.clone(), requests), |(streams, mut requests)| async {
                let request = streams.next_request("lease-keepalive", &mut requests).await?;
                Ok(request.map(|request| (request, (streams, requests))))
            });
        let (service, options) = (Arc::new(self.clone()), context.stream_options);
        let renewals =
            requests.map_ok(move |request| service.clone().renew(context.clone(), request.id));
        let responses =
            renewals.try_buffered(CONCURRENT_RENEWALS).map_ok(ResponseMessage::Unencoded);
        Ok(self.streams.open_ended(options, responses))
    }

    pub async fn lease_time_to_live(
        &self,
        mut context: RequestContext,
        request: LeaseTimeToLiveRequest,
    ) -> RpcResult<LeaseTimeToLiveResponse> {
        let LeaseTimeToLiveRequest { id, keys: wants_keys } = request;
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let mut is_known = false;
        self.authorizer
            .check(&context, |access| {
                is_known = access.can_see_lease(id);
                access.authenticated()
            })
            .await?;
        let mut response = LeaseTimeToLiveResponse { id, ttl: -1, ..Default::default() };
        if is_known
            && self.is_visible(context.scope(), id).await?
            && let Some(lease) = self.lessor.time_to_live(LeaseId(id)).await?
        {
            (response.ttl, response.granted_ttl) = (lease.remaining_seconds, lease.granted_seconds);
            if wants_keys {
                let view = self
                    .authorizer
                    .linearizable_view(&context, |access| access.check_lease(Right::Read, id))
                    .await?;
                response.keys = context.scope().to_client(Prefixed::new(view.leases.keys(id)));
            }
        }
        response.header = self.member.current_header();
        self.encoder.respond(&context.sink, response).await
    }

    pub async fn lease_leases(
        &self,
        mut context: RequestContext,
        _: LeaseLeasesRequest,
    ) -> RpcResult<LeaseLeasesResponse> {
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let (mut ids, view) = (self.lessor.list(), self.store.view());
        self.authorizer
            .check(&context, |access| {
                access.authenticated()?;
                ids.retain(|&id| {
                    context.scope().has_lease(&view, id.0) && access.can_see_lease(id)
                });
                ids.iter().try_for_each(|&id| access.check_lease(Right::Read, id))
            })
            .await?;
        let leases = ids.into_iter().map(|LeaseId(id)| LeaseStatus { id }).collect();
        let response = LeaseLeasesResponse { header: self.member.current_header(), leases };
        self.encoder.respond(&context.sink, response).await
    }

    /// Grants a lease, with a random id if `id` is 0. The tenant must have been resolved.
    pub(super) async fn grant(
        &self,
        context: &RequestContext,
        id: i64,
        ttl: i64,
    ) -> Result<LeaseGrantResponse, Status> {
        let id = if id == 0 { rand::thread_rng().gen_range(1..=i64::MAX) } else { id };
        let ttl = ttl.max(self.min_ttl);
        let grant = GrantLease { id, ttl_seconds: ttl, owner: String::new() };
        let applied = self.proposer.propose(context, Command::grant_lease(grant)).await?;
        Ok(LeaseGrantResponse {
            header: self.member.header(applied.revision),
            id,
            ttl,
            error: String::new(),
        })
    }

    async fn renew(
        self: Arc<Self>,
        mut context: RequestContext,
        id: i64,
    ) -> Result<LeaseKeepAliveResponse, Status> {
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        if !self.is_visible(context.scope(), id).await? {
            return Ok(LeaseKeepAliveResponse { header: self.member.current_header(), id, ttl: 0 });
        }
        self.authorizer.check(&context, |access| access.check_lease(Right::Write, id)).await?;
        // The header comes before the renewal, so that the lease was alive at the header's revision.
        let header = self.member.current_header();
        let ttl = self.lessor.renew(LeaseId(id)).await?.unwrap_or(0);
        Ok(LeaseKeepAliveResponse { header, id, ttl })
    }

    /// Whether the scope may see the lease. This member may not have applied the grant yet, so it
    /// says no only after a linearizable read.
    async fn is_visible(&self, scope: &TenantScope, id: i64) -> Result<bool, Status> {
        Ok(scope.has_lease(&self.store.view(), id)
            || scope.has_lease(&*self.reads.linearizable_view().await?, id))
    }
}
