//! Raft snapshots to and from etcd. Each is one request, whose body is a message and then a bbolt
//! database.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::atomic::Ordering;

use bytes::Bytes;
use chainfire_proto::internal::{EtcdMessage, MixedState};
use futures_util::StreamExt;
use http::Method;
use http_body::Frame;
use http_body_util::StreamBody;
use prometheus::IntCounter;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::body::Body;
use tracing::{info, warn};

use super::client::{EtcdClient, refusal};
use super::peers::EtcdPeers;
use super::{entering, protocol, v2_store, wire};
use crate::etcd::export::{Export, ExportError};
use crate::etcd::files::RaftSnapshot;
use crate::etcd::import::Source;
use crate::etcd::releases::Minor;
use crate::etcd::{membership, schema, v2_keys};
use crate::ids::{MemberId, Term};
use crate::net::{RequestBody, read_whole};
use crate::raft::transport::{Link, STALL_LIMIT};
use crate::server::{IncomingSnapshot, SnapshotReceiver};
use crate::storage::{self, Context, Scratch};
use crate::store::mixed;

const CHUNK_BYTES: usize = 256 << 10;
/// The number of chunks that may wait between the disk's thread and the network's.
const QUEUED_CHUNKS: usize = 4;
/// etcd's bound on the message that describes a snapshot.
const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// Sends the latest view, which is at or after the flushed state that Raft asked for.
pub async fn send(
    peers: &EtcdPeers,
    client: &EtcdClient,
    to: MemberId,
    term: Term,
) -> io::Result<()> {
    let (view, release) = (peers.store.view(), peers.release);
    if peers.withholds_snapshots.load(Ordering::Relaxed) {
        return Err(io::Error::other("this member's data differs from etcd's"));
    }
    if term < view.applied.term || view.mixed.is_none() || view.members.find(to).is_none() {
        return Err(io::Error::other("the cluster has changed since the snapshot was asked for"));
    }
    let message = EtcdMessage {
        kind: wire::MSG_SNAP,
        from: peers.endpoint.member_id().0,
        to: to.0,
        term: term.0,
        snapshot: v2_store::describe(&view, release).encode(),
        ..EtcdMessage::default()
    };
    // etcd gives up on a body that pauses, so the layout is computed before the request begins.
    let export = spawn_blocking(move || Export::for_release(view, release)).await?;
    let export = export.map_err(io::Error::other)?;

    let (chunks, queue) = mpsc::channel(QUEUED_CHUNKS);
    let sent_bytes = peers.endpoint.metrics_of(to).sent_bytes;
    let out = ChunkWriter { chunks, runtime: Handle::current(), sent_bytes };
    let writing = spawn_blocking(move || {
        let mut out = BufWriter::with_capacity(CHUNK_BYTES, out);
        out.write_all(&wire::frames(&[message]))?;
        export.write(&mut out)?;
        Ok::<_, ExportError>(out.get_ref().send(None)?)
    });
    let body = Body::new(StreamBody::new(frames_until_end(queue)));
    let request = peers.request(Method::POST, protocol::SNAPSHOT, to, body)?;
    let exchange = async {
        let response = read_whole(client.http.send(request).await?).await?;
        if response.status().is_success() { Ok(()) } else { Err(refusal(&response)) }
    };
    let written = async {
        writing.await?.map_err(io::Error::other)?;
        // etcd responds once it has synced the file.
        tokio::time::sleep(STALL_LIMIT).await;
        Err(io::Error::other("etcd did not confirm the snapshot"))
    };
    tokio::select! {
        biased;
        outcome = exchange => outcome,
        failure = written => failure,
    }
}

/// Yields chunks until `None` marks their end. etcd would install a database that was cut short, so
/// without that mark the stream fails, which breaks the connection.
fn frames_until_end(
    queue: mpsc::Receiver<Option<Bytes>>,
) -> impl futures_util::Stream<Item = io::Result<Frame<Bytes>>> {
    let cut_short =
        futures_util::stream::once(async { Some(Err(io::ErrorKind::Interrupted.into())) });
    let chunks = ReceiverStream::new(queue).map(|chunk| chunk.map(|chunk| Ok(Frame::data(chunk))));
    tokio_stream::StreamExt::map_while(chunks.chain(cut_short), |frame| frame)
}

struct ChunkWriter {
    chunks: mpsc::Sender<Option<Bytes>>,
    runtime: Handle,
    sent_bytes: IntCounter,
}

impl ChunkWriter {
    /// Fails if the receiver hangs, which releases the view.
    fn send(&self, chunk: Option<Bytes>) -> io::Result<()> {
        let sent =
            self.runtime.block_on(async { timeout(STALL_LIMIT, self.chunks.send(chunk)).await });
        sent?.map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.sent_bytes.inc_by(bytes.len() as u64);
        self.send(Some(Bytes::copy_from_slice(bytes))).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes the database to a temporary file, and imports it. etcd retains its log until it has the
/// response, so that comes only afterwards.
pub async fn receive(
    peers: &EtcdPeers,
    receiver: &SnapshotReceiver,
    link: &Link,
    body: RequestBody,
) -> io::Result<IncomingSnapshot> {
    let mut body = wire::reader_of(body, STALL_LIMIT);
    let message = wire::read_frame(&mut body, MAX_MESSAGE_BYTES).await?;
    let is_for_this_member = message.kind == wire::MSG_SNAP
        && link.to == message.from
        && peers.endpoint.member_id() == message.to;
    let described = RaftSnapshot::decode(message.snapshot).filter(|_| is_for_this_member);
    let described =
        described.ok_or_else(|| io::Error::other("it is not a snapshot for this member"))?;
    check_v2_store(peers, &described)?;
    let permit = receiver.begin().map_err(io::Error::other)?;
    peers.record_exchange();

    let (files, cache_bytes, release) =
        (receiver.files.clone(), receiver.cache_bytes, peers.release);
    let (index, received_bytes) = (described.position.index, link.metrics.received_bytes.clone());
    let runtime = Handle::current();
    let imported = spawn_blocking(move || {
        let spooled = files.spool()?;
        let copied = runtime.block_on(copy(body, spooled.file(), &received_bytes));
        copied.io_context("receive", spooled.destination())?;
        let source = Source::open(spooled.path())?;
        IncomingSnapshot::build(&files, cache_bytes, permit, |file| {
            import(&source, &described, release, file).map(|()| Term(message.term))
        })
    });
    let imported = imported.await?.map_err(io::Error::other);
    match &imported {
        Ok(_) => info!(peer = %link.to, index, "received and imported a snapshot from etcd"),
        Err(error) => warn!(peer = %link.to, index, %error, "failed to receive database snapshot"),
    }
    imported
}

/// Stops this member if the snapshot has v2 keys. As a leader it would erase them from the members
/// that it sends snapshots to, and if it only refused, etcd would send its store again without end.
fn check_v2_store(peers: &EtcdPeers, described: &RaftSnapshot) -> io::Result<()> {
    let Some(key) = v2_keys::top_level(&described.v2_store, &[]).pop_first() else { return Ok(()) };
    let reason = entering::Error::from(entering::Obstacle::V2Keys(key)).to_string();
    peers.endpoint.halt.fail(&reason);
    Err(io::Error::other(reason))
}

/// It blocks on the disk, so it must have a thread of its own.
async fn copy(
    mut body: impl AsyncRead + Unpin,
    mut file: &File,
    received_bytes: &IntCounter,
) -> io::Result<()> {
    let mut chunk = vec![0; CHUNK_BYTES];
    while let length @ 1.. = body.read(&mut chunk).await? {
        file.write_all(&chunk[..length])?;
        received_bytes.inc_by(length as u64);
    }
    Ok(())
}

fn import(
    source: &Source,
    described: &RaftSnapshot,
    release: Minor,
    file: &mut Scratch,
) -> storage::Result<()> {
    // The entries after the snapshot would be applied twice.
    if source.number(schema::META, schema::APPLIED_INDEX)? > Some(described.position.index) {
        return Err(file.damaged("its database is ahead of its message"));
    }
    let members = membership::members_of_snapshot(source, described, release)?;
    let members = members.ok_or_else(|| file.damaged("it does not describe Raft's members"))?;
    source.import(file.engine(), &members, described.position, None)?;
    let state = MixedState { etcd_minor: release.number(), has_met_etcd: true, prepared_index: 0 };
    mixed::mark_as_mixed(file.engine(), state)
}
