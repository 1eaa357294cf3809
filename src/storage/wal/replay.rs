//! Reads the log back after a stop or a crash.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;

use chainfire_proto::internal::{
    Entry, HardState, Identity, LogFrame, LogRecord, Position, SegmentHeader,
};
use prost::Message;

use super::frame::{self, Found, PADDING, SECTOR};
use super::{MAGIC, Options, Wal, segment_name, segment_sequence};
use crate::storage::disk::Disk;
use crate::storage::error::Context;
use crate::storage::{Error, Result, envelope};

/// The most segments to read before the one that holds the applied index. It bounds the memory that
/// start-up spends on entries that only followers may need.
const SPARE_SEGMENTS: usize = 2;

/// The part of the log that Raft needs in order to start. Its entries have consecutive indexes,
/// beginning just after `base`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Log {
    /// The position just before the first entry.
    pub base: Position,
    pub entries: VecDeque<Entry>,
    pub hard_state: HardState,
}

impl Log {
    /// Returns the empty log of a new member whose state is at `base`.
    pub fn at(base: Position) -> Self {
        // raft-rs cannot respond to a vote request in term 0.
        let hard_state = HardState { term: base.term.max(1), vote: 0, commit: base.index };
        Self { base, entries: VecDeque::new(), hard_state }
    }

    pub fn last(&self) -> Position {
        self.entries
            .back()
            .map_or(self.base, |last| Position { index: last.index, term: last.term })
    }

    pub fn term_at(&self, index: u64) -> Option<u64> {
        match index.checked_sub(self.base.index)? {
            0 => Some(self.base.term),
            nth => self.entries.get(nth as usize - 1).map(|entry| entry.term),
        }
    }

    /// Applies the next record. It fails if the record would leave a gap in the indexes.
    pub fn take(&mut self, record: LogRecord) -> std::result::Result<(), String> {
        if let Some(restart) = record.restart {
            self.base = restart;
            self.entries.clear();
        }
        for entry in record.entries {
            if entry.index <= self.base.index {
                // This entry overwrites one from before the part of the log that is being read.
                self.base = Position { index: entry.index, term: entry.term };
                self.entries.clear();
            } else if entry.index - 1 <= self.last().index {
                self.entries.truncate((entry.index - 1 - self.base.index) as usize);
                self.entries.push_back(entry);
            } else {
                return Err(format!("entry {} follows entry {}", entry.index, self.last().index));
            }
        }
        self.hard_state = record.hard_state.unwrap_or(self.hard_state);
        Ok(())
    }
}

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
        let header = headers.pop().ok_or_else(|| Error::damaged(disk.path(), "it holds no log"))?;
        Ok(Self { log, disk, closed: headers.into(), header, last_frame })
    }

    /// Returns the path of the newest segment, for messages about the end of the log.
    pub fn path(&self) -> PathBuf {
        self.disk.path().join(segment_name(self.header.sequence))
    }

    /// Drops any torn write at the end of the log, and opens the log for appending.
    pub fn resume(self, options: Options) -> Result<(Wal, Log)> {
        let (name, path) = (segment_name(self.header.sequence), self.path());
        let Range { start, end: length } = self.last_frame;
        let segment = self.disk.read(&name, length).cannot("read", &path)?;
        let mut file = self.disk.open(&name).cannot("open", &path)?;
        file.truncate(length).cannot("truncate", &path)?;
        // The last frame is written again, because it may be only in the page cache. If its sync
        // failed, the kernel has marked its pages as clean, and only a new write takes them to the
        // disk.
        file.write_at(start, segment.get(start as usize..).unwrap_or_default())
            .cannot("write", &path)?;
        file.sync().cannot("sync", &path)?;
        let wal = Wal {
            disk: self.disk.into(),
            options,
            closed: self.closed,
            header: self.header,
            path,
            file,
            length,
            reserved: 0,
            last: self.log.last(),
            hard_state: self.log.hard_state,
            buffer: Vec::new(),
        };
        Ok((wal, self.log))
    }
}

/// Reads every segment on disk. Each Raft snapshot that the member installed starts another `Log`.
/// Every `Log` but the last has the hard state from just before that snapshot.
pub fn read_all(disk: &dyn Disk, identity: Identity) -> Result<Vec<Log>> {
    let headers = read_headers(disk, identity)?;
    let first = headers.first().ok_or_else(|| Error::damaged(disk.path(), "it holds no log"))?;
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
    for name in disk.list().cannot("list", disk.path())? {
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

pub(super) fn read_header(
    disk: &dyn Disk,
    identity: Identity,
    sequence: u64,
) -> Result<SegmentHeader> {
    let name = segment_name(sequence);
    let path = disk.path().join(&name);
    let sector = disk.read(&name, SECTOR as u64).cannot("read", &path)?;
    let header: SegmentHeader = envelope::open(MAGIC, &sector, &path)?;
    let padding = sector.get(envelope::seal(MAGIC, &header).len()..).unwrap_or_default();
    if sector.len() < SECTOR || padding.iter().any(|&byte| byte != PADDING) {
        return Err(Error::damaged(&path, "its first sector is not as it was written"));
    }
    if header.identity != Some(identity) {
        let Identity { member_id, cluster_id } = header.identity.unwrap_or_default();
        let detail = format!("it is the log of member {member_id:x} of cluster {cluster_id:x}");
        return Err(Error::foreign(&path, detail));
    }
    if header.sequence != sequence {
        return Err(Error::damaged(&path, "it was written under another name"));
    }
    Ok(header)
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
    let segment = disk.read(&name, closed_at.unwrap_or(u64::MAX)).cannot("read", &path)?;
    let (mut previous, mut offset) = (SECTOR, SECTOR);
    loop {
        let damaged =
            |what: &str| Error::damaged(&path, format!("the frame at byte {offset} {what}"));
        match frame::decode(segment.get(offset..).unwrap_or_default(), header.salt, offset as u64) {
            Found::Frame { payload, length } => {
                let frame = LogFrame::decode(payload).map_err(|_| damaged("is malformed"))?;
                for record in frame.records {
                    take(record).map_err(|gap| damaged(&format!("has a gap: {gap}")))?;
                }
                (previous, offset) = (offset, offset + length);
            }
            Found::Damage(what) => return Err(damaged(what)),
            Found::Unwritten => {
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
