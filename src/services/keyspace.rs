//! A view of the store with the pending writes of a transaction laid over it.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use chainfire_proto::etcdserverpb::RequestOp;
use prost::Message;

use super::Result;
use super::error::malformed;
use crate::store;
use crate::store::{KeyRange, Prefix, ReadMode, View, ops};

/// The keys as a service sees them: reads see the view and the pending writes.
///
/// Nothing reaches the store until the caller proposes the result of `into_operations`. Journal
/// entries and cleared prefixes are not visible to reads.
pub struct Keyspace<'a> {
    pub view: &'a View,
    mode: ReadMode,
    /// The pending writes, where `None` is a deletion.
    writes: BTreeMap<Bytes, Option<Bytes>>,
    /// For each write of the request under way, the entry that `writes` had before it.
    undo: Vec<(Bytes, Option<Option<Bytes>>)>,
    journal_entries: Vec<(Bytes, Vec<u8>)>,
    cleared: Vec<Prefix>,
    bytes: usize,
}

impl<'a> Keyspace<'a> {
    pub fn new(view: &'a View, mode: ReadMode) -> Self {
        let (writes, undo, journal_entries, cleared) = Default::default();
        Self { view, mode, writes, undo, journal_entries, cleared, bytes: 0 }
    }

    pub(super) fn raw(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.writes.get(key) {
            Some(written) => Ok(written.clone()),
            None => Ok(self.view.get(key, self.mode)?),
        }
    }

    pub(super) fn get<M: Message + Default>(&self, key: &[u8]) -> Result<Option<M>> {
        self.raw(key)?.map(|value| decode(key, value)).transpose()
    }

    /// Returns up to `limit` keys under `prefix`, from `from` on, with their values. Neither `from`
    /// nor the returned keys include the prefix.
    pub(super) fn scan(
        &self,
        prefix: &Prefix,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        let (from, skip, mut found) = (prefix.join(from), prefix.len(), Vec::new());
        self.view.scan(KeyRange::new(&from, &prefix.end), self.mode, |key, value| {
            if !self.writes.contains_key(key) {
                found.push((Bytes::copy_from_slice(&key[skip..]), value));
            }
            if found.len() < limit { Continue(()) } else { Break(()) }
        })?;
        let written = self.writes.range::<[u8], _>((Bound::Included(&*from), Bound::Unbounded));
        let written = written
            .take_while(|(key, _)| key.starts_with(prefix))
            .filter_map(|(key, value)| Some((key.slice(skip..), value.clone()?)));
        found.extend(written.take(limit));
        found.sort_by(|a, b| a.0.cmp(&b.0));
        found.truncate(limit);
        Ok(found)
    }

    /// Fails in a non-blocking read, so that it is repeated on a thread that may block.
    pub(super) fn allow_long_read(&self) -> Result<()> {
        if self.mode == ReadMode::NonBlocking {
            Err(store::Error::WouldBlock.into())
        } else {
            Ok(())
        }
    }

    /// Returns the decoded values of the keys that [`Self::scan`] finds.
    pub(super) fn list<M: Message + Default>(
        &self,
        prefix: &Prefix,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<M>> {
        let found = self.scan(prefix, from, limit)?.into_iter();
        found
            .map(|(key, value)| M::decode(value).map_err(|_| malformed(&prefix.join(&key))))
            .collect()
    }

    pub(super) fn put(&mut self, key: impl Into<Bytes>, value: &impl Message) {
        self.write(key, Some(value.encode_to_vec().into()));
    }

    pub(super) fn write(&mut self, key: impl Into<Bytes>, value: Option<Bytes>) {
        let key = key.into();
        self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        let before = self.writes.insert(key.clone(), value);
        self.undo.push((key, before));
    }

    /// Appends an entry to the value that this transaction puts in a journal's key. Encoded
    /// messages merge when they are concatenated, so the key's history is a log of events, which
    /// compaction trims.
    pub(super) fn append_to_journal(&mut self, journal: impl Into<Bytes>, entry: &impl Message) {
        self.bytes += entry.encoded_len();
        self.journal_entries.push((journal.into(), entry.encode_to_vec()));
    }

    /// Deletes every key under a prefix. No later request in the transaction may read those keys.
    pub(super) fn clear(&mut self, prefix: Prefix) {
        self.cleared.push(prefix);
    }

    /// Runs one request, and keeps its writes only if it succeeds.
    pub(super) fn attempt<T>(&mut self, request: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.undo.clear();
        let (journal_entries, cleared) = (self.journal_entries.len(), self.cleared.len());
        request(self).inspect_err(|_| {
            self.journal_entries.truncate(journal_entries);
            self.cleared.truncate(cleared);
            while let Some((key, before)) = self.undo.pop() {
                match before {
                    Some(value) => self.writes.insert(key, value),
                    None => self.writes.remove(&key),
                };
            }
        })
    }

    /// Returns an upper bound on the size of the pending writes.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the operations of a transaction that makes the pending writes.
    pub(super) fn into_operations(self) -> Vec<RequestOp> {
        let mut journals = BTreeMap::<_, Vec<u8>>::new();
        for (key, entry) in self.journal_entries {
            journals.entry(key).or_default().extend(entry);
        }
        let is_kept = |key: &Bytes| !self.cleared.iter().any(|prefix| key.starts_with(prefix));
        let writes = self.writes.into_iter().filter(|(key, _)| is_kept(key));
        let mut operations = Vec::from_iter(writes.map(|(key, value)| match value {
            Some(value) => ops::put(key, value),
            None => ops::delete(key),
        }));
        operations.extend(journals.into_iter().map(|(key, value)| ops::put(key, value)));
        operations.extend(self.cleared.into_iter().map(ops::clear));
        operations
    }
}

pub fn decode<M: Message + Default>(key: &[u8], value: Bytes) -> Result<M> {
    M::decode(value).map_err(|_| malformed(key))
}
