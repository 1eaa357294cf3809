//! The log as raft-rs reads it: the recent entries in memory, and the terms of the older ones that
//! are retained on disk.
//!
//! Nothing here touches the disk. Only flushed entries leave memory, and raft-rs asks for those
//! only to send them to a follower. It is then told to try again later, unless they have been
//! [fetched](LogCache::fetched).

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use chainfire_proto::internal::{Entry, HardState, Position};
use raft_rs::eraftpb::{self, ConfState, Snapshot};
use raft_rs::{GetEntriesContext, RaftState, StorageError};

use super::wire;
use crate::raft::state_machine::SnapshotSource;
use crate::storage::wal::Log;

/// What an entry costs in memory, beyond its command.
const ENTRY_OVERHEAD: usize = 96;

/// The implementation of raft-rs's `Storage`.
///
/// The retained log never begins after the flushed state, so a snapshot of that state and the log
/// together always reach the last entry.
pub struct LogCache {
    /// Positions among the entries that are only on disk. The first mark is just before the oldest
    /// retained entry, and the last is just before `entries`. The entries between two marks have
    /// the term of the later mark.
    marks: VecDeque<TermMarker>,
    /// About how many bytes lie between two marks.
    mark_interval: u64,
    /// The entries in memory, each with its [offset](TermMarker::cumulative_bytes).
    entries: VecDeque<(Entry, u64)>,
    /// Consecutive entries that have been read from the disk, by the follower that they are for.
    pub fetched: BTreeMap<u64, Vec<Entry>>,
    /// The hard state with which raft-rs starts.
    initial: HardState,
    /// The state that a snapshot would carry.
    pub flushed: Arc<dyn SnapshotSource>,
}

#[derive(Clone, Copy)]
struct TermMarker {
    at: Position,
    /// The cost of all entries up to and including this one.
    cumulative_bytes: u64,
}

impl LogCache {
    pub fn new(log: Log, flushed: Arc<dyn SnapshotSource>, mark_interval: usize) -> Self {
        let Log { base, mut entries, hard_state } = log;
        // A new commit index alone usually causes no write, so the flushed state may be ahead.
        let initial =
            HardState { commit: hard_state.commit.max(flushed.position().index), ..hard_state };
        let mut cache = Self {
            marks: [TermMarker { at: base, cumulative_bytes: 0 }].into(),
            mark_interval: mark_interval as u64,
            entries: VecDeque::new(),
            fetched: BTreeMap::new(),
            initial,
            flushed,
        };
        cache.append(entries.make_contiguous());
        cache.compact(0);
        cache
    }

    /// The index of the last entry that the state machine has flushed.
    pub fn flushed_index(&self) -> u64 {
        self.flushed.position().index
    }

    /// The index just before the oldest retained entry.
    pub fn truncated_index(&self) -> u64 {
        self.marks[0].at.index
    }

    /// The index just before the oldest entry in memory.
    pub fn last_evicted_index(&self) -> u64 {
        self.last_mark().at.index
    }

    /// The size of the retained entries after `index`. For those on disk only, it may be too
    /// large by the distance between two marks.
    pub fn bytes_after(&self, index: u64) -> usize {
        (self.offset(u64::MAX) - self.offset(index)) as usize
    }

    /// The size of the entries that the state machine has yet to flush.
    pub fn unflushed_bytes(&self) -> usize {
        self.bytes_after(self.flushed_index())
    }

    /// The entries in memory that follow `index`.
    pub fn after(&self, index: u64) -> impl Iterator<Item = &Entry> {
        let skipped =
            index.saturating_sub(self.last_evicted_index()).min(self.entries.len() as u64);
        self.entries.range(skipped as usize..).map(|(entry, _)| entry)
    }

    /// If entry `index` is on disk only, the last such entry of its term.
    pub fn end_of_term_on_disk(&self, index: u64) -> Option<Position> {
        let term = self.mark_from(index).filter(|_| index > self.truncated_index())?.term;
        Some(self.marks[self.marks.partition_point(|mark| mark.at.term <= term) - 1].at)
    }

    pub fn apply_snapshot(&mut self, base: Position) {
        self.marks = [TermMarker { at: base, cumulative_bytes: 0 }].into();
        self.entries = VecDeque::new();
    }

    pub fn append(&mut self, entries: &[Entry]) {
        let Some(first) = entries.first() else { return };
        self.entries.truncate((first.index - self.last_evicted_index() - 1) as usize);
        let mut offset = self.offset(u64::MAX);
        self.entries.extend(entries.iter().map(|entry| {
            offset += entry_size(entry) as u64;
            (entry.clone(), offset)
        }));
    }

    /// Drops the oldest flushed entries from memory, until it holds at most `max_bytes`.
    pub fn evict(&mut self, max_bytes: usize) {
        while self.last_evicted_index() < self.flushed_index()
            && self.bytes_after(self.last_evicted_index()) > max_bytes
        {
            self.evict_oldest();
        }
    }

    /// The earliest index after which at most `max_bytes` are retained, or else
    /// [`Self::last_evicted_index`].
    pub fn base_within(&self, max_bytes: usize) -> u64 {
        let least = self.offset(u64::MAX).saturating_sub(max_bytes as u64);
        let nth = self.marks.partition_point(|mark| mark.cumulative_bytes < least);
        self.marks.get(nth).map_or(self.last_evicted_index(), |mark| mark.at.index)
    }

    /// Stops retaining the entries through `index`, except any that are not flushed.
    pub fn compact(&mut self, index: u64) {
        // Entry 1 is never retained, so that a new member always begins with a snapshot. Only a
        // member that joined an etcd leader has that entry.
        let index = index.max(1).min(self.flushed_index());
        (self.last_evicted_index()..index).for_each(|_| self.evict_oldest());
        while self.marks.get(1).is_some_and(|next| next.at.index <= index) {
            self.marks.pop_front();
        }
        if self.truncated_index() < index {
            self.marks[0].at = Position { index, term: self.marks[1].at.term };
        }
    }

    fn evict_oldest(&mut self) {
        let (Entry { index, term, .. }, offset) =
            self.entries.pop_front().expect("the log reaches the flushed state");
        let last = self.last_mark();
        if last.at.term == term
            && let Some(before) = self.marks.iter().nth_back(1)
            && last.cumulative_bytes - before.cumulative_bytes < self.mark_interval
        {
            self.marks.pop_back();
        }
        self.marks.push_back(TermMarker { at: Position { index, term }, cumulative_bytes: offset });
    }

    fn last_mark(&self) -> TermMarker {
        self.marks[self.marks.len() - 1]
    }

    /// The first mark at or after `index`.
    fn mark_from(&self, index: u64) -> Option<Position> {
        Some(self.marks.get(self.marks.partition_point(|mark| mark.at.index < index))?.at)
    }

    fn offset(&self, index: u64) -> u64 {
        match index.saturating_sub(self.last_evicted_index()).min(self.entries.len() as u64) {
            0 => {
                let reached = self.marks.partition_point(|mark| mark.at.index <= index);
                self.marks[reached.saturating_sub(1)].cumulative_bytes
            }
            nth => self.entries[nth as usize - 1].1,
        }
    }
}

impl raft_rs::Storage for LogCache {
    fn initial_state(&self) -> raft_rs::Result<RaftState> {
        let HardState { term, vote, commit } = self.initial;
        let hard_state = eraftpb::HardState { term, vote, commit, ..Default::default() };
        // A member that is joining has no configuration until its first snapshot arrives.
        let has_joined = self.flushed_index() > 0;
        let conf_state = if has_joined { conf_state(&*self.flushed) } else { ConfState::default() };
        Ok(RaftState { hard_state, conf_state })
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft_rs::Result<Vec<eraftpb::Entry>> {
        let (count, max_size) = ((high - low) as usize, max_size.into().unwrap_or(u64::MAX));
        if low > self.last_evicted_index() {
            return Ok(limit_size(self.after(low - 1).take(count), max_size));
        }
        if low <= self.truncated_index() {
            return Err(StorageError::Compacted.into());
        }
        let fetched = self.fetched.values().find_map(|entries| starting_at(entries, low));
        let fetched = fetched.ok_or(StorageError::LogTemporarilyUnavailable)?;
        Ok(limit_size(fetched.iter().take(count), max_size))
    }

    fn term(&self, index: u64) -> raft_rs::Result<u64> {
        if index > self.last_evicted_index() {
            return Ok(self.after(index - 1).next().ok_or(StorageError::Unavailable)?.term);
        }
        let mark = self.mark_from(index).filter(|_| index >= self.truncated_index());
        Ok(mark.ok_or(StorageError::Compacted)?.term)
    }

    fn first_index(&self) -> raft_rs::Result<u64> {
        Ok(self.truncated_index() + 1)
    }

    fn last_index(&self) -> raft_rs::Result<u64> {
        Ok(self.last_evicted_index() + self.entries.len() as u64)
    }

    fn snapshot(&self, _: u64, to: u64) -> raft_rs::Result<Snapshot> {
        // A member ignores a snapshot that does not list it. The next flush will list it.
        self.flushed.members().find(to).ok_or(StorageError::SnapshotTemporarilyUnavailable)?;
        Ok(metadata(&*self.flushed))
    }
}

/// The part of some consecutive entries that begins with entry `index`, if that is among them.
pub fn starting_at(entries: &[Entry], index: u64) -> Option<&[Entry]> {
    let skipped = index.checked_sub(entries.first()?.index)?;
    entries.get(skipped as usize..).filter(|rest| !rest.is_empty())
}

/// Converts the entries that fit in `max_size`. raft-rs needs the first entry, whatever its size.
fn limit_size<'a>(entries: impl Iterator<Item = &'a Entry>, max_size: u64) -> Vec<eraftpb::Entry> {
    let mut size = 0;
    let entries = entries.take_while(|entry| {
        let is_first = size == 0;
        size += entry_size(entry) as u64;
        is_first || size <= max_size
    });
    entries.cloned().map(wire::entry_to_raft).collect()
}

/// Describes a snapshot to raft-rs. Its data travels on a stream of its own.
pub fn metadata(source: &dyn SnapshotSource) -> Snapshot {
    let mut snapshot = Snapshot::default();
    let metadata = snapshot.mut_metadata();
    Position { index: metadata.index, term: metadata.term } = source.position();
    metadata.set_conf_state(conf_state(source));
    snapshot
}

fn conf_state(source: &dyn SnapshotSource) -> ConfState {
    ConfState::from(source.members().ids_by_role())
}

/// The size of an entry, as every bound in bytes counts it.
pub fn entry_size(entry: &Entry) -> usize {
    ENTRY_OVERHEAD + entry.command.len()
}
