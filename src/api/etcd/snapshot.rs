//! Streaming a snapshot to a client, as fast as it reads.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::SnapshotResponse;
use futures_util::{Stream, StreamExt, stream};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tracing::info;

use crate::api::Api;
use crate::etcd::{Export, ExportError};
use crate::store::View;
use crate::{server, version};

/// Each holds a thread and pins the backend's pages. More wait their turn.
pub const CONCURRENT_SNAPSHOTS: usize = 4;
const CHUNK_BYTES: usize = 32 << 10;
const CHUNKS_AHEAD: usize = 32;
/// A client that reads nothing for this long loses its turn.
const STALL_LIMIT: Duration = Duration::from_secs(60);

impl Api {
    pub(in crate::api) async fn snapshot_chunks(
        &self,
    ) -> impl Stream<Item = Result<SnapshotResponse, Status>> + use<> {
        let turn = self.snapshot_turns.clone().acquire_owned().await;
        let (api, view) = (self.clone(), self.server.store.view());
        let (chunks, queue) = mpsc::channel(CHUNKS_AHEAD);
        let sender = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            let _timer = api.metrics.snapshot_export.start_timer();
            match send(view, &chunks) {
                Ok(bytes) => info!(bytes, "successfully sent database snapshot to client"),
                Err(ExportError::Source(error)) => return Some(api.failed_read(error)),
                Err(error) => {
                    info!(%error, "a client stopped reading a snapshot");
                    return Some(Status::aborted("chainfire: the snapshot was not read in time"));
                }
            }
            None
        });
        // A stream that just ended would pass a part of a snapshot off as the whole.
        let failure =
            async { sender.await.unwrap_or_else(|_| Some(server::Error::Stopped.into())) };
        ReceiverStream::new(queue)
            .map(Ok)
            .chain(stream::once(failure).filter_map(async |failure| failure.map(Err)))
    }
}

fn send(view: Arc<View>, chunks: &mpsc::Sender<SnapshotResponse>) -> Result<u64, ExportError> {
    let export = Export::of(view)?;
    let mut out = Chunks { chunks, remaining: export.bytes() };
    let trailer = export.write(BufWriter::with_capacity(CHUNK_BYTES, &mut out))?;
    out.write_all(trailer.as_ref())?;
    Ok(export.bytes())
}

struct Chunks<'a> {
    chunks: &'a mpsc::Sender<SnapshotResponse>,
    /// As in etcd, not counting the trailer.
    remaining: u64,
}

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = bytes.len().min(CHUNK_BYTES);
        self.remaining = self.remaining.saturating_sub(length as u64);
        let (blob, version) =
            (Bytes::copy_from_slice(&bytes[..length]), version::ETCD_MINOR.into());
        let chunk =
            SnapshotResponse { header: None, remaining_bytes: self.remaining, blob, version };
        let sending = self.chunks.send_timeout(chunk, STALL_LIMIT);
        Handle::current()
            .block_on(sending)
            .map(|()| length)
            .map_err(|error| io::Error::other(error.to_string()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
