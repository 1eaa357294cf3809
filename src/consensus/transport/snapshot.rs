//! Streaming the whole state to a member that is behind the log, a slice at a time.

use std::sync::Arc;

use chainfire_proto::internal::SnapshotChunk;
use chainfire_proto::internal::peer_client::PeerClient;
use futures_util::{Stream, StreamExt};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tracing::{info, warn};

use super::Transport;
use crate::consensus::driver::Event;
use crate::consensus::snapshot::Snapshot;
use crate::net;
use crate::state::Checkpoint;
use crate::storage::StateFiles;

/// Chunks in flight between the disk's thread and the network's.
const PIPELINE: usize = 4;

impl Transport {
    pub(super) async fn deliver_snapshot(
        self: Arc<Self>,
        to: u64,
        term: u64,
        checkpoint: Arc<Checkpoint>,
    ) {
        let (peer, index) = (format!("{to:x}"), checkpoint.applied.index);
        let metrics = self.metrics.peers.between(self.identity.member_id, to);
        let outcome =
            metrics.snapshots_sent.measure(self.stream_snapshot(to, term, checkpoint)).await;
        match &outcome {
            Ok(()) => info!(peer, index, "sent database snapshot"),
            Err(status) => {
                warn!(
                    peer,
                    index,
                    error = net::explain(status),
                    "failed to send database snapshot"
                );
                tokio::time::sleep(self.config.election_timeout).await;
            }
        }
        let _ = self.events.send(Event::SnapshotSent { to, arrived: outcome.is_ok() }).await;
    }

    async fn stream_snapshot(
        &self,
        to: u64,
        term: u64,
        checkpoint: Arc<Checkpoint>,
    ) -> Result<(), Status> {
        let link = self.link(to).ok_or_else(|| Status::not_found("it is not a member"))?;
        let mut client = PeerClient::new(self.dialer.connect(&link.urls).await?);
        let (chunks, stream) = mpsc::channel(PIPELINE);
        let halt = self.halt.clone();
        tokio::task::spawn_blocking(move || {
            // This is the live backend failing to be read, not the snapshot failing to be sent.
            Snapshot::read(&checkpoint.reader, term, |chunk| chunks.blocking_send(chunk).is_ok())
                .unwrap_or_else(|error| halt.fail(error));
        });
        let count =
            move |chunk: &SnapshotChunk| link.metrics.sent_bytes.inc_by(chunk.encoded_len() as u64);
        client.install(self.request(to, ReceiverStream::new(stream).inspect(count))).await.map(drop)
    }
}

pub async fn receive(
    mut stream: impl Stream<Item = Result<SnapshotChunk, Status>> + Unpin,
    files: StateFiles,
    cache_bytes: u64,
    turn: OwnedSemaphorePermit,
) -> Result<Snapshot, Status> {
    let (chunks, mut queue) = mpsc::channel(PIPELINE);
    let stored = tokio::task::spawn_blocking(move || {
        Snapshot::store(std::iter::from_fn(|| queue.blocking_recv()), &files, cache_bytes, turn)
    });
    while let Some(chunk) = stream.next().await.transpose()?
        && chunks.send(chunk).await.is_ok()
    {}
    drop(chunks);
    stored.await.map_err(|error| Status::from_error(error.into()))?.map_err(|error| {
        warn!(%error, "failed to receive database snapshot");
        Status::aborted(error.to_string())
    })
}
