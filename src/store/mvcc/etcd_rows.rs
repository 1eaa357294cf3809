//! History as the rows of etcd's `key` bucket: out, for hashes and snapshots, and in.

use std::ops::ControlFlow::Continue;

use bytes::Bytes;
use chainfire_proto::internal::{LeaseRow, StateRow};
use chainfire_proto::mvccpb::KeyValue;
use prost::Message;

use super::index::{FullRevision, MinRevisions, Version};
use crate::storage::backend::{Batch, Table};
use crate::store::lease::table::{LEASE_BYTES, MAX_TTL_SECONDS};
use crate::store::rows::{STORE_BYTES, for_each_version, store_state, store_version};
use crate::store::{Error, KeyRange, ReadMode, View};

/// The key of a row. That of a deletion has a `t` after it.
pub fn etcd_revision(main: i64, sub: u32) -> Vec<u8> {
    [&main.to_be_bytes()[..], b"_", &u64::from(sub).to_be_bytes()].concat()
}

impl View {
    /// Visits the key and value of each row that the last compaction left, in order. Unless
    /// `with_values`, zeros of the same length stand for each of the users' values.
    pub fn for_each_etcd_row<E: From<Error>>(
        &self,
        with_values: bool,
        visit: impl FnMut(&[u8], Vec<u8>) -> Result<(), E>,
    ) -> Result<(), E> {
        let horizon = self.compact_revision;
        let is_retained = |key: &[u8], version: Version| {
            version.modified >= horizon || self.index.get(key, horizon) == Some(version)
        };
        self.etcd_rows(is_retained, with_values, visit)
    }

    /// `wanted` is also asked about versions that only wait to be pruned.
    pub(in crate::store) fn etcd_rows<E: From<Error>>(
        &self,
        wanted: impl Fn(&[u8], Version) -> bool,
        with_values: bool,
        mut visit: impl FnMut(&[u8], Vec<u8>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.for_each_retained(|key, version| {
            if !wanted(&key, version) {
                return Ok(());
            }
            let (key, value) = self.etcd_row(key, &version, with_values)?;
            visit(&key, value)
        })
    }

    /// The key and the value of one version's row.
    pub(in crate::store) fn etcd_row(
        &self,
        key: Bytes,
        version: &Version,
        with_value: bool,
    ) -> Result<(Vec<u8>, Vec<u8>), Error> {
        let mut revision = etcd_revision(version.modified, version.sub);
        let kv = if !version.is_live() {
            revision.push(b't');
            KeyValue { key, ..Default::default() }
        } else if with_value {
            self.key_value(key, version, ReadMode::Blocking)?
        } else {
            version.key_value(key, vec![0; version.value_length as usize].into())
        };
        Ok((revision, kv.encode_to_vec()))
    }

    /// Visits in revision order the retained versions, and perhaps some that wait to be pruned.
    pub(in crate::store) fn for_each_retained<E: From<Error>>(
        &self,
        mut visit: impl FnMut(Bytes, Version) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut outcome = Ok(());
        let mut until_failure = |key, version| {
            if outcome.is_ok() {
                outcome = visit(key, version);
            }
        };
        for_each_version(&self.flushed.reader, &mut until_failure).map_err(Error::from)?;
        self.for_each_unflushed(&mut until_failure);
        outcome
    }

    /// Visits in revision order the retained versions that the checkpoint does not have.
    fn for_each_unflushed(&self, visit: &mut impl FnMut(Bytes, Version)) {
        let mut versions = Vec::new();
        let from = (self.flushed.revision + 1).max(self.compact_revision);
        // Those behind the compaction may have left the list of changes already.
        let behind = self.flushed.revision + 1..from;
        if !behind.is_empty() {
            let minimum = MinRevisions { modified: behind.start, created: 0 };
            self.index.for_each_above(KeyRange::ALL, from, minimum, |key, version| {
                if behind.contains(&version.modified) {
                    versions.push((Bytes::copy_from_slice(key), version));
                }
                Continue(())
            });
        }
        versions.sort_by_key(|(_, version)| version.revision());
        versions.into_iter().for_each(|(key, version)| visit(key, version));
        for change in self.index.changes_after(from - 1) {
            visit(Bytes::copy_from_slice(change.key), *change.version);
        }
    }
}

/// A row of etcd's, checked.
pub struct EtcdRow {
    pub sub: u32,
    /// A deletion has only its key and revision. A row that only moves the revision has no key.
    pub kv: KeyValue,
}

impl EtcdRow {
    /// Far beyond any real revision or version, and far from overflow.
    pub const MAX_REVISION: i64 = 1 << 62;

    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self, &'static str> {
        let revision = || {
            let (main, rest) = key.split_first_chunk()?;
            let (sub, mark) = rest.strip_prefix(b"_")?.split_first_chunk()?;
            let main = Some(i64::from_be_bytes(*main))
                .filter(|main| (0..=Self::MAX_REVISION).contains(main))?;
            Some((main, u32::try_from(u64::from_be_bytes(*sub)).ok()?, mark))
        };
        let (main, sub, mark) = revision().ok_or("a revision is malformed")?;
        let kv = KeyValue::decode(value).map_err(|_| "a key's row is malformed")?;
        let is_put = kv.mod_revision == main
            && (1..=main).contains(&kv.create_revision)
            && (1..=Self::MAX_REVISION).contains(&kv.version);
        let kv = match mark {
            b"" if is_put && !kv.key.is_empty() => kv,
            b"" if value.is_empty() => KeyValue { mod_revision: main, ..kv },
            b"t" if !kv.key.is_empty() => {
                KeyValue { key: kv.key, mod_revision: main, ..Default::default() }
            }
            _ => return Err("a key's row contradicts its revision"),
        };
        Ok(Self { sub, kv })
    }
}

/// Builds a new backend's rows. The caller commits `batch` whenever it likes.
pub struct Import {
    pub batch: Batch,
    retained_bytes: u64,
    last: FullRevision,
}

impl Default for Import {
    fn default() -> Self {
        Self {
            batch: Batch::formatted(),
            retained_bytes: STORE_BYTES,
            last: FullRevision::default(),
        }
    }
}

impl Import {
    pub fn version(&mut self, EtcdRow { sub, kv }: EtcdRow) -> Result<(), &'static str> {
        let version = Version {
            modified: kv.mod_revision,
            sub,
            value_length: kv.value.len() as u32,
            created: kv.create_revision,
            number: kv.version,
            lease: kv.lease,
        };
        if version.revision() <= std::mem::replace(&mut self.last, version.revision()) {
            return Err("a revision appears twice");
        }
        if !kv.key.is_empty() {
            self.retained_bytes += version.retained_bytes(&kv.key);
            store_version(&mut self.batch, &kv.key, &version, &kv.value);
        }
        Ok(())
    }

    /// Returns false for a lease that could not have been granted.
    pub fn lease(&mut self, id: i64, lease: &LeaseRow) -> bool {
        self.batch.put_message(Table::Leases, &id.to_be_bytes(), lease);
        self.retained_bytes += LEASE_BYTES;
        id != 0 && lease.ttl_seconds <= MAX_TTL_SECONDS
    }

    pub fn last_revision(&self) -> i64 {
        self.last.main
    }

    /// The last batch. It fills in the retained bytes of `state`.
    pub fn finish(mut self, state: StateRow) -> Batch {
        store_state(&mut self.batch, &StateRow { retained_bytes: self.retained_bytes, ..state });
        self.batch
    }
}
