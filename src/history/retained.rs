//! The history that a member can tell from its store and from its log on disk.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};

use chainfire_proto::etcdserverpb::RangeRequest;
use chainfire_proto::internal::Entry;
use chainfire_proto::mvccpb::KeyValue;
use chainfire_proto::v1::{ChangesRequest, ChangesResponse, HistoryCursor, KeyChange};
use tracing::warn;

use super::author::{Origin, format_time, time_of};
use crate::storage::wal;
use crate::store::{self, KeyRange, ReadMode, Refusal, Revision, View};

const PAGE_BYTES: usize = 1 << 20;

/// Its methods block on the disk.
pub struct RetainedHistory<'a> {
    /// Only what it has flushed is reported, since only the backend knows each version's entry.
    pub view: &'a View,
    pub log: wal::Reader,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TimeError {
    #[error("this member's log has no times; give a revision instead, or use an archive")]
    NoTimes,
    #[error(
        "this member's log has no times from just then; the nearest later time is {}",
        format_time(*.0)
    )]
    Unrecorded(u64),
    #[error("the history of that time has been compacted; it begins at revision {0}")]
    Compacted(Revision),
}

impl RetainedHistory<'_> {
    /// Returns one page of the changes to a range.
    pub fn changes(&mut self, request: &ChangesRequest) -> store::Result<ChangesResponse> {
        let compacted = self.view.compact_revision;
        let cursor = request.cursor.clone().unwrap_or_else(|| {
            match compacted > request.from_revision.max(1) {
                true => HistoryCursor { revision: compacted.0, key: request.key.clone() },
                false => {
                    HistoryCursor { revision: request.from_revision.max(1), ..Default::default() }
                }
            }
        });
        let (found, next) = match cursor.key.is_empty() {
            true => self.since(Revision(cursor.revision), request)?,
            false => self.survivors(cursor, request)?,
        };
        let changes = self.describe(found, request.with_values);
        Ok(ChangesResponse { header: None, changes, next, compact_revision: compacted.0 })
    }

    /// Returns the revision that the store had at a time.
    pub fn revision_at(&mut self, time: u64) -> store::Result<Result<Revision, TimeError>> {
        let index = match self.last_entry_by(time) {
            Ok(index) => index,
            Err(error) => return Ok(Err(error)),
        };
        let is_later =
            |revision| Ok::<_, store::Error>(self.view.entry_of_revision(revision)? > Some(index));
        let (mut low, mut high) =
            (self.view.compact_revision.max(Revision(1)), self.view.flushed.revision);
        if is_later(low)? {
            return Ok(Err(TimeError::Compacted(low)));
        }
        while low < high {
            let middle = Revision((low.0 + high.0 + 1) / 2);
            (low, high) = if is_later(middle)? { (low, middle - 1) } else { (middle, high) };
        }
        Ok(Ok(low))
    }

    /// Returns the entry before the first one with a later time. That counts only if no entry is
    /// missing there, and none lacks its time.
    fn last_entry_by(&mut self, time: u64) -> Result<u64, TimeError> {
        let (mut known_through, mut later) = (None, None);
        self.for_each_entry(0, |entry| {
            let follows = known_through == Some(entry.index - 1);
            match time_of(&entry) {
                Some(proposed) if proposed > time => {
                    known_through = known_through.filter(|_| follows);
                    later = Some(proposed);
                    return Break(());
                }
                Some(_) => known_through = Some(entry.index),
                None => {
                    known_through = (follows && entry.command.is_empty()).then_some(entry.index)
                }
            }
            Continue(())
        });
        let is_complete = |&index: &u64| later.is_some() || index == self.view.applied.index;
        known_through
            .filter(is_complete)
            .ok_or(later.map_or(TimeError::NoTimes, TimeError::Unrecorded))
    }

    /// Returns the versions that were made before the last compaction, and were live at it.
    fn survivors(&self, cursor: HistoryCursor, request: &ChangesRequest) -> store::Result<Page> {
        let HistoryCursor { revision, key } = cursor;
        if self.view.compact_revision != revision {
            return Err(Refusal::Compacted.into());
        }
        if !KeyRange::new(&request.key, &request.range_end).contains(&key) && key != request.key {
            return Ok((Vec::new(), Some(HistoryCursor { revision, ..Default::default() })));
        }
        let (range_end, keys_only) = (request.range_end.clone(), !request.with_values);
        let range = RangeRequest { key, range_end, revision, keys_only, ..Default::default() };
        let page = self.view.page(&range, PAGE_BYTES, ReadMode::Blocking)?;
        let next = page.kvs.last().filter(|_| page.more).map(|last| [&last.key[..], &[0]].concat());
        let next = HistoryCursor { revision, key: next.unwrap_or_default().into() };
        let is_wanted =
            |kv: &KeyValue| (request.from_revision..revision).contains(&kv.mod_revision);
        let with_entry = |kv: KeyValue| Ok((self.view.entry_of_survivor(&kv.key)?, kv));
        Ok((
            page.kvs.into_iter().filter(is_wanted).map(with_entry).collect::<store::Result<_>>()?,
            Some(next),
        ))
    }

    fn since(&self, from: Revision, request: &ChangesRequest) -> store::Result<Page> {
        let end = self.view.flushed.revision;
        let range = KeyRange::new(&request.key, &request.range_end);
        let slice =
            self.view.history_slice(range, from.max(Revision(request.from_revision)), false)?;
        let mut found = Vec::new();
        for change in slice.changes() {
            let change = change?;
            if change.revision() <= end {
                found.push((self.view.entry_of_revision(change.revision())?, change.kv));
            }
        }
        let next = HistoryCursor { revision: slice.next.0, ..Default::default() };
        Ok((found, (slice.next <= end).then_some(next)))
    }

    fn describe(&mut self, found: Vec<Found>, with_values: bool) -> Vec<KeyChange> {
        let indexes = found.iter().filter_map(|(index, _)| *index);
        let mut origins = BTreeMap::from_iter(indexes.map(|index| (index, Origin::default())));
        if let (Some(&first), Some(&last)) = (origins.keys().next(), origins.keys().next_back()) {
            self.for_each_entry(first, |entry| {
                origins.entry(entry.index).and_modify(|origin| *origin = Origin::of_entry(&entry));
                if entry.index < last { Continue(()) } else { Break(()) }
            });
        }
        let unknown = Origin::default();
        let origin = |index: Option<u64>| index.and_then(|it| origins.get(&it)).unwrap_or(&unknown);
        found.into_iter().map(|(index, kv)| origin(index).describe(kv, with_values)).collect()
    }

    /// A segment may be purged while it is read. Its entries are then unknown, like older ones.
    fn for_each_entry(&mut self, first: u64, visit: impl FnMut(Entry) -> ControlFlow<()>) {
        if let Err(error) = self.log.for_each_committed(first, self.view.applied, visit) {
            warn!(%error, "cannot read the log for a history");
        }
    }
}

/// A version, with the index of the entry that made it.
type Found = (Option<u64>, KeyValue);
type Page = (Vec<Found>, Option<HistoryCursor>);
