//! The service that peers call. Nothing reaches raft before its sender has been checked.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use chainfire_proto::internal::peer_server::{Peer, PeerServer};
use chainfire_proto::internal::{
    Description, Empty, HashRequest, HashResponse, Hello, LeaderRequest, LeaderResponse, PeerBatch,
    SnapshotChunk,
};
use chainfire_proto::v1::Vitals;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use prost::Message;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};
use tracing::warn;

use super::{CLUSTER_MISMATCH, HELLO_KEY, REMOVED, Transport, snapshot};
use crate::net;
use crate::net::{Listener, ServeOptions};
use crate::raft::driver::Event;
use crate::server::Consensus;
use crate::server::metrics::PeerMetrics;
use crate::storage::StateFiles;

/// A peer's message may exceed this member's largest request by this much.
const MESSAGE_ALLOWANCE: usize = 64 << 20;
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// A peer's stream of messages never ends, so a stop does not wait long for it.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Inbound {
    transport: Arc<Transport>,
    consensus: Arc<Consensus>,
    files: StateFiles,
    snapshot_turn: Arc<Semaphore>,
    /// The member that a peer last took this one for, so that the log says it once.
    mistaken_for: AtomicU64,
}

#[tonic::async_trait]
impl Peer for Inbound {
    type ConverseStream = BoxStream<'static, Result<Empty, Status>>;

    async fn describe(&self, _: Request<Empty>) -> Result<Response<Description>, Status> {
        let membership = Some(self.consensus.hub.view().members.membership().clone());
        Ok(Response::new(Description { cluster_id: self.consensus.cluster_id, membership }))
    }

    async fn converse(
        &self,
        request: Request<Streaming<PeerBatch>>,
    ) -> Result<Response<Self::ConverseStream>, Status> {
        let hello = self.check(&request)?;
        let PeerMetrics { received_bytes, receive_failures, .. } = self.metrics_of(&hello)?;
        let (consensus, events) = (self.consensus.clone(), self.transport.events.clone());
        let (from, mut batches) = (hello.from, request.into_inner());
        let listen = async move {
            while let Some(batch) =
                batches.message().await.inspect_err(|_| receive_failures.inc())?
            {
                received_bytes.inc_by(batch.encoded_len() as u64);
                check_not_removed(&consensus, from)?;
                let event = Event::Messages { from, messages: batch.messages };
                events.send(event).await.map_err(|_| stopping())?;
            }
            Ok(Empty {})
        };
        Ok(Response::new(stream::once(listen).boxed()))
    }

    async fn install(
        &self,
        request: Request<Streaming<SnapshotChunk>>,
    ) -> Result<Response<Empty>, Status> {
        let hello = self.check(&request)?;
        let (from, metrics) = (hello.from, self.metrics_of(&hello)?);
        let chunks = request
            .into_inner()
            .inspect_ok(|chunk| metrics.received_bytes.inc_by(chunk.encoded_len() as u64));
        let turn = self.snapshot_turn.clone().try_acquire_owned();
        let turn = turn.map_err(|_| Status::aborted("another snapshot is being installed"))?;
        let (files, cache_bytes) = (self.files.clone(), self.consensus.config.value_cache_bytes);
        let began = Instant::now();
        let receive = snapshot::receive(chunks, files, cache_bytes, turn);
        let snapshot = metrics.snapshots_received.measure(receive).await?;
        self.consensus.metrics.snapshot_store.observe(began.elapsed().as_secs_f64());
        let event = Event::Snapshot { from, snapshot: Box::new(snapshot) };
        self.transport.events.send(event).await.map_err(|_| stopping())?;
        Ok(Response::new(Empty {}))
    }

    async fn ask(
        &self,
        request: Request<LeaderRequest>,
    ) -> Result<Response<LeaderResponse>, Status> {
        self.check(&request)?;
        let question =
            request.into_inner().kind.ok_or_else(|| Status::unimplemented("unknown question"))?;
        let reply = self.consensus.answer(question).await;
        reply.map(Response::new).map_err(|error| Status::unavailable(format!("{error:?}")))
    }

    async fn hash(&self, request: Request<HashRequest>) -> Result<Response<HashResponse>, Status> {
        self.check(&request)?;
        let hash = self.consensus.hash_history(request.into_inner()).await;
        hash.map(Response::new).ok_or_else(|| Status::out_of_range("there is no comparable hash"))
    }

    async fn report(&self, request: Request<Empty>) -> Result<Response<Vitals>, Status> {
        self.check(&request)?;
        Ok(Response::new(self.consensus.vitals()))
    }
}

impl Inbound {
    pub fn new(transport: Arc<Transport>, consensus: Arc<Consensus>, files: StateFiles) -> Self {
        Self {
            transport,
            consensus,
            files,
            snapshot_turn: Arc::new(Semaphore::new(1)),
            mistaken_for: AtomicU64::new(0),
        }
    }

    pub async fn serve(self, listeners: Vec<Listener>, stop: CancellationToken) {
        let limit = self.consensus.config.max_request_bytes.saturating_add(MESSAGE_ALLOWANCE);
        let service = PeerServer::new(self).max_decoding_message_size(limit);
        let options = ServeOptions {
            max_concurrent_streams: u32::MAX,
            ping_interval: Some(PING_INTERVAL),
            ping_timeout: PING_INTERVAL,
            drain_timeout: DRAIN_TIMEOUT,
        };
        let serve = |listener| net::serve(listener, service.clone(), options, stop.clone());
        futures_util::future::join_all(listeners.into_iter().map(serve)).await;
    }

    fn metrics_of(&self, hello: &Hello) -> Result<PeerMetrics, Status> {
        let link = self
            .transport
            .meet(hello)
            .ok_or_else(|| Status::resource_exhausted("too many unknown peers"))?;
        Ok(link.metrics.clone())
    }

    fn check<T>(&self, request: &Request<T>) -> Result<Hello, Status> {
        let Consensus { member_id, cluster_id, .. } = *self.consensus;
        let hello = request.metadata().get_bin(HELLO_KEY).and_then(|value| value.to_bytes().ok());
        let hello = hello.and_then(|bytes| Hello::decode(bytes).ok()).unwrap_or_default();
        let fault = if hello.protocol == 0 || hello.from == 0 || hello.from == member_id {
            "the caller does not identify itself as another member".to_owned()
        } else if hello.cluster_id != cluster_id {
            format!(
                "{CLUSTER_MISMATCH}: this is cluster {cluster_id:x}, not {:x}",
                hello.cluster_id
            )
        } else if hello.to != member_id {
            if self.mistaken_for.swap(hello.to, Relaxed) != hello.to {
                // From these words, start scripts learn that the member has been replaced.
                warn!(
                    local_member_id = format_args!("{member_id:x}"),
                    remote_peer_id = format_args!("{:x}", hello.from),
                    addressed_to = format_args!("{:x}", hello.to),
                    "ignored streaming request; ID mismatch"
                );
            }
            format!("member ID mismatch: this is member {member_id:x}, not {:x}", hello.to)
        } else {
            return check_not_removed(&self.consensus, hello.from).map(|()| hello);
        };
        Err(Status::failed_precondition(fault))
    }
}

fn check_not_removed(consensus: &Consensus, id: u64) -> Result<(), Status> {
    match consensus.hub.view().members.was_removed(id) {
        true => Err(Status::permission_denied(REMOVED)),
        false => Ok(()),
    }
}

fn stopping() -> Status {
    Status::unavailable("the member is stopping")
}
