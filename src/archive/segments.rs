//! Uploading the committed log.

use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use chainfire_proto::internal::{ArchivePoint, ArchiveSegment, Entry, Position};
use tokio::task::spawn_blocking;
use tracing::warn;

use super::error::{Error, Result};
use super::objects::{OBJECT_BYTES, Timeline};
use crate::history::time_of;
use crate::storage::wal;

/// While nothing is written, the head says this often that nothing is missing.
const HEAD_INTERVAL: Duration = Duration::from_secs(30);

/// How far a member has applied the log.
#[derive(Clone, Copy)]
pub struct Progress {
    pub applied: Position,
    pub revision: i64,
    /// A Unix time in milliseconds by which no later entry had been committed, if a quorum has
    /// confirmed one.
    pub confirmed_at: Option<u64>,
}

/// Appends segments to a timeline. A run of segments has no gap, and begins with one entry.
pub struct SegmentWriter {
    timeline: Timeline,
    log: wal::Reader,
    /// The first entry of the current run, or 0 before the timeline's first segment.
    pub run_start: u64,
    /// Everything through this point has been uploaded.
    pub end: ArchivePoint,
    /// The size of the segments, as stored, since this was last set to 0.
    pub bytes: u64,
    /// The time in the last object that was written.
    recorded_time: u64,
}

impl SegmentWriter {
    /// Continues after the timeline's last segment, which probably begins after entry `hint`.
    /// `progress` is awaited after the listing, and must include every committed entry. Returns
    /// `None` if the timeline is not this cluster's to continue, as when the cluster runs on a copy of
    /// old data, or has another key.
    pub async fn resume(
        timeline: Timeline,
        log: wal::Reader,
        hint: u64,
        progress: impl Future<Output = Option<Progress>>,
    ) -> Result<Option<Self>> {
        let mut listed = timeline.segments(hint).await?;
        if listed.is_empty() && hint > 0 {
            listed = timeline.segments(0).await?;
        }
        let bytes = listed.iter().map(|segment| segment.bytes).sum();
        let end = ArchivePoint::default();
        let mut writer = Self { timeline, log, run_start: 0, end, bytes, recorded_time: 0 };
        let Some(last) = listed.last() else { return Ok(Some(writer)) };
        let segment = match writer.timeline.segment(last.first).await {
            Err(
                error @ (Error::WrongKey(_) | Error::Damaged { .. } | Error::UnknownFormat { .. }),
            ) => {
                warn!(%error, "cannot continue the archive's timeline");
                return Ok(None);
            }
            segment => segment?,
        };
        (writer.run_start, writer.end) = (segment.run_start, segment.end.unwrap_or_default());
        let progress = progress.await.ok_or(Error::NoQuorum)?;
        let own = writer.read(writer.end.index, progress.applied, 0).await?;
        let differs = own.first().is_some_and(|own| Some(own) != segment.entries.last());
        Ok((!differs && writer.end.index <= progress.applied.index).then_some(writer))
    }

    /// Uploads the next segment, and returns whether everything through `progress` is archived.
    pub async fn upload(&mut self, progress: Progress) -> Result<bool> {
        let Progress { applied, revision, confirmed_at } = progress;
        if self.end.index >= applied.index {
            return self
                .record_idleness(confirmed_at.filter(|_| self.end.index == applied.index))
                .await
                .map(|()| true);
        }
        let (mut run_start, mut entries) = (self.run_start, Vec::new());
        if run_start != 0 {
            entries = self.read(self.end.index + 1, applied, OBJECT_BYTES).await?;
        }
        if entries.is_empty() {
            (run_start, entries) = (applied.index, self.read(applied.index, applied, 0).await?);
        }
        // A member that has just installed a snapshot has no entry yet.
        let Some(last) = entries.last() else { return Ok(true) };
        let is_complete = last.index == applied.index;
        let time = entries.iter().rev().find_map(time_of).max(confirmed_at.filter(|_| is_complete));
        let end = ArchivePoint {
            index: last.index,
            revision: if is_complete { revision } else { self.end.revision },
            time: self.end.time.max(time.unwrap_or(0)),
        };
        self.bytes += self
            .timeline
            .create_segment(ArchiveSegment { run_start, end: Some(end), entries })
            .await?;
        (self.run_start, self.end, self.recorded_time) = (run_start, end, end.time);
        Ok(is_complete)
    }

    async fn record_idleness(&mut self, confirmed_at: Option<u64>) -> Result<()> {
        self.end.time = self.end.time.max(confirmed_at.unwrap_or(0));
        if self.end.time - self.recorded_time >= HEAD_INTERVAL.as_millis() as u64 {
            self.timeline.write_head(self.end).await?;
            self.recorded_time = self.end.time;
        }
        Ok(())
    }

    /// Reads consecutive entries from `first`, until they exceed `max_bytes`. Returns none if the log
    /// no longer has `first`.
    async fn read(&mut self, first: u64, last: Position, max_bytes: usize) -> Result<Vec<Entry>> {
        let spare = self.log.fork();
        let mut log = std::mem::replace(&mut self.log, spare);
        let reading = spawn_blocking(move || {
            let (mut entries, mut bytes) = (Vec::new(), 0);
            let outcome = log.for_each_committed(first, last, |entry| {
                if entry.index != first + entries.len() as u64 {
                    return Break(());
                }
                bytes += size_of::<Entry>() + entry.command.len();
                entries.push(entry);
                if bytes > max_bytes { Break(()) } else { Continue(()) }
            });
            // A segment of the log that has been purged or damaged is a gap, like any other.
            if let Err(error) = outcome {
                warn!(%error, "cannot read the log for the archive");
            }
            (log, entries)
        });
        let entries;
        (self.log, entries) = reading.await.map_err(std::io::Error::from)?;
        Ok(entries)
    }
}
