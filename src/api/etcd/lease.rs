//! The Lease service.

use chainfire_proto::etcdserverpb::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse,
    LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse, LeaseStatus,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse,
};
use chainfire_proto::internal::GrantLease;
use chainfire_proto::internal::command::Kind;
use futures_util::{TryStreamExt, stream};
use rand::Rng;
use tonic::{Request, Status};

use crate::api::auth::Credentials;
use crate::api::grpc::decode::RequestStream;
use crate::api::grpc::encode::{Frame, Response};
use crate::api::grpc::responder::Recipient;
use crate::api::{Api, Reply};
use crate::server::ReadConsistency;
use crate::store::Right;

/// How many of one stream's renewals may share a confirmation of the leader.
const CONCURRENT_RENEWALS: usize = 128;

impl Api {
    pub async fn lease_grant(
        &self,
        request: Request<LeaseGrantRequest>,
    ) -> Reply<LeaseGrantResponse> {
        let (credentials, LeaseGrantRequest { id, ttl }) = self.open(request);
        self.grant_lease(&self.enter(credentials).await?, id, ttl).await.map(Response::new)
    }

    pub async fn lease_revoke(
        &self,
        request: Request<LeaseRevokeRequest>,
    ) -> Reply<LeaseRevokeResponse> {
        let (credentials, request) = self.open(request);
        let credentials = self.enter(credentials).await?;
        let applied = self.write(&credentials, Kind::RevokeLease(request.id)).await?;
        Ok(Response::new(LeaseRevokeResponse { header: self.header(applied.revision) }))
    }

    pub async fn lease_keep_alive(
        &self,
        request: Request<RequestStream<LeaseKeepAliveRequest>>,
    ) -> Reply<LeaseKeepAliveResponse> {
        let credentials = self.credentials(&request);
        let (metadata, _, requests) = request.into_parts();
        let requests = stream::try_unfold((self.clone(), requests), |(api, mut requests)| async {
            let request = api.next_request("lease-keepalive", &mut requests).await?;
            Ok(request.map(|request| (request, (api, requests))))
        });
        let api = self.clone();
        let renewals =
            requests.map_ok(move |request| api.clone().keep_alive(credentials.clone(), request.id));
        Ok(self
            .stream(&metadata, renewals.try_buffered(CONCURRENT_RENEWALS).map_ok(Frame::Message)))
    }

    pub async fn lease_time_to_live(
        &self,
        request: Request<LeaseTimeToLiveRequest>,
    ) -> Reply<LeaseTimeToLiveResponse> {
        let recipient = Recipient::of(&request);
        let (credentials, LeaseTimeToLiveRequest { id, keys }) = self.open(request);
        let credentials = self.enter(credentials).await?;
        let mut is_known = false;
        self.require(&credentials, |may| {
            is_known = may.knows_of_lease(id);
            may.call()
        })
        .await?;
        let mut response = LeaseTimeToLiveResponse { id, ttl: -1, ..Default::default() };
        if is_known
            && self.can_see_lease(&credentials.scope, id).await?
            && let Some(lease) = self.server.lessor.time_to_live(id).await?
        {
            (response.ttl, response.granted_ttl) = (lease.remaining_seconds, lease.granted_seconds);
            if keys {
                let view = self
                    .view_for(&credentials, ReadConsistency::Linearizable, |may| {
                        may.lease(Right::Read, id)
                    })
                    .await?;
                response.keys = view.leases.keys(id);
                credentials.scope.strip(&mut response.keys);
            }
        }
        response.header = self.current_header();
        self.within_budget(&recipient, response).await
    }

    pub async fn lease_leases(
        &self,
        request: Request<LeaseLeasesRequest>,
    ) -> Reply<LeaseLeasesResponse> {
        let recipient = Recipient::of(&request);
        let credentials = self.enter(self.credentials(&request)).await?;
        let (mut ids, view) = (self.server.lessor.list(), self.server.store.view());
        self.require(&credentials, |may| {
            may.call()?;
            ids.retain(|&id| credentials.scope.has_lease(&view, id) && may.knows_of_lease(id));
            ids.iter().try_for_each(|&id| may.lease(Right::Read, id))
        })
        .await?;
        let leases = ids.into_iter().map(|id| LeaseStatus { id }).collect();
        self.within_budget(
            &recipient,
            LeaseLeasesResponse { header: self.current_header(), leases },
        )
        .await
    }
}

impl Api {
    /// Picks an id if `id` is 0.
    pub(in crate::api) async fn grant_lease(
        &self,
        credentials: &Credentials,
        id: i64,
        ttl: i64,
    ) -> Result<LeaseGrantResponse, Status> {
        let id = if id == 0 { rand::thread_rng().gen_range(1..=i64::MAX) } else { id };
        let ttl = ttl.max(self.config.min_lease_ttl());
        let grant = GrantLease { id, ttl_seconds: ttl, owner: String::new() };
        let header = self.header(self.write(credentials, Kind::GrantLease(grant)).await?.revision);
        Ok(LeaseGrantResponse { header, id, ttl, error: String::new() })
    }

    async fn keep_alive(
        self,
        credentials: Credentials,
        id: i64,
    ) -> Result<LeaseKeepAliveResponse, Status> {
        let credentials = self.enter(credentials).await?;
        if !self.can_see_lease(&credentials.scope, id).await? {
            return Ok(LeaseKeepAliveResponse { header: self.current_header(), id, ttl: 0 });
        }
        self.require(&credentials, |may| may.lease(Right::Write, id)).await?;
        // Taken first, so that the lease is known to have been alive at that revision.
        let header = self.current_header();
        let ttl = self.server.lessor.renew(id).await?.unwrap_or(0);
        Ok(LeaseKeepAliveResponse { header, id, ttl })
    }
}
