//! Streaming a snapshot, chunk by chunk, to a follower that needs entries that the log no longer has.

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::SnapshotChunk;
use chainfire_proto::internal::peer_client::PeerClient;
use futures_util::future::OptionFuture;
use futures_util::{Stream, StreamExt};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tracing::{info, warn};

use super::endpoint::Endpoint;
use super::link::Foreign;
use crate::ids::{MemberId, Term};
use crate::raft::inputs::Event;
use crate::raft::state_machine::SnapshotSource;
use crate::{net, storage};

/// The number of chunks that may wait between the disk's thread and the network's.
const QUEUED_CHUNKS: usize = 4;
/// A transfer that passes no chunk for this long is abandoned.
pub const STALL_LIMIT: Duration = Duration::from_secs(60);

/// Sends a snapshot, and reports the outcome to the driver. `urls` is `None` if `to` is not a member.
pub async fn send(
    endpoint: Arc<Endpoint>,
    foreign: Foreign,
    to: MemberId,
    urls: Option<Vec<String>>,
    term: Term,
    source: Arc<dyn SnapshotSource>,
) {
    let (index, metrics) = (source.position().index, endpoint.metrics_of(to));
    let transfer = async {
        match OptionFuture::from(foreign.as_ref().map(|it| it.send_snapshot(to, term))).await {
            Some(Some(outcome)) => outcome,
            _ => stream(&endpoint, to, urls, term, source).await,
        }
    };
    let outcome = metrics.snapshots_sent.measure(transfer).await;
    match &outcome {
        Ok(()) => info!(peer = %to, index, "sent database snapshot"),
        Err(status) => {
            let error = net::explain(status);
            warn!(peer = %to, index, error, "failed to send database snapshot");
            // raft-rs begins another transfer as soon as it learns of the failure.
            tokio::time::sleep(endpoint.config.election_timeout).await;
        }
    }
    let _ = endpoint.events.send(Event::SnapshotSent { to, arrived: outcome.is_ok() }).await;
}

async fn stream(
    endpoint: &Endpoint,
    to: MemberId,
    urls: Option<Vec<String>>,
    term: Term,
    source: Arc<dyn SnapshotSource>,
) -> Result<(), Status> {
    let urls = urls.ok_or_else(|| Status::not_found("it is not a member"))?;
    let mut client = PeerClient::new(endpoint.dialer.connect(&urls).await?);
    let (chunks, from_disk) = mpsc::channel(QUEUED_CHUNKS);
    let halt = endpoint.halt.clone();
    tokio::task::spawn_blocking(move || {
        // An error here means that this member cannot read its own state, so it must stop.
        let read = source.read(term, &mut |chunk| chunks.blocking_send(chunk).is_ok());
        read.unwrap_or_else(|error| halt.fail(error));
    });
    let sent_bytes = endpoint.metrics_of(to).sent_bytes;
    let count = move |chunk: &SnapshotChunk| sent_bytes.inc_by(chunk.encoded_len() as u64);
    let (to_peer, outgoing) = mpsc::channel(1);
    let install =
        client.install(endpoint.request(to, ReceiverStream::new(outgoing).inspect(count)));
    tokio::try_join!(forward(ReceiverStream::new(from_disk).map(Ok), to_peer), install).map(drop)
}

/// Passes the chunks of `stream` to `write`, on a thread that may block.
pub async fn receive<T: Send + 'static>(
    stream: impl Stream<Item = Result<SnapshotChunk, Status>> + Unpin,
    write: impl FnOnce(&mut dyn Iterator<Item = SnapshotChunk>) -> storage::Result<T> + Send + 'static,
) -> Result<T, Status> {
    let (chunks, mut queue) = mpsc::channel(QUEUED_CHUNKS);
    let written = tokio::task::spawn_blocking(move || {
        write(&mut std::iter::from_fn(|| queue.blocking_recv()))
    });
    forward(stream, chunks).await?;
    written.await.map_err(|error| Status::from_error(error.into()))?.map_err(|error| {
        warn!(%error, "failed to receive database snapshot");
        Status::aborted(error.to_string())
    })
}

/// Passes chunks on until either side ends, or until one of them hangs. The source is then
/// dropped, which frees the thread that reads it, and the state that it reads.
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
