//! Streams a snapshot in etcd's format to a client, as fast as the client reads it.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::SnapshotResponse;
use futures_util::{Stream, StreamExt, stream};
use prometheus::Histogram;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tracing::info;

use crate::api::components::Components;
use crate::api::reader::Reader;
use crate::etcd::{Export, ExportError};
use crate::metrics::Buckets;
use crate::store::{Store, View};
use crate::{server, version};

/// How many snapshots may be sent at once. Each holds a thread, and keeps the backend from reusing
/// pages.
const CONCURRENT_SNAPSHOTS: usize = 4;
const CHUNK_BYTES: usize = 32 << 10;
/// How many chunks may be waiting for the client.
const CHUNKS_AHEAD: usize = 32;
/// A snapshot is aborted if its client reads nothing for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Serves the Snapshot RPC. Each snapshot is exported from one view, on a thread of its own.
pub struct SnapshotSender {
    store: Arc<Store>,
    reader: Arc<Reader>,
    permits: Arc<Semaphore>,
    durations: Histogram,
}

impl SnapshotSender {
    pub fn new(components: &Components) -> Self {
        Self {
            store: components.server.store.clone(),
            reader: components.reader.clone(),
            permits: Arc::new(Semaphore::new(CONCURRENT_SNAPSHOTS)),
            durations: components.registry.histogram(
                "etcd_disk_backend_snapshot_duration_seconds",
                "Time to send a snapshot to a client.",
                Buckets(0.01, 17),
            ),
        }
    }

    /// Waits for a permit, and starts to export the view that is current then.
    pub async fn start(&self) -> impl Stream<Item = Result<SnapshotResponse, Status>> + use<> {
        let permit = self.permits.clone().acquire_owned().await;
        let (view, reader, durations) =
            (self.store.view(), self.reader.clone(), self.durations.clone());
        let (chunks, queue) = mpsc::channel(CHUNKS_AHEAD);
        let sender = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let _timer = durations.start_timer();
            match send(view, &chunks) {
                Ok(bytes) => info!(bytes, "successfully sent database snapshot to client"),
                Err(ExportError::Source(error)) => return Some(reader.handle_error(error)),
                Err(error) => {
                    info!(%error, "a client stopped reading a snapshot");
                    return Some(Status::aborted("chainfire: the snapshot was not read in time"));
                }
            }
            None
        });
        // A failure must end the stream with an error, or the client would take a partial snapshot
        // for a whole one.
        let failure =
            async { sender.await.unwrap_or_else(|_| Some(server::Error::Stopped.into())) };
        ReceiverStream::new(queue)
            .map(Ok)
            .chain(stream::once(failure).filter_map(async |failure| failure.map(Err)))
    }
}

fn send(view: Arc<View>, chunks: &mpsc::Sender<SnapshotResponse>) -> Result<u64, ExportError> {
    let export = Export::of(view)?;
    let mut out = ChunkWriter { chunks, remaining: export.bytes() };
    let trailer = export.write(BufWriter::with_capacity(CHUNK_BYTES, &mut out))?;
    out.write_all(trailer.as_ref())?;
    Ok(export.bytes())
}

/// Sends what is written to it as responses, and blocks while the client is behind.
struct ChunkWriter<'a> {
    chunks: &'a mpsc::Sender<SnapshotResponse>,
    /// The bytes still to be sent. As in etcd, the trailing checksum is not counted.
    remaining: u64,
}

impl Write for ChunkWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = bytes.len().min(CHUNK_BYTES);
        self.remaining = self.remaining.saturating_sub(length as u64);
        let (blob, version) =
            (Bytes::copy_from_slice(&bytes[..length]), version::ETCD_MINOR.into());
        let chunk =
            SnapshotResponse { header: None, remaining_bytes: self.remaining, blob, version };
        let sending = self.chunks.send_timeout(chunk, STALL_TIMEOUT);
        Handle::current()
            .block_on(sending)
            .map(|()| length)
            .map_err(|error| io::Error::other(error.to_string()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
