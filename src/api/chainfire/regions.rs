//! The Regions service.

use bytes::Bytes;
use chainfire_proto::internal::RoutesJournal;
use chainfire_proto::internal::regions_call::Kind;
use chainfire_proto::v1::{self as pb, Done, RouteEvent, RoutesResponse, StoreResponse};
use prost::Message;
use tonic::{Request, Status};

use super::Headed;
use super::journal::{Digest, malformed};
use crate::api::grpc::encode::Response;
use crate::api::{Api, Reply};
use crate::server::ReadConsistency;
use crate::services::regions::{JOURNAL, allow, get_region, get_store, list_regions, list_stores};
use crate::store::{Access, Refusal, Right};

impl Api {
    pub async fn register_store(
        &self,
        request: Request<pb::RegisterStoreRequest>,
    ) -> Reply<StoreResponse> {
        self.change(request, |caller, request| async {
            let (_, store): (_, pb::Store) =
                self.services.place(caller, Kind::RegisterStore(request)).await?;
            self.services.hear_from(&store, self.config.min_lease_ttl()).await?;
            let view = self.server.reads.linearizable_view().await?;
            let (revision, request) = (view.revision, pb::StoreRequest { id: store.id });
            Ok((revision, self.read_keys(view, move |keys| get_store(keys, &request)).await?))
        })
        .await
    }

    pub async fn store_heartbeat(&self, request: Request<pb::StoreRequest>) -> Reply<Done> {
        let (credentials, request) = self.open(request);
        let view = self
            .view_for(&credentials, ReadConsistency::Linearizable, |may| allow(may, Right::Write))
            .await?;
        let found = self.read_keys(view, move |keys| get_store(keys, &request)).await?;
        let store = found.state.and_then(|state| state.store).unwrap_or_default();
        self.services.hear_from(&store, self.config.min_lease_ttl()).await?;
        Ok(Response::new(Done { header: self.current_header() }))
    }

    pub async fn get_store(&self, request: Request<pb::StoreRequest>) -> Reply<StoreResponse> {
        self.look(request, may_read, get_store).await
    }

    pub async fn list_stores(
        &self,
        request: Request<pb::ListStoresRequest>,
    ) -> Reply<pb::ListStoresResponse> {
        self.look(request, may_read, list_stores).await
    }

    pub async fn region_heartbeat(
        &self,
        request: Request<pb::RegionHeartbeatRequest>,
    ) -> Reply<pb::RegionHeartbeatResponse> {
        self.place(request.map(Kind::Heartbeat)).await
    }

    pub async fn get_region(
        &self,
        request: Request<pb::GetRegionRequest>,
    ) -> Reply<pb::GetRegionResponse> {
        self.look(request, may_read, get_region).await
    }

    pub async fn list_regions(
        &self,
        request: Request<pb::ListRegionsRequest>,
    ) -> Reply<RoutesResponse> {
        self.look(request, may_read, list_regions).await
    }

    pub async fn split(&self, request: Request<pb::SplitRequest>) -> Reply<RoutesResponse> {
        self.place(request.map(Kind::Split)).await
    }

    pub async fn merge(&self, request: Request<pb::MergeRequest>) -> Reply<RoutesResponse> {
        self.place(request.map(Kind::Merge)).await
    }

    pub async fn remove_region(&self, request: Request<pb::RemoveRegionRequest>) -> Reply<Done> {
        self.place(request.map(Kind::Remove)).await
    }

    pub async fn watch_routes(
        &self,
        request: Request<pb::WatchRoutesRequest>,
    ) -> Reply<pb::WatchRoutesResponse> {
        let view = self
            .view_for(&self.credentials(&request), ReadConsistency::Linearizable, may_read)
            .await?;
        self.follow(&request, &view, (JOURNAL.into(), request.get_ref().cursor), AllRoutes, None)
    }
}

impl Api {
    async fn place<T: Headed>(&self, request: Request<Kind>) -> Reply<T> {
        self.change(request, |caller, kind| self.services.place(caller, kind)).await
    }
}

fn may_read(may: Access) -> Result<(), Refusal> {
    allow(may, Right::Read)
}

struct AllRoutes;

impl Digest for AllRoutes {
    type Event = RouteEvent;
    type Response = pb::WatchRoutesResponse;

    fn digest(&self, entry: Bytes) -> (Vec<RouteEvent>, Option<Status>) {
        RoutesJournal::decode(entry).map_or_else(|_| (vec![], malformed()), |it| (it.events, None))
    }

    fn respond(events: Vec<RouteEvent>, cursor: i64) -> Self::Response {
        pb::WatchRoutesResponse { header: None, events, cursor }
    }
}
