//! The gRPC service on the peer URLs. It passes Raft's messages and snapshots to the group, and
//! handles the requests of [`PeerRequests`](super::peer_client::PeerRequests).

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::peer_server::{Peer, PeerServer};
use chainfire_proto::internal::{
    Description, Empty, HashRequest, HashResponse, LeaderRequest, LeaderResponse, PeerBatch,
    SnapshotChunk,
};
use chainfire_proto::v1::Vitals;
use futures_util::FutureExt;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};
use tower::{ServiceExt, service_fn};

use super::foreign_peers::ForeignRoutes;
use super::handles::Server;
use super::snapshot::{IncomingSnapshot, SnapshotReceiver};
use crate::config::Config;
use crate::net::{self, Listener, RequestBody, ServeOptions};
use crate::raft::transport::{Inbound, Transport, stopping_error};

/// A peer's message may exceed this member's largest request by this much.
const MESSAGE_ALLOWANCE: usize = 64 << 20;
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// A peer's stream of messages never ends, so a shutdown does not wait long for it.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

pub fn max_peer_message_bytes(config: &Config) -> usize {
    config.max_request_bytes.saturating_add(MESSAGE_ALLOWANCE)
}

/// Every method but `describe` checks its caller first.
pub struct PeerService {
    config: Arc<Config>,
    server: Arc<Server>,
    inbound: Inbound,
    snapshots: Arc<SnapshotReceiver>,
}

impl PeerService {
    pub fn new(
        config: Arc<Config>,
        server: Arc<Server>,
        transport: Arc<Transport>,
        snapshots: Arc<SnapshotReceiver>,
    ) -> Self {
        let store = server.store.clone();
        let inbound = Inbound::new(transport, move |id| store.view().members.was_removed(id));
        Self { config, server, inbound, snapshots }
    }

    pub async fn serve(
        self,
        listeners: Vec<Listener>,
        foreign: Option<ForeignRoutes>,
        stop: CancellationToken,
    ) {
        let (limit, store) = (max_peer_message_bytes(&self.config), self.server.store.clone());
        let own = PeerServer::new(self).max_decoding_message_size(limit);
        let service = service_fn(move |request: http::Request<RequestBody>| {
            let is_foreign = store.is_mixed() && !request.uri().path().starts_with("/chainfire.");
            match foreign.as_ref().filter(|_| is_foreign) {
                Some(routes) => routes(request).map(Ok).left_future(),
                None => own.clone().oneshot(request).right_future(),
            }
        });
        let options = ServeOptions {
            max_concurrent_streams: u32::MAX,
            ping_interval: Some(PING_INTERVAL),
            ping_timeout: PING_INTERVAL,
            drain_timeout: DRAIN_TIMEOUT,
        };
        let serve = |listener| net::serve(listener, service.clone(), options, stop.clone());
        futures_util::future::join_all(listeners.into_iter().map(serve)).await;
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    type ConverseStream = BoxStream<'static, Result<Empty, Status>>;

    async fn describe(&self, _: Request<Empty>) -> Result<Response<Description>, Status> {
        let (cluster_id, view) = (self.server.cluster_id, self.server.store.view());
        let membership = Some(view.members.membership().clone());
        Ok(Response::new(Description { cluster_id, membership, mixed: view.mixed }))
    }

    async fn converse(
        &self,
        request: Request<Streaming<PeerBatch>>,
    ) -> Result<Response<Self::ConverseStream>, Status> {
        let sender = self.inbound.accept(&request)?;
        let received = self.inbound.receive_messages(sender, request.into_inner());
        Ok(Response::new(stream::once(received).boxed()))
    }

    async fn install(
        &self,
        request: Request<Streaming<SnapshotChunk>>,
    ) -> Result<Response<Empty>, Status> {
        let sender = self.inbound.accept(&request)?;
        let permit = self.snapshots.begin().map_err(Status::aborted)?;
        let (files, cache_bytes) = (self.snapshots.files.clone(), self.snapshots.cache_bytes);
        let began = Instant::now();
        let snapshot = sender
            .receive_snapshot(request.into_inner(), move |chunks| {
                IncomingSnapshot::write(chunks, &files, cache_bytes, permit)
            })
            .await?;
        self.server.metrics.snapshot_store.observe(began.elapsed().as_secs_f64());
        self.server.raft.offer_snapshot(sender.id, snapshot).await.map_err(|_| stopping_error())?;
        Ok(Response::new(Empty {}))
    }

    async fn ask(
        &self,
        request: Request<LeaderRequest>,
    ) -> Result<Response<LeaderResponse>, Status> {
        self.inbound.check(&request)?;
        let kind =
            request.into_inner().kind.ok_or_else(|| Status::unimplemented("unknown request"))?;
        let response = self.server.leader_handler.handle(kind).await;
        response.map(Response::new).map_err(|error| Status::unavailable(format!("{error:?}")))
    }

    async fn hash(&self, request: Request<HashRequest>) -> Result<Response<HashResponse>, Status> {
        self.inbound.check(&request)?;
        let hash = self.server.corruption.own_hash(request.into_inner()).await;
        hash.map(Response::new).ok_or_else(|| Status::out_of_range("there is no comparable hash"))
    }

    async fn report(&self, request: Request<Empty>) -> Result<Response<Vitals>, Status> {
        self.inbound.check(&request)?;
        Ok(Response::new(self.server.status.own()))
    }
}
