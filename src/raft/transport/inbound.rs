//! The receiving side of the transport: checking who is calling, and taking their messages.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use chainfire_proto::internal::{Empty, Hello, Identity, PeerBatch, SnapshotChunk};
use futures_util::TryStreamExt;
use prost::Message;
use tonic::{Request, Status, Streaming};
use tracing::warn;

use super::endpoint::{CLUSTER_MISMATCH, HELLO_KEY, REMOVED};
use super::outbound::Transport;
use super::snapshot;
use crate::ids::MemberId;
use crate::raft::inputs::Event;
use crate::raft::metrics::PeerMetrics;
use crate::storage;

type WasRemoved = Arc<dyn Fn(MemberId) -> bool + Send + Sync>;

/// The part of the peer service that belongs to Raft.
pub struct Inbound {
    transport: Arc<Transport>,
    was_removed: WasRemoved,
    /// The id that the last misaddressed request was for, so that the log reports each id once.
    last_wrong_id: AtomicU64,
}

/// A peer that has opened a stream, and has passed the checks.
pub struct AcceptedPeer {
    pub id: MemberId,
    metrics: PeerMetrics,
}

impl Inbound {
    /// `was_removed` tells whether the state machine has applied the removal of a member.
    pub fn new(
        transport: Arc<Transport>,
        was_removed: impl Fn(MemberId) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { transport, was_removed: Arc::new(was_removed), last_wrong_id: AtomicU64::new(0) }
    }

    /// Checks that a request is for this member, and from another current member of its cluster.
    pub fn check<T>(&self, request: &Request<T>) -> Result<Hello, Status> {
        let Identity { member_id, cluster_id } = self.transport.endpoint.identity;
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
            if self.last_wrong_id.swap(hello.to, Relaxed) != hello.to {
                // Third-party start-up scripts written for etcd take this message to mean that the
                // member has been replaced.
                warn!(
                    local_member_id = %MemberId(member_id),
                    remote_peer_id = %MemberId(hello.from),
                    addressed_to = %MemberId(hello.to),
                    "ignored streaming request; ID mismatch"
                );
            }
            format!("member ID mismatch: this is member {member_id:x}, not {:x}", hello.to)
        } else {
            return check_not_removed(&self.was_removed, MemberId(hello.from)).map(|()| hello);
        };
        Err(Status::failed_precondition(fault))
    }

    /// Checks the request that opens a stream, and makes sure of a link on which to respond.
    pub fn accept<T>(&self, request: &Request<T>) -> Result<AcceptedPeer, Status> {
        let hello = self.check(request)?;
        let link = self.transport.link_to_caller(&hello);
        let link = link.ok_or_else(|| Status::resource_exhausted("too many unknown peers"))?;
        Ok(AcceptedPeer { id: MemberId(hello.from), metrics: link.metrics.clone() })
    }

    /// Passes a peer's messages to the driver, until the stream ends or the peer is removed.
    pub fn receive_messages(
        &self,
        AcceptedPeer { id: from, metrics }: AcceptedPeer,
        mut batches: Streaming<PeerBatch>,
    ) -> impl Future<Output = Result<Empty, Status>> + use<> {
        let (was_removed, events) =
            (self.was_removed.clone(), self.transport.endpoint.events.clone());
        async move {
            while let Some(batch) =
                batches.message().await.inspect_err(|_| metrics.receive_failures.inc())?
            {
                metrics.received_bytes.inc_by(batch.encoded_len() as u64);
                check_not_removed(&was_removed, from)?;
                let event = Event::Messages { from, messages: batch.messages };
                events.send(event).await.map_err(|_| stopping_error())?;
            }
            Ok(Empty {})
        }
    }
}

impl AcceptedPeer {
    /// Passes the chunks of a snapshot to `write`, on a thread that may block.
    pub async fn receive_snapshot<T: Send + 'static>(
        &self,
        chunks: Streaming<SnapshotChunk>,
        write: impl FnOnce(&mut dyn Iterator<Item = SnapshotChunk>) -> storage::Result<T>
        + Send
        + 'static,
    ) -> Result<T, Status> {
        let chunks = chunks
            .inspect_ok(|chunk| self.metrics.received_bytes.inc_by(chunk.encoded_len() as u64));
        self.metrics.snapshots_received.measure(snapshot::receive(chunks, write)).await
    }
}

fn check_not_removed(was_removed: &WasRemoved, id: MemberId) -> Result<(), Status> {
    if was_removed(id) { Err(Status::permission_denied(REMOVED)) } else { Ok(()) }
}

/// Returns the error for a request that arrives while this member is stopping.
pub fn stopping_error() -> Status {
    Status::unavailable("the member is stopping")
}
