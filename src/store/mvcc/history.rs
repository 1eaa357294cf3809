//! Changes as watchers see them, and reading them back from history.

use std::cmp::Ordering;
use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;

use super::index::{Record, Version};
use crate::store::{KeyRange, ReadMode, Refusal, Result, View};

/// A slice of history ends with the revision that takes it past this.
const SLICE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    /// For a deletion, only the key and the revision are set.
    pub kv: KeyValue,
    pub previous: Previous,
}

/// The key as it was one revision before a change.
#[derive(Clone, Debug, PartialEq)]
pub enum Previous {
    /// The change created it, or that revision is compacted.
    None,
    Known(KeyValue),
    /// There is one, and [`View::load_previous`] can fetch its value.
    NotLoaded(Version),
}

impl Change {
    pub fn is_deletion(&self) -> bool {
        self.kv.version == 0
    }

    /// About how much memory it holds. Its event takes no more than that when encoded.
    pub fn bytes(&self) -> usize {
        let previous = match &self.previous {
            Previous::Known(kv) => kv.key.len() + kv.value.len(),
            Previous::None | Previous::NotLoaded(_) => 0,
        };
        size_of::<Self>() + self.kv.key.len() + self.kv.value.len() + previous
    }

    /// What loading its previous value would add to [`Self::bytes`].
    pub fn unloaded_bytes(&self) -> usize {
        match &self.previous {
            Previous::NotLoaded(version) => self.kv.key.len() + version.value_length as usize,
            Previous::None | Previous::Known(_) => 0,
        }
    }
}

/// Whole revisions of the changes to a range, found in the index. No value has been read yet.
pub struct HistorySlice<'a> {
    view: &'a View,
    found: Vec<Record<'a>>,
    /// No less than its events take when encoded.
    pub bytes: usize,
    /// The first revision that it does not cover.
    pub next: i64,
}

impl HistorySlice<'_> {
    /// Reads the changes one at a time, without their previous values. It may read the disk.
    pub fn changes(&self) -> impl Iterator<Item = Result<Change>> {
        self.found.iter().map(|&change| {
            let key = Bytes::copy_from_slice(change.key);
            Ok(Change {
                kv: self.view.key_value(key, change.version, ReadMode::Blocking)?,
                previous: self
                    .view
                    .index
                    .before(change)
                    .map_or(Previous::None, Previous::NotLoaded),
            })
        })
    }
}

impl View {
    /// Finds a bounded slice of the changes to `range` from revision `from` on.
    pub fn history_slice(
        &self,
        range: KeyRange,
        from: i64,
        with_previous: bool,
    ) -> Result<HistorySlice<'_>> {
        if from < self.compact_revision {
            return Err(Refusal::Compacted.into());
        }
        let next = from.max(self.revision + 1);
        let mut slice = HistorySlice { view: self, found: Vec::new(), bytes: 0, next };
        let _ = self.index.for_each_change(range, from - 1, |change| {
            let revision = change.version.modified;
            let begins_revision =
                slice.found.last().is_some_and(|it| it.version.modified < revision);
            if begins_revision && slice.bytes >= SLICE_BYTES {
                slice.next = revision;
                return Break(());
            }
            let previous = with_previous.then(|| self.index.before(change)).flatten();
            let versions = previous.iter().chain([change.version]);
            slice.bytes += versions.map(|it| it.retained_bytes(change.key) as usize).sum::<usize>();
            slice.found.push(change);
            Continue(())
        });
        Ok(slice)
    }

    /// Visits the revision of each change to `range` from `from` on, and its number within that.
    pub fn locate_changes(&self, range: KeyRange, from: i64, mut visit: impl FnMut(i64, usize)) {
        let _ = self.index.for_each_change(range, from - 1, |Record { version, .. }| {
            visit(version.modified, version.sub as usize);
            Continue(())
        });
    }

    /// Fetches a change's previous value, unless a compaction has passed the change itself. It may
    /// read the disk.
    pub fn load_previous(&self, Change { kv, previous }: Change) -> Result<Change> {
        let Previous::NotLoaded(version) = previous else { return Ok(Change { kv, previous }) };
        let previous = match kv.mod_revision.cmp(&self.compact_revision) {
            Ordering::Less => return Err(Refusal::Compacted.into()),
            Ordering::Equal => Previous::None,
            Ordering::Greater => {
                Previous::Known(self.key_value(kv.key.clone(), &version, ReadMode::Blocking)?)
            }
        };
        Ok(Change { kv, previous })
    }

    pub(in crate::store) fn previous(&self, key: &[u8], version: &Version) -> Option<Version> {
        let is_creation = version.created == version.modified;
        let is_readable = version.modified > self.compact_revision;
        (!is_creation && is_readable).then(|| self.index.get(key, version.modified - 1))?
    }
}
