//! Appends to the log, starts new segments, and removes old ones.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use chainfire_proto::internal::{
    HardState, Identity, LogFrame, LogRecord, Position, SegmentHeader,
};

use super::frame;
use super::log::Log;
use super::reader::{Hold, Reader};
use super::segment::{create_segment, segment_name};
use crate::storage::disk::{Disk, DiskFile};
use crate::storage::error::{Context, Result};

/// The buffer capacity that is kept for the next write. Any more is freed after use.
const KEPT_BUFFER_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub struct Options {
    /// A segment is closed once it has grown to this size.
    pub segment_bytes: u64,
    /// The number of segments to keep even when the backend no longer needs them. 0 keeps all of
    /// them.
    pub segments_to_keep: usize,
}

impl Options {
    pub fn with_segments_to_keep(segments_to_keep: usize) -> Self {
        Self { segment_bytes: 32 << 20, segments_to_keep }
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
    pub(super) length: u64,
    /// The length to which the newest segment has been preallocated.
    preallocated: u64,
    last: Position,
    hard_state: HardState,
    buffer: Vec<u8>,
    hold: Arc<Hold>,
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

    /// Opens the newest segment for appending after `last_frame`, and drops whatever follows that.
    pub(super) fn reopen(
        disk: Box<dyn Disk>,
        options: Options,
        closed: VecDeque<SegmentHeader>,
        header: SegmentHeader,
        last_frame: Range<u64>,
        log: &Log,
    ) -> Result<Self> {
        let name = segment_name(header.sequence);
        let path = disk.path().join(&name);
        let Range { start, end: length } = last_frame;
        let segment = disk.read(&name, length).io_context("read", &path)?;
        let mut file = disk.open(&name).io_context("open", &path)?;
        file.truncate(length).io_context("truncate", &path)?;
        // The last frame is written again, because it may be only in the page cache. If its sync
        // failed, the kernel has marked its pages as clean, and only a new write takes them to the
        // disk.
        file.write_at(start, segment.get(start as usize..).unwrap_or_default())
            .io_context("write", &path)?;
        file.sync().io_context("sync", &path)?;
        Ok(Self {
            disk: disk.into(),
            options,
            closed,
            header,
            path,
            file,
            length,
            preallocated: 0,
            last: log.last(),
            hard_state: log.hard_state,
            buffer: Vec::new(),
            hold: Arc::default(),
        })
    }

    /// Returns a reader for another thread. It sees every append that has returned.
    pub fn reader(&self) -> Reader {
        Reader::new(self.disk.clone(), self.header.identity.unwrap_or_default(), self.hold.clone())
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
        if end > self.preallocated {
            self.preallocated = end.next_multiple_of(self.options.segment_bytes / 8);
            self.file.preallocate(self.preallocated).io_context("extend", &self.path)?;
        }
        self.file.write_at(self.length, &self.buffer).io_context("write", &self.path)?;
        let written = Instant::now();
        self.file.sync().io_context("sync", &self.path)?;
        self.length = end;
        self.buffer.clear();
        self.buffer.shrink_to(KEPT_BUFFER_BYTES);
        Ok(Appended { bytes, write_time: written - began, sync_time: written.elapsed() })
    }

    /// Removes the oldest segments beyond `segments_to_keep`, as long as they hold no entry after
    /// `index`, and no reader [holds](Reader::hold) them. The backend must have been flushed up to
    /// that index.
    pub fn purge(&mut self, index: u64) -> Result<()> {
        while self.options.segments_to_keep != 0
            && self.closed.len() >= self.options.segments_to_keep
        {
            let successor = self.closed.get(1).unwrap_or(&self.header);
            let end = successor.start.unwrap_or_default().index;
            let bytes = (self.closed.len() as u64 + 1) * self.options.segment_bytes;
            let is_held = end > self.hold.after.load(Ordering::Relaxed)
                && bytes <= self.hold.max_bytes.load(Ordering::Relaxed);
            if end > index || is_held {
                break;
            }
            let name = segment_name(self.closed[0].sequence);
            self.disk.remove(&name).io_context("remove", &self.disk.path().join(&name))?;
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
        self.file = self.disk.open(&name).io_context("open", &self.path)?;
        self.closed.push_back(std::mem::replace(&mut self.header, header));
        self.length = frame::SECTOR as u64;
        self.preallocated = 0;
        Ok(())
    }
}
