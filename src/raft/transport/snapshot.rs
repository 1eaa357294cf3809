//! Streaming the whole state to a member that is behind the log, a slice at a time.

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::SnapshotChunk;
use chainfire_proto::internal::peer_client::PeerClient;
use futures_util::{Stream, StreamExt};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tracing::{info, warn};

use super::Transport;
use crate::net;
use crate::raft::driver::Event;
use crate::server::snapshot::Snapshot;
use crate::storage::StateFiles;
use crate::store::FlushedState;

/// Chunks in flight between the disk's thread and the network's.
const PIPELINE: usize = 4;
/// A transfer that passes no chunk for this long is given up.
const STALL_LIMIT: Duration = Duration::from_secs(60);

impl Transport {
    pub(super) async fn deliver_snapshot(
        self: Arc<Self>,
        to: u64,
        term: u64,
        flushed: Arc<FlushedState>,
    ) {
        let (peer, index) = (format!("{to:x}"), flushed.applied.index);
        let metrics = self.metrics.peers.between(self.identity.member_id, to);
        let outcome = metrics.snapshots_sent.measure(self.stream_snapshot(to, term, flushed)).await;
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
        flushed: Arc<FlushedState>,
    ) -> Result<(), Status> {
        let link = self.link(to).ok_or_else(|| Status::not_found("it is not a member"))?;
        let mut client = PeerClient::new(self.dialer.connect(&link.urls).await?);
        let (chunks, stream) = mpsc::channel(PIPELINE);
        let halt = self.halt.clone();
        tokio::task::spawn_blocking(move || {
            // This is the live backend failing to be read, not the snapshot failing to be sent.
            Snapshot::read(&flushed.reader, term, |chunk| chunks.blocking_send(chunk).is_ok())
                .unwrap_or_else(|error| halt.fail(error));
        });
        let count =
            move |chunk: &SnapshotChunk| link.metrics.sent_bytes.inc_by(chunk.encoded_len() as u64);
        let (to_peer, outgoing) = mpsc::channel(1);
        let install =
            client.install(self.request(to, ReceiverStream::new(outgoing).inspect(count)));
        tokio::try_join!(forward(ReceiverStream::new(stream).map(Ok), to_peer), install).map(drop)
    }
}

/// Passes chunks on until either side ends, or until one of them hangs. The source is then
/// dropped, which frees the thread and the checkpoint behind it.
async fn forward(
    mut source: impl Stream<Item = Result<SnapshotChunk, Status>> + Unpin,
    sink: mpsc::Sender<SnapshotChunk>,
) -> Result<(), Status> {
    let stalled = |side| {
        Status::deadline_exceeded(format!("the {side} of the snapshot hung for {STALL_LIMIT:?}"))
    };
    while let Some(chunk) =
        timeout(STALL_LIMIT, source.next()).await.map_err(|_| stalled("sender"))?
        && timeout(STALL_LIMIT, sink.send(chunk?)).await.map_err(|_| stalled("receiver"))?.is_ok()
    {
    }
    Ok(())
}

pub async fn receive(
    stream: impl Stream<Item = Result<SnapshotChunk, Status>> + Unpin,
    files: StateFiles,
    cache_bytes: u64,
    turn: OwnedSemaphorePermit,
) -> Result<Snapshot, Status> {
    let (chunks, mut queue) = mpsc::channel(PIPELINE);
    let stored = tokio::task::spawn_blocking(move || {
        Snapshot::store(std::iter::from_fn(|| queue.blocking_recv()), &files, cache_bytes, turn)
    });
    forward(stream, chunks).await?;
    stored.await.map_err(|error| Status::from_error(error.into()))?.map_err(|error| {
        warn!(%error, "failed to receive database snapshot");
        Status::aborted(error.to_string())
    })
}

#[cfg(test)]
mod tests {
    use futures_util::stream;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_transfer_ends_when_either_side_hangs_but_not_when_it_is_slow() {
        let chunks = || stream::repeat(Ok(SnapshotChunk::default()));
        let (sink, _unread) = mpsc::channel(1);
        let failure = forward(chunks(), sink.clone()).await.unwrap_err();
        assert_eq!(failure.message(), "the receiver of the snapshot hung for 60s");
        let failure = forward(stream::pending(), sink).await.unwrap_err();
        assert_eq!(failure.message(), "the sender of the snapshot hung for 60s");

        let (sink, queue) = mpsc::channel(1);
        let slowly = ReceiverStream::new(queue).then(|_| tokio::time::sleep(STALL_LIMIT / 2));
        let (outcome, received) = tokio::join!(forward(chunks().take(10), sink), slowly.count());
        assert!(outcome.is_ok() && received == 10);
    }
}
