//! Changes as watchers see them, and reading past changes back from the index.

use std::cmp::Ordering;
use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;

use super::index::{ChangeRef, Version};
use super::revision::Revision;
use super::state::Mvcc;
use super::values::ReadMode;
use crate::store::error::{Refusal, Result};
use crate::store::key_range::KeyRange;

/// A slice of history ends with the revision that takes it past this size.
const SLICE_BYTES: usize = 1 << 20;

/// A put or a deletion of one key.
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    /// For a deletion, only the key and the revision are set.
    pub kv: KeyValue,
    pub previous: PrevKv,
}

/// The key as it was one revision before a change.
#[derive(Clone, Debug, PartialEq)]
pub enum PrevKv {
    /// The change created the key, or the revision before it has been compacted.
    None,
    Known(KeyValue),
    /// The key existed, and [`View::load_previous`](crate::store::View::load_previous) can read its
    /// value.
    NotLoaded(Version),
}

impl Change {
    pub fn revision(&self) -> Revision {
        Revision(self.kv.mod_revision)
    }

    pub fn is_deletion(&self) -> bool {
        self.kv.version == 0
    }

    /// Returns roughly the memory that the change holds. Its encoded event is no larger.
    pub fn bytes(&self) -> usize {
        let previous = match &self.previous {
            PrevKv::Known(kv) => kv.key.len() + kv.value.len(),
            PrevKv::None | PrevKv::NotLoaded(_) => 0,
        };
        size_of::<Self>() + self.kv.key.len() + self.kv.value.len() + previous
    }

    /// Returns the bytes that loading the previous value would add to [`Self::bytes`].
    pub fn unloaded_bytes(&self) -> usize {
        match &self.previous {
            PrevKv::NotLoaded(version) => self.kv.key.len() + version.value_length as usize,
            PrevKv::None | PrevKv::Known(_) => 0,
        }
    }

    /// Loads the previous value, unless the change's revision has been compacted.
    pub(in crate::store) fn with_previous(self, mvcc: &Mvcc) -> Result<Self> {
        let PrevKv::NotLoaded(version) = self.previous else { return Ok(self) };
        let kv = self.kv;
        let previous = match Revision(kv.mod_revision).cmp(&mvcc.compact_revision) {
            Ordering::Less => return Err(Refusal::Compacted.into()),
            Ordering::Equal => PrevKv::None,
            Ordering::Greater => PrevKv::Known(mvcc.values.key_value(
                kv.key.clone(),
                &version,
                ReadMode::Blocking,
            )?),
        };
        Ok(Self { kv, previous })
    }
}

/// The changes to a range in a run of whole revisions, found in the index. No value has been read.
pub struct HistorySlice<'a> {
    mvcc: &'a Mvcc,
    found: Vec<ChangeRef<'a>>,
    /// An upper bound on the encoded size of the slice's events.
    pub bytes: usize,
    /// The first revision that the slice does not cover.
    pub next: Revision,
}

impl<'a> HistorySlice<'a> {
    /// Finds a bounded slice of the changes to `range` from revision `from` on.
    pub(in crate::store) fn find(
        mvcc: &'a Mvcc,
        range: KeyRange,
        from: Revision,
        with_previous: bool,
    ) -> Result<Self> {
        if from < mvcc.compact_revision {
            return Err(Refusal::Compacted.into());
        }
        let next = from.max(mvcc.revision + 1);
        let mut slice = Self { mvcc, found: Vec::new(), bytes: 0, next };
        let _ = mvcc.index.for_each_change(range, from - 1, |change| {
            let revision = change.version.mod_revision;
            let begins_revision =
                slice.found.last().is_some_and(|last| last.version.mod_revision < revision);
            if begins_revision && slice.bytes >= SLICE_BYTES {
                slice.next = revision;
                return Break(());
            }
            let previous = with_previous.then(|| mvcc.index.before(change)).flatten();
            let versions = previous.iter().chain([change.version]);
            slice.bytes +=
                versions.map(|version| version.retained_bytes(change.key) as usize).sum::<usize>();
            slice.found.push(change);
            Continue(())
        });
        Ok(slice)
    }

    /// Reads the changes one at a time, without their previous values. It may read the disk.
    pub fn changes(&self) -> impl Iterator<Item = Result<Change>> {
        self.found.iter().map(|&change| {
            let key = Bytes::copy_from_slice(change.key);
            Ok(Change {
                kv: self.mvcc.values.key_value(key, change.version, ReadMode::Blocking)?,
                previous: self.mvcc.index.before(change).map_or(PrevKv::None, PrevKv::NotLoaded),
            })
        })
    }
}
