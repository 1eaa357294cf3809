//! The write-ahead log, which holds Raft's entries and hard state in a sequence of segment files.
//!
//! [`Wal::append`] makes a group of records durable with one write and one sync. They survive a
//! crash together or not at all. When the log is read back, a torn last write is dropped, and any
//! other damage is an error. A log can start at any index and term.
//!
//! Records are only ever appended. An entry is overwritten by a later record with the same index,
//! which [`Replay`] and [`Reader`] both take into account. The log does not interpret entries.

mod frame;
mod reader;
mod replay;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::{
    Entry, HardState, Identity, LogFrame, LogRecord, Position, SegmentHeader,
};

pub use self::reader::Reader;
pub use self::replay::{Log, Replay, read_all};
use super::disk::{Disk, DiskFile};
use super::envelope::{self, Magic};
use super::error::{Context, Result};

const MAGIC: &Magic = b"chainfire log\0\0\0";
/// The buffer capacity that is kept for the next write. Any more is freed after use.
const KEPT_BUFFER_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub struct Options {
    /// A segment is closed once it has grown to this size.
    pub segment_bytes: u64,
    /// The number of segments to keep even when the backend no longer needs them. 0 keeps all of
    /// them.
    pub max_segments: usize,
}

impl Options {
    pub fn keeping(max_segments: usize) -> Self {
        Self { segment_bytes: 32 << 20, max_segments }
    }
}

/// The size and the duration of an append, for the metrics.
#[derive(Debug)]
pub struct Appended {
    pub bytes: u64,
    pub write_time: Duration,
    pub sync_time: Duration,
}

/// The log, open for appending.
///
/// [`create`](Self::create) writes a new log. To open one, [`Replay::read`](super::Replay::read)
/// checks it and [`Replay::resume`](super::Replay::resume) then opens it for appending.
/// - Only the newest segment is written to, and every frame before `length` has been synced.
/// - Segments are numbered consecutively. Each header records the length of the previous segment,
///   and the last position and the hard state at that point, so reading can start at any segment.
/// - After an error, the state of the file is unknown, and the `Wal` must not be used again.
pub struct Wal {
    disk: Arc<dyn Disk>,
    options: Options,
    /// The closed segments on disk, oldest first.
    closed: VecDeque<SegmentHeader>,
    header: SegmentHeader,
    path: PathBuf,
    file: Box<dyn DiskFile>,
    /// The end of the last frame in the newest segment.
    length: u64,
    /// The length to which the newest segment has been preallocated.
    reserved: u64,
    last: Position,
    hard_state: HardState,
    buffer: Vec<u8>,
}

impl Wal {
    /// Writes the first segment of a new log.
    pub fn create(disk: &dyn Disk, identity: Identity, log: Log, salt: u64) -> Result<()> {
        let header = SegmentHeader {
            identity: Some(identity),
            sequence: 1,
            salt,
            previous_length: 0,
            start: Some(log.base),
            hard_state: Some(log.hard_state),
        };
        create_segment(disk, &header, log.entries)
    }

    /// Returns a reader for another thread. It sees every append that has returned.
    pub fn reader(&self) -> Reader {
        Reader::new(self.disk.clone(), self.header.identity.unwrap_or_default())
    }

    /// Appends `records` as one frame, and returns once they are durable.
    pub fn append(&mut self, records: Vec<LogRecord>) -> Result<Appended> {
        let began = Instant::now();
        if self.length >= self.options.segment_bytes {
            self.begin_segment()?;
        }
        for record in &records {
            let last_entry =
                record.entries.last().map(|e| Position { index: e.index, term: e.term });
            self.last = last_entry.or(record.restart).unwrap_or(self.last);
            self.hard_state = record.hard_state.unwrap_or(self.hard_state);
        }
        frame::encode(&LogFrame { records }, self.header.salt, self.length, &mut self.buffer);
        let (bytes, end) = (self.buffer.len() as u64, self.length + self.buffer.len() as u64);
        if end > self.reserved {
            self.reserved = end.next_multiple_of(self.options.segment_bytes / 8);
            self.file.reserve(self.reserved).cannot("extend", &self.path)?;
        }
        self.file.write_at(self.length, &self.buffer).cannot("write", &self.path)?;
        let written = Instant::now();
        self.file.sync().cannot("sync", &self.path)?;
        self.length = end;
        self.buffer.clear();
        self.buffer.shrink_to(KEPT_BUFFER_BYTES);
        Ok(Appended { bytes, write_time: written - began, sync_time: written.elapsed() })
    }

    /// Removes the oldest segments beyond `max_segments`, as long as they hold no entry after
    /// `index`. The backend must have been flushed up to that index.
    pub fn release(&mut self, index: u64) -> Result<()> {
        while self.options.max_segments != 0 && self.closed.len() >= self.options.max_segments {
            let successor = self.closed.get(1).unwrap_or(&self.header);
            if successor.start.unwrap_or_default().index > index {
                break;
            }
            let name = segment_name(self.closed[0].sequence);
            self.disk.remove(&name).cannot("remove", &self.disk.path().join(&name))?;
            self.closed.pop_front();
        }
        Ok(())
    }

    fn begin_segment(&mut self) -> Result<()> {
        let header = SegmentHeader {
            sequence: self.header.sequence + 1,
            salt: self.header.salt.wrapping_add(1),
            previous_length: self.length,
            start: Some(self.last),
            hard_state: Some(self.hard_state),
            ..self.header
        };
        create_segment(&*self.disk, &header, VecDeque::new())?;
        let name = segment_name(header.sequence);
        self.path = self.disk.path().join(&name);
        self.file = self.disk.open(&name).cannot("open", &self.path)?;
        self.closed.push_back(std::mem::replace(&mut self.header, header));
        self.length = frame::SECTOR as u64;
        self.reserved = 0;
        Ok(())
    }
}

fn create_segment(disk: &dyn Disk, header: &SegmentHeader, entries: VecDeque<Entry>) -> Result<()> {
    let (mut content, mut buffer) = (envelope::seal(MAGIC, header), Vec::new());
    content.resize(frame::SECTOR, frame::PADDING);
    for entry in entries {
        let records = vec![LogRecord { entries: vec![entry], ..Default::default() }];
        frame::encode(&LogFrame { records }, header.salt, content.len() as u64, &mut buffer);
        content.extend(&buffer);
    }
    let name = segment_name(header.sequence);
    disk.create(&name, &content).cannot("create", &disk.path().join(&name))
}

fn segment_name(sequence: u64) -> String {
    format!("{sequence:016x}.log")
}

/// Returns the sequence number in a file's name, if the file is a segment.
pub(super) fn segment_sequence(name: &str) -> Option<u64> {
    let sequence = u64::from_str_radix(name.strip_suffix(".log")?, 16).ok()?;
    (segment_name(sequence) == name).then_some(sequence)
}
