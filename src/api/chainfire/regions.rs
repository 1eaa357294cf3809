//! The Regions service: a sharded store's nodes, and the table that routes its keys to them.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::internal::RoutesJournal;
use chainfire_proto::internal::regions_request::Kind;
use chainfire_proto::v1::{self as pb, Done, RouteEvent, RoutesResponse, StoreResponse};
use prost::Message;
use tonic::Status;

use super::header::WithHeader;
use super::journal::{JournalFilter, Journals, malformed};
use super::records::Records;
use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, RpcResult};
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::server::Reads;
use crate::services::Services;
use crate::services::regions::{JOURNAL, allow, get_region, get_store, list_regions, list_stores};
use crate::store::{Access, Refusal, Right};

pub struct RegionsService {
    reads: Arc<Reads>,
    services: Arc<Services>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
    records: Records,
    journals: Journals,
    min_lease_ttl: i64,
}

impl RegionsService {
    pub fn new(components: &Components) -> Self {
        Self {
            reads: components.server.reads.clone(),
            services: components.services.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
            records: Records::new(components),
            journals: Journals::new(components),
            min_lease_ttl: components.config.min_lease_ttl(),
        }
    }

    pub async fn register_store(
        &self,
        context: RequestContext,
        request: pb::RegisterStoreRequest,
    ) -> RpcResult<StoreResponse> {
        let register = |caller| async {
            let (_, store): (_, pb::Store) =
                self.services.regions.change(caller, Kind::RegisterStore(request)).await?;
            self.services.regions.store_heartbeat(&store, self.min_lease_ttl).await?;
            let view = self.reads.linearizable_view().await?;
            let (revision, request) = (view.revision, pb::StoreRequest { id: store.id });
            let response =
                self.reader.read_records(view, move |keys| get_store(keys, &request)).await?;
            Ok((revision, response))
        };
        self.records.write(context, register).await
    }

    pub async fn store_heartbeat(
        &self,
        context: RequestContext,
        request: pb::StoreRequest,
    ) -> RpcResult<Done> {
        let view = self
            .authorizer
            .linearizable_view(&context, |access| allow(access, Right::Write))
            .await?;
        let found = self.reader.read_records(view, move |keys| get_store(keys, &request)).await?;
        let store = found.state.and_then(|state| state.store).unwrap_or_default();
        self.services.regions.store_heartbeat(&store, self.min_lease_ttl).await?;
        Ok(Response::new(Done { header: self.member.current_header() }))
    }

    pub async fn get_store(
        &self,
        context: RequestContext,
        request: pb::StoreRequest,
    ) -> RpcResult<StoreResponse> {
        self.records.read(context, request, check_read, get_store).await
    }

    pub async fn list_stores(
        &self,
        context: RequestContext,
        request: pb::ListStoresRequest,
    ) -> RpcResult<pb::ListStoresResponse> {
        self.records.read(context, request, check_read, list_stores).await
    }

    pub async fn region_heartbeat(
        &self,
        context: RequestContext,
        request: pb::RegionHeartbeatRequest,
    ) -> RpcResult<pb::RegionHeartbeatResponse> {
        self.place(context, Kind::Heartbeat(request)).await
    }

    pub async fn get_region(
        &self,
        context: RequestContext,
        request: pb::GetRegionRequest,
    ) -> RpcResult<pb::GetRegionResponse> {
        self.records.read(context, request, check_read, get_region).await
    }

    pub async fn list_regions(
        &self,
        context: RequestContext,
        request: pb::ListRegionsRequest,
    ) -> RpcResult<RoutesResponse> {
        self.records.read(context, request, check_read, list_regions).await
    }

    pub async fn split(
        &self,
        context: RequestContext,
        request: pb::SplitRequest,
    ) -> RpcResult<RoutesResponse> {
        self.place(context, Kind::Split(request)).await
    }

    pub async fn merge(
        &self,
        context: RequestContext,
        request: pb::MergeRequest,
    ) -> RpcResult<RoutesResponse> {
        self.place(context, Kind::Merge(request)).await
    }

    pub async fn remove_region(
        &self,
        context: RequestContext,
        request: pb::RemoveRegionRequest,
    ) -> RpcResult<Done> {
        self.place(context, Kind::Remove(request)).await
    }

    pub async fn watch_routes(
        &self,
        context: RequestContext,
        request: pb::WatchRoutesRequest,
    ) -> RpcResult<pb::WatchRoutesResponse> {
        let view = self.authorizer.linearizable_view(&context, check_read).await?;
        self.journals.follow(context, &view, JOURNAL.into(), request.cursor, AllRoutes, None)
    }

    /// Has the leader make a change to the stores or the routing table.
    async fn place<T: WithHeader>(&self, context: RequestContext, kind: Kind) -> RpcResult<T> {
        self.records.write(context, |caller| self.services.regions.change(caller, kind)).await
    }
}

fn check_read(access: Access) -> Result<(), Refusal> {
    allow(access, Right::Read)
}

/// Selects every event of the routing table.
struct AllRoutes;

impl JournalFilter for AllRoutes {
    type Event = RouteEvent;
    type Response = pb::WatchRoutesResponse;

    fn select(&self, entry: Bytes) -> (Vec<RouteEvent>, Option<Status>) {
        RoutesJournal::decode(entry)
            .map_or_else(|_| (vec![], malformed()), |journal| (journal.events, None))
    }

    fn response(events: Vec<RouteEvent>, cursor: i64) -> Self::Response {
        pb::WatchRoutesResponse { header: None, events, cursor }
    }
}
