//! Reads the log back after a stop or a crash.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;

use chainfire_proto::internal::{Identity, LogFrame, LogRecord, SegmentHeader};
use prost::Message;

use super::frame::{self, Decoded, SECTOR};
use super::log::Log;
use super::segment::{read_header, segment_name, segment_sequence};
use super::writer::{Options, Wal};
use crate::storage::disk::Disk;
use crate::storage::error::{Context, Error, Result};

const NO_LOG: &str = "it holds no log; if the member keeps its log elsewhere, give --wal-dir";

/// The most segments to read before the one that holds the applied index. It bounds the memory that
/// start-up spends on entries that only followers may need.
const SPARE_SEGMENTS: usize = 2;

/// A log that has been read and checked. Nothing on disk has been changed yet.
pub struct Replay {
    pub log: Log,
    disk: Box<dyn Disk>,
    closed: VecDeque<SegmentHeader>,
    header: SegmentHeader,
    last_frame: Range<u64>,
}

impl Replay {
    /// Reads the entries after `applied`. It also reads up to `spare` entries before it, as far as
    /// they are within [`SPARE_SEGMENTS`].
    pub fn read(disk: Box<dyn Disk>, identity: Identity, applied: u64, spare: u64) -> Result<Self> {
        let mut headers = read_headers(&*disk, identity)?;
        let holding = |index| {
            headers.iter().rposition(|h| h.start.unwrap_or_default().index <= index).unwrap_or(0)
        };
        let first = holding(applied.saturating_sub(spare))
            .max(holding(applied).saturating_sub(SPARE_SEGMENTS));
        let mut log = Log::default();
        let mut last_frame = 0..0;
        for (n, header) in headers.iter().enumerate().skip(first) {
            if n == first {
                log.base = header.start.unwrap_or_default();
                log.hard_state = header.hard_state.unwrap_or_default();
            }
            let closed_at = headers.get(n + 1).map(|next| next.previous_length);
            last_frame = read_segment(&*disk, header, closed_at, &mut |record| log.take(record))?;
        }
        let header = headers.pop().ok_or_else(|| Error::damaged(disk.path(), NO_LOG))?;
        Ok(Self { log, disk, closed: headers.into(), header, last_frame })
    }

    /// Returns the path of the newest segment, for messages about the end of the log.
    pub fn path(&self) -> PathBuf {
        self.disk.path().join(segment_name(self.header.sequence))
    }

    /// Drops any torn write at the end of the log, and opens the log for appending.
    pub fn resume(self, options: Options) -> Result<(Wal, Log)> {
        let wal =
            Wal::reopen(self.disk, options, self.closed, self.header, self.last_frame, &self.log)?;
        Ok((wal, self.log))
    }
}

/// Reads every segment on disk. Each Raft snapshot that the member installed starts another `Log`.
/// Every `Log` but the last has the hard state from just before that snapshot.
pub fn read_all(disk: &dyn Disk, identity: Identity) -> Result<Vec<Log>> {
    let headers = read_headers(disk, identity)?;
    let first = headers.first().ok_or_else(|| Error::damaged(disk.path(), NO_LOG))?;
    let hard_state = first.hard_state.unwrap_or_default();
    let (mut logs, mut log) =
        (Vec::new(), Log { hard_state, ..Log::at(first.start.unwrap_or_default()) });
    for (n, header) in headers.iter().enumerate() {
        let closed_at = headers.get(n + 1).map(|next| next.previous_length);
        read_segment(disk, header, closed_at, &mut |record| {
            if record.restart.is_some() {
                logs.push(Log { entries: std::mem::take(&mut log.entries), ..log });
            }
            log.take(record)
        })?;
    }
    logs.push(log);
    Ok(logs)
}

fn read_headers(disk: &dyn Disk, identity: Identity) -> Result<Vec<SegmentHeader>> {
    let mut headers: Vec<SegmentHeader> = Vec::new();
    for name in disk.list().io_context("list", disk.path())? {
        let Some(sequence) = segment_sequence(&name) else { continue };
        let header = read_header(disk, identity, sequence)?;
        if headers.last().is_some_and(|previous| previous.sequence + 1 != sequence) {
            let missing = segment_name(sequence - 1);
            return Err(Error::damaged(disk.path(), format!("segment {missing} is missing")));
        }
        headers.push(header);
    }
    Ok(headers)
}

/// Passes a segment's records to `take`, which may refuse one that leaves a gap. It returns the
/// byte range of the last frame. `closed_at` is the segment's length, unless it is the newest.
fn read_segment(
    disk: &dyn Disk,
    header: &SegmentHeader,
    closed_at: Option<u64>,
    take: &mut impl FnMut(LogRecord) -> std::result::Result<(), String>,
) -> Result<Range<u64>> {
    let name = segment_name(header.sequence);
    let path = disk.path().join(&name);
    let segment = disk.read(&name, closed_at.unwrap_or(u64::MAX)).io_context("read", &path)?;
    let (mut previous, mut offset) = (SECTOR, SECTOR);
    loop {
        let damaged =
            |what: &str| Error::damaged(&path, format!("the frame at byte {offset} {what}"));
        match frame::decode(segment.get(offset..).unwrap_or_default(), header.salt, offset as u64) {
            Decoded::Frame { payload, length } => {
                let frame = LogFrame::decode(payload).map_err(|_| damaged("is malformed"))?;
                for record in frame.records {
                    take(record).map_err(|gap| damaged(&format!("has a gap: {gap}")))?;
                }
                (previous, offset) = (offset, offset + length);
            }
            Decoded::Damage(what) => return Err(damaged(what)),
            Decoded::Unwritten => {
                let synced = match closed_at {
                    Some(length) => length != offset as u64,
                    None => frame::any_after(&segment, header.salt, offset),
                };
                return if synced {
                    Err(damaged("is missing in part"))
                } else {
                    Ok(previous as u64..offset as u64)
                };
            }
        }
    }
}
