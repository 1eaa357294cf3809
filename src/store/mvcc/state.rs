//! The MVCC state at one revision, and the lookups that the other modules build on.

use std::ops::ControlFlow::{self, Break, Continue};

use bytes::Bytes;
use chainfire_proto::etcdserverpb::ResponseHeader;
use chainfire_proto::internal::StateRow;

use super::index::{Index, MinRevisions, RangeStats, Version};
use super::revision::{FullRevision, Revision};
use super::rows::{delete_version, for_each_version};
use super::values::{NON_BLOCKING_STEPS, ReadMode, Values};
use crate::storage;
use crate::storage::backend::{Batch, Reader};
use crate::store::error::{Error, Refusal, Result};
use crate::store::key_range::{KeyRange, Prefix};
use crate::store::lease::LeaseTable;

/// Every retained version of every key. A clone takes constant time and never changes.
///
/// Invariants:
///
/// - `pruned_revision <= compact_revision <= revision`.
/// - The index holds every version that a read or watch at `compact_revision` or later can see.
///   It may also hold older versions that wait to be pruned.
/// - `values` can supply the value of every version in the index.
#[derive(Clone)]
pub struct Mvcc {
    /// The revision of the latest change, or 1 in a new store.
    pub revision: Revision,
    /// Reads before this revision are refused. It is -1 before the first compaction.
    pub compact_revision: Revision,
    /// The last compaction whose unreadable versions this member has finished dropping.
    pub pruned_revision: Revision,
    /// The last revision whose changes the backend holds.
    flushed_revision: Revision,
    pub(super) index: Index,
    pub(super) values: Values,
}

/// The keys under a prefix, as a tenant's limits count them.
pub struct Usage {
    pub keys: u64,
    /// The size of the keys and values. The prefix is left out, since the tenant never sees it.
    pub bytes: u64,
}

/// Reads.
impl Mvcc {
    /// Returns the metadata of a key at the latest revision, if the key exists.
    pub fn version(&self, key: &[u8]) -> Option<Version> {
        self.index.get(key, self.revision)
    }

    /// Returns the revision at which a key was last put, if the key exists.
    pub fn mod_revision(&self, key: &[u8]) -> Option<Revision> {
        self.version(key).map(|version| version.mod_revision)
    }

    /// Returns the revision of the last retained change within `range`, or 0 if there is none.
    pub fn last_change(&self, range: KeyRange) -> Revision {
        self.index.last_change(range)
    }

    /// Counts the keys and bytes of `range`, in logarithmic time.
    pub fn stats(&self, range: KeyRange) -> RangeStats {
        self.index.stats(range)
    }

    pub fn usage_below(&self, prefix: &Prefix) -> Usage {
        let stats = self.stats(prefix.range());
        Usage { keys: stats.live, bytes: stats.bytes - stats.live * prefix.len() as u64 }
    }

    pub fn first_key(&self, range: KeyRange) -> Option<Vec<u8>> {
        let mut first = None;
        self.index.for_each(range, self.revision, |key, _| {
            first = Some(key.to_vec());
            Break(())
        });
        first
    }

    /// Returns a key's latest value, and keeps it in the cache.
    pub fn get(&self, key: &[u8], mode: ReadMode) -> Result<Option<Bytes>> {
        self.version(key).map(|version| self.values.get_and_cache(&version, mode)).transpose()
    }

    /// Visits the keys of `range` in order with their latest values, and keeps those in the cache.
    pub fn scan(
        &self,
        range: KeyRange,
        mode: ReadMode,
        mut visit: impl FnMut(&[u8], Bytes) -> ControlFlow<()>,
    ) -> Result<()> {
        let (mut outcome, mut steps) = (Ok(()), 0);
        self.index.for_each(range, self.revision, |key, version| {
            steps += 1;
            let value = match mode {
                ReadMode::NonBlocking if steps > NON_BLOCKING_STEPS => Err(Error::WouldBlock),
                _ => self.values.get_and_cache(&version, mode),
            };
            value.map(|value| visit(key, value)).unwrap_or_else(|error| {
                outcome = Err(error);
                Break(())
            })
        });
        outcome
    }

    /// Returns the value of a version that this state holds.
    pub fn value(&self, version: &Version, mode: ReadMode) -> Result<Bytes> {
        self.values.get(version, mode)
    }

    /// Visits, in order, the full revision of each change to `range` from revision `from` on.
    pub fn locate_changes(
        &self,
        range: KeyRange,
        from: Revision,
        mut visit: impl FnMut(FullRevision),
    ) {
        let _ = self.index.for_each_change(range, from - 1, |change| {
            visit(change.version.full_revision());
            Continue(())
        });
    }

    /// Returns the version that a key had at a revision that has not been compacted.
    pub(in crate::store) fn version_at(&self, key: &[u8], revision: Revision) -> Option<Version> {
        self.index.get(key, revision)
    }

    /// Visits, in revision order, exactly the versions that the last compaction left.
    pub fn for_each_retained<E: From<Error>>(
        &self,
        mut visit: impl FnMut(Bytes, Version) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        self.for_each_unpruned(|key, version| {
            let is_retained = version.mod_revision >= self.compact_revision
                || self.index.get(&key, self.compact_revision) == Some(version);
            if is_retained { visit(key, version) } else { Ok(()) }
        })
    }

    /// Visits, in revision order, the retained versions and perhaps some that wait to be pruned.
    pub(super) fn for_each_unpruned<E: From<Error>>(
        &self,
        mut visit: impl FnMut(Bytes, Version) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut outcome = Ok(());
        let mut until_failure = |key, version| {
            if outcome.is_ok() {
                outcome = visit(key, version);
            }
        };
        for_each_version(self.values.reader(), &mut until_failure).map_err(Error::from)?;
        self.for_each_unflushed(&mut until_failure);
        outcome
    }

    /// Visits, in revision order, the retained versions that the backend does not hold yet.
    fn for_each_unflushed(&self, visit: &mut impl FnMut(Bytes, Version)) {
        let mut versions = Vec::new();
        let from = (self.flushed_revision + 1).max(self.compact_revision);
        // Changes before the compaction may have left the change list, so find them by key.
        let compacted = self.flushed_revision + 1..from;
        if !compacted.is_empty() {
            let minimum = MinRevisions { modified: compacted.start, ..Default::default() };
            self.index.for_each_above(KeyRange::ALL, from, minimum, |key, version| {
                if compacted.contains(&version.mod_revision) {
                    versions.push((Bytes::copy_from_slice(key), version));
                }
                Continue(())
            });
        }
        versions.sort_by_key(|(_, version)| version.full_revision());
        versions.into_iter().for_each(|(key, version)| visit(key, version));
        for change in self.index.changes_after(from - 1) {
            visit(Bytes::copy_from_slice(change.key), *change.version);
        }
    }

    /// Returns the revision to read at, given the one in a request. 0 or less means the latest.
    pub(in crate::store) fn check_read_revision(
        &self,
        requested: Revision,
    ) -> std::result::Result<Revision, Refusal> {
        match requested {
            Revision(..=0) => Ok(self.revision),
            _ if requested > self.revision => Err(Refusal::FutureRevision),
            _ if requested < self.compact_revision => Err(Refusal::Compacted),
            _ => Ok(requested),
        }
    }

    /// Returns a response header with only the revision set.
    pub(super) fn header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader { revision: self.revision.0, ..Default::default() })
    }
}

/// Loading, pruning and flushing, which only the state machine does.
impl Mvcc {
    /// Builds the index from the backend. Also returns the bytes that the quota charges for it.
    pub(in crate::store) fn load(
        reader: &Reader,
        state: &StateRow,
        cache_bytes: u64,
    ) -> storage::Result<(Self, u64)> {
        let (revision, compact_revision) =
            (Revision(state.revision), Revision(state.compact_revision));
        let (mut index, mut retained_bytes) = (Index::default(), 0);
        for_each_version(reader, &mut |key, version| {
            retained_bytes += version.retained_bytes(&key);
            index.restore(&key, version, compact_revision);
        })?;
        let mvcc = Self {
            revision,
            compact_revision,
            pruned_revision: Revision::NOT_COMPACTED,
            flushed_revision: revision,
            index,
            values: Values::new(reader.clone(), cache_bytes),
        };
        Ok((mvcc, retained_bytes))
    }

    /// Attaches every key to its lease, in a lease table that has just been loaded.
    pub(in crate::store) fn attach_keys(&self, leases: &mut LeaseTable) {
        self.index.for_each(KeyRange::ALL, self.revision, |key, version| {
            leases.attach(version.lease, key);
            Continue(())
        });
    }

    /// Drops versions that the last compaction made unreadable, looking at up to `limit` changes.
    /// Calls `dropped` with the bytes that the quota charged for each.
    pub(in crate::store) fn prune(
        &mut self,
        limit: usize,
        batch: &mut Batch,
        mut dropped: impl FnMut(u64),
    ) {
        let is_done = self.index.prune(self.compact_revision, limit, |key, version| {
            delete_version(batch, &version);
            dropped(version.retained_bytes(key));
        });
        if is_done {
            self.pruned_revision = self.compact_revision;
        }
    }

    pub(in crate::store) fn begin_flush(&mut self) {
        self.values.begin_flush();
    }

    /// Switches to a reader of the backend that holds every change up to `revision`.
    pub(in crate::store) fn end_flush(&mut self, reader: Reader, revision: Revision) {
        self.values.end_flush(reader);
        self.flushed_revision = revision;
    }

    /// Switches to a reader of another backend that holds the same rows.
    pub(in crate::store) fn change_backend(&mut self, reader: Reader) {
        self.values.change_backend(reader);
    }
}
