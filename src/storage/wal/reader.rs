//! Reads entries back from a log while it is being written.
//!
//! A reader shares nothing with the writer but the files, so neither waits for the other. It
//! verifies every frame's checksums. It never returns an entry that a later leader has overwritten,
//! because the caller gives the term, and an index and a term identify one entry.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use chainfire_proto::internal::{Entry, Identity, LogFrame, LogRecord, Position, SegmentHeader};
use prost::Message;

use super::frame::{self, Decoded, SECTOR};
use super::segment::{read_header, segment_name, segment_sequence};
use crate::storage::disk::Disk;
use crate::storage::error::Context;
use crate::storage::{Error, Result};

/// The number of sequential readers, such as lagging followers, that can each continue without a
/// new search.
const CURSORS: usize = 8;

pub struct Reader {
    disk: Arc<dyn Disk>,
    identity: Identity,
    /// The positions at which the latest reads stopped, oldest first.
    cursors: VecDeque<Cursor>,
    hold: Arc<Hold>,
}

/// A request to retain entries that neither the backend nor a follower needs.
#[derive(Default)]
pub struct Hold {
    /// The entries after this index are retained.
    pub(super) after: AtomicU64,
    /// The hold gives way where the log would be larger than this.
    pub(super) max_bytes: AtomicU64,
}

/// The position of a frame at or before the one that holds the entry `index`.
#[derive(Clone, Copy)]
struct Cursor {
    index: u64,
    segment: SegmentHeader,
    offset: u64,
}

impl Reader {
    pub(super) fn new(disk: Arc<dyn Disk>, identity: Identity, hold: Arc<Hold>) -> Self {
        Self { disk, identity, cursors: VecDeque::new(), hold }
    }

    /// Returns another reader of the same log.
    pub fn fork(&self) -> Self {
        Self::new(self.disk.clone(), self.identity, self.hold.clone())
    }

    /// Keeps the entries after `index` on disk, as long as the log takes at most `max_bytes`.
    pub fn hold(&self, index: u64, max_bytes: u64) {
        self.hold.after.store(index, Ordering::Relaxed);
        self.hold.max_bytes.store(max_bytes, Ordering::Relaxed);
    }

    /// Visits the entries from `first` through `last`, which must be committed and durable, in
    /// order. It skips those that have been purged, or that a snapshot has replaced.
    ///
    /// A call that continues after the last entry visited needs no new search.
    pub fn for_each_committed(
        &mut self,
        first: u64,
        last: Position,
        mut visit: impl FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<()> {
        let known = self.cursors.pop_back().filter(|cursor| cursor.index == first);
        let mut at = known.map_or_else(|| self.seek(first), Ok)?;
        if first > last.index || at.segment.start.unwrap_or_default().index >= last.index {
            self.cursors.push_back(at);
            return Ok(());
        }
        // These entries may still be overwritten. Each comes with the position of its frame.
        let mut uncommitted = VecDeque::<(Entry, Cursor)>::new();
        let mut file = self.open(&at)?;
        loop {
            let (frame, length) = self.next_frame_or_segment(&mut file, &mut at)?;
            for LogRecord { restart, entries, hard_state } in frame.records {
                if restart.is_some_and(|restart| restart.index >= last.index) {
                    return Ok(());
                }
                let replaced = restart.map(|_| 0).or(entries.first().map(|entry| entry.index));
                let kept = uncommitted
                    .partition_point(|(entry, _)| replaced.is_none_or(|from| entry.index < from));
                uncommitted.truncate(kept);
                let has_last =
                    entries.iter().any(|it| (it.index, it.term) == (last.index, last.term));
                let commit =
                    if has_last { last.index } else { hard_state.unwrap_or_default().commit };
                uncommitted
                    .extend(entries.into_iter().filter(|it| it.index >= first).map(|it| (it, at)));
                while uncommitted.front().is_some_and(|(entry, _)| entry.index <= commit)
                    && let Some((entry, frame)) = uncommitted.pop_front()
                {
                    let index = entry.index;
                    if visit(entry).is_break() || index >= last.index {
                        self.cursors.push_back(Cursor { index: index + 1, ..frame });
                        return Ok(());
                    }
                }
            }
            at.offset += length as u64;
        }
    }

    /// Reads the entries from `first` through `last`, which must be durable and all of one term. It
    /// stops early after the frame with which it reaches `max_bytes`.
    pub fn read(&mut self, first: u64, last: Position, max_bytes: usize) -> Result<Vec<Entry>> {
        let known = self.cursors.iter().position(|cursor| cursor.index == first);
        // A cursor may be at the end of a segment that has been removed since.
        if let Some(cursor) = known.and_then(|nth| self.cursors.remove(nth))
            && let Ok(entries) = self.read_from(cursor, last, max_bytes)
        {
            return Ok(entries);
        }
        self.read_from(self.seek(first)?, last, max_bytes)
    }

    /// Finds the newest segment that was started before the log reached `index`.
    fn seek(&self, index: u64) -> Result<Cursor> {
        let names = self.disk.list().io_context("list", self.disk.path())?;
        let mut found = None;
        for sequence in names.iter().rev().filter_map(|name| segment_sequence(name)) {
            let segment = found.insert(read_header(&*self.disk, self.identity, sequence)?);
            if segment.start.unwrap_or_default().index < index {
                break;
            }
        }
        let segment = found.ok_or_else(|| Error::damaged(self.disk.path(), "it holds no log"))?;
        Ok(Cursor { index, segment, offset: SECTOR as u64 })
    }

    fn read_from(&mut self, mut at: Cursor, last: Position, max: usize) -> Result<Vec<Entry>> {
        let (mut entries, mut bytes, mut file) = (Vec::new(), 0, self.open(&at)?);
        while at.index <= last.index && bytes < max {
            let (frame, length) = self.next_frame_or_segment(&mut file, &mut at)?;
            let mut found = frame.records.into_iter().flat_map(|record| record.entries);
            while at.index <= last.index
                && let Some(entry) =
                    found.find(|entry| (entry.index, entry.term) == (at.index, last.term))
            {
                at.index += 1;
                entries.push(entry);
            }
            if found.next().is_none() {
                at.offset += length as u64;
            }
            if !entries.is_empty() {
                bytes += length;
            }
        }
        if self.cursors.len() == CURSORS {
            self.cursors.pop_front();
        }
        self.cursors.push_back(at);
        Ok(entries)
    }

    fn open(&self, at: &Cursor) -> Result<Box<dyn Read>> {
        let name = segment_name(at.segment.sequence);
        self.disk.read_from(&name, at.offset).io_context("read", &self.path(at))
    }

    /// Returns the next frame with its length on disk. At the end of a segment, it moves `file` and
    /// `at` to the next one.
    fn next_frame_or_segment(
        &self,
        file: &mut Box<dyn Read>,
        at: &mut Cursor,
    ) -> Result<(LogFrame, usize)> {
        loop {
            if let Some(frame) = self.next_frame(&mut **file, at)? {
                return Ok(frame);
            }
            at.segment = read_header(&*self.disk, self.identity, at.segment.sequence + 1)?;
            at.offset = SECTOR as u64;
            *file = self.open(at)?;
        }
    }

    /// Returns the frame with its length on disk, or `None` at the end of the segment.
    fn next_frame(&self, file: &mut dyn Read, at: &Cursor) -> Result<Option<(LogFrame, usize)>> {
        let failed = |source| Error::Io { action: "read", path: self.path(at), source };
        let damaged = |what| {
            Error::damaged(&self.path(at), format!("the frame at byte {} {what}", at.offset))
        };
        let mut bytes = vec![0; SECTOR];
        match file.read_exact(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            outcome => outcome.map_err(failed)?,
        }
        let length = frame::length(&bytes, at.segment.salt, at.offset).unwrap_or(SECTOR);
        bytes.reserve_exact(length - SECTOR);
        file.take((length - SECTOR) as u64).read_to_end(&mut bytes).map_err(failed)?;
        let bytes = Bytes::from(bytes);
        match frame::decode(&bytes, at.segment.salt, at.offset) {
            Decoded::Frame { payload, length } => {
                match LogFrame::decode(bytes.slice_ref(payload)) {
                    Ok(frame) => Ok(Some((frame, length))),
                    Err(_) => Err(damaged("is malformed")),
                }
            }
            Decoded::Unwritten => Ok(None),
            Decoded::Damage(what) => Err(damaged(what)),
        }
    }

    fn path(&self, at: &Cursor) -> PathBuf {
        self.disk.path().join(segment_name(at.segment.sequence))
    }
}
