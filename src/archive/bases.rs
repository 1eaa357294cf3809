//! Uploading bases, and pruning what is older than the retention.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::{ArchiveManifest, ArchivePart, ArchivePoint, SnapshotChunk};
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tracing::info;

use super::error::Result;
use super::objects::{OBJECT_BYTES, Timeline, index_of};
use crate::clock;
use crate::ids::Term;
use crate::raft::SnapshotSource;
use crate::store::View;

/// Uploads the state that `view` has flushed, in the rows that a snapshot for a peer has.
pub async fn upload(
    timeline: &Timeline,
    view: Arc<View>,
    cluster_id: u64,
) -> Result<ArchiveManifest> {
    let flushed = view.flushed.clone();
    let (index, revision) = (flushed.applied.index, flushed.revision.0);
    let mut base = ArchiveManifest {
        cluster_id,
        at: Some(ArchivePoint { index, revision, time: clock::unix_millis() }),
        attempt: rand::random(),
        hash_index: view.applied.index,
        ..ArchiveManifest::default()
    };
    let (to_uploader, mut parts) = mpsc::channel(1);
    let reading = spawn_blocking(move || {
        let (mut part, mut bytes) = (ArchivePart::default(), 0);
        flushed.read(Term(0), &mut |chunk: SnapshotChunk| {
            bytes += chunk.encoded_len();
            let is_full = chunk.last || bytes >= OBJECT_BYTES;
            part.chunks.push(chunk);
            bytes = if is_full { 0 } else { bytes };
            !is_full || to_uploader.blocking_send(std::mem::take(&mut part)).is_ok()
        })
    });
    // The hash waits for the first part, so that an unreachable store causes no scans.
    let mut view = Some(view);
    while let Some(part) = parts.recv().await {
        timeline.add_part(&mut base, part).await?;
        if let Some(view) = view.take() {
            base.hash =
                spawn_blocking(move || view.hash_all()).await.map_err(io::Error::from)??;
        }
    }
    reading.await.map_err(io::Error::from)??;
    timeline.create_manifest(base).await?;
    info!(timeline = %timeline.id, index, revision, bytes = base.bytes, "archived a base");
    Ok(base)
}

/// Returns how many of the oldest bases are not needed in order to restore any moment within
/// `retention`.
pub fn count_expired(bases: &[ArchiveManifest], retention: Duration) -> usize {
    let oldest_time = clock::unix_time().saturating_sub(retention).as_millis() as u64;
    let older = bases.iter().take_while(|base| base.at.unwrap_or_default().time <= oldest_time);
    older.count().saturating_sub(1)
}

/// Returns the bases of the run of segments that begins at `run_start`.
pub fn since(bases: &[ArchiveManifest], run_start: u64) -> &[ArchiveManifest] {
    &bases[bases.partition_point(|base| index_of(base) < run_start)..]
}
