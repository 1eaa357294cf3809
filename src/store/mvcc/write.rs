//! Applying the commands that change keys.

use std::ops::ControlFlow::Continue;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    DeleteRangeRequest, DeleteRangeResponse, PutRequest, PutResponse, RangeResponse, TxnRequest,
    TxnResponse,
};

use super::history::{Change, PrevKv};
use super::index::Version;
use super::range::RangeRead;
use super::rows::put_version_rows;
use super::state::Mvcc;
use super::txn::{Operation, Plan, check_put};
use super::values::ReadMode;
use crate::storage::backend::Batch;
use crate::store::command::any_put;
use crate::store::error::{Refusal, Result};
use crate::store::key_range::KeyRange;
use crate::store::lease::{LeaseId, LeaseTable};
use crate::store::reserved::is_reserved;

/// Makes the changes of one command, which all get the same new revision.
///
/// Each public method makes all of its checks before its first change, so a refused command leaves
/// the state as it was. A command that changes no key does not raise the revision.
pub struct WriteTxn<'a> {
    pub mvcc: &'a mut Mvcc,
    pub leases: &'a mut LeaseTable,
    /// The size that the quota counts, which each change adds to.
    pub retained_bytes: &'a mut u64,
    /// Receives the rows for the backend.
    pub batch: &'a mut Batch,
    /// Receives the changes for watchers.
    pub changes: &'a mut Vec<Change>,
    /// The sub-revision of the next change. It starts at 0.
    pub next_sub: u32,
    /// The index of the entry that holds the command.
    pub entry_index: u64,
    /// Whether the command may change reserved keys.
    pub internal: bool,
    /// Whether this member will send the response. If not, no value is read just to fill it.
    pub wants_response: bool,
}

impl WriteTxn<'_> {
    pub fn put(mut self, request: &PutRequest) -> Result<PutResponse> {
        if self.is_protected(&request.key) {
            return Err(Refusal::ReservedKey.into());
        }
        check_put(self.mvcc, self.leases, request)?;
        self.write_put(request)
    }

    pub fn txn(mut self, request: &TxnRequest) -> Result<TxnResponse> {
        if any_put(request, &|put| self.is_protected(&put.key)) {
            return Err(Refusal::ReservedKey.into());
        }
        let plan = Plan::new(self.mvcc, self.leases, request, ReadMode::Blocking)?;
        let response = plan.run(&mut |operation| match operation {
            Operation::Range(range) if self.wants_response => {
                let read = RangeRead::new(self.mvcc, range, ReadMode::Blocking);
                read.response().map(Response::ResponseRange)
            }
            Operation::Range(_) => Ok(Response::ResponseRange(RangeResponse::default())),
            Operation::Put(put) => self.write_put(put).map(Response::ResponsePut),
            Operation::Delete(delete) => self.delete(delete).map(Response::ResponseDeleteRange),
        })?;
        Ok(TxnResponse { header: self.mvcc.header(), ..response })
    }

    /// Deletes a range, except for the reserved keys that the command may not change.
    pub fn delete(&mut self, request: &DeleteRangeRequest) -> Result<DeleteRangeResponse> {
        let mut to_delete = Vec::new();
        let range = KeyRange::new(&request.key, &request.range_end);
        self.mvcc.index.for_each(range, self.mvcc.revision, |key, version| {
            if !self.is_protected(key) {
                to_delete.push((Bytes::copy_from_slice(key), version));
            }
            Continue(())
        });
        let mut prev_kvs = Vec::new();
        if request.prev_kv && self.wants_response {
            for (key, version) in &to_delete {
                prev_kvs.push(self.mvcc.values.key_value(
                    key.clone(),
                    version,
                    ReadMode::Blocking,
                )?);
            }
        }
        let deleted = to_delete.len() as i64;
        to_delete.into_iter().for_each(|(key, _)| self.delete_key(key));
        Ok(DeleteRangeResponse { header: self.mvcc.header(), deleted, prev_kvs })
    }

    /// Deletes a key, which must exist.
    pub fn delete_key(&mut self, key: Bytes) {
        let tombstone = self.next_empty_version();
        self.add_change(key, tombstone, &[]);
    }

    /// Makes a put that has passed [`check_put`].
    fn write_put(&mut self, request: &PutRequest) -> Result<PutResponse> {
        let key = Bytes::copy_from_slice(&request.key);
        let old = self.mvcc.version(&key);
        let prev_kv = old
            .filter(|_| request.ignore_value || (request.prev_kv && self.wants_response))
            .map(|old| self.mvcc.values.key_value(key.clone(), &old, ReadMode::Blocking))
            .transpose()?;
        let value = match &prev_kv {
            Some(previous) if request.ignore_value => &previous.value,
            _ => &request.value,
        };

        let next = self.next_empty_version();
        let version = Version {
            value_length: value.len() as u32,
            create_revision: old.map_or(next.mod_revision, |old| old.create_revision),
            version: old.map_or(1, |old| old.version + 1),
            lease: old
                .filter(|_| request.ignore_lease)
                .map_or(LeaseId(request.lease), |old| old.lease),
            ..next
        };
        self.add_change(key, version, value);
        let prev_kv = prev_kv.filter(|_| request.prev_kv);
        Ok(PutResponse { header: self.mvcc.header(), prev_kv })
    }

    /// Returns a tombstone at the next full revision, which a put then fills in. The command's
    /// first change raises the store's revision, so that the later operations of a transaction see
    /// that change.
    fn next_empty_version(&mut self) -> Version {
        let sub = self.next_sub;
        self.next_sub += 1;
        if sub == 0 {
            self.mvcc.revision = self.mvcc.revision + 1;
        }
        Version { mod_revision: self.mvcc.revision, sub, ..Version::default() }
    }

    /// Adds one change to the backend batch, the unflushed values, the index, the lease table and
    /// the list for watchers, and counts it against the quota.
    fn add_change(&mut self, key: Bytes, version: Version, value: &[u8]) {
        let shared_value = put_version_rows(self.batch, &key, &version, value, self.entry_index);
        if !shared_value.is_empty() {
            self.mvcc.values.insert(version.full_revision(), shared_value.clone());
        }
        *self.retained_bytes += version.retained_bytes(&key);

        let old = self.mvcc.index.add_change(&key, version).filter(Version::is_live);
        let old_lease = old.unwrap_or_default().lease;
        if old_lease != version.lease {
            self.leases.detach(old_lease, &key);
            self.leases.attach(version.lease, &key);
        }
        let previous = old.map_or(PrevKv::None, |old| self.supersede(&key, old, &version));
        self.changes.push(Change { kv: version.key_value(key, shared_value), previous });
    }

    /// Evicts the value of `old` from the cache. Returns the `prev_kv` for watchers, which is the
    /// key as it was at the revision before `new`, ignoring earlier writes of the same transaction.
    fn supersede(&self, key: &Bytes, old: Version, new: &Version) -> PrevKv {
        let cached = self.mvcc.values.evict(&old);
        let (before, value) = if old.mod_revision < new.mod_revision {
            (Some(old), cached)
        } else {
            // The same transaction has already changed this key.
            let existed = new.create_revision != new.mod_revision
                && new.mod_revision > self.mvcc.compact_revision;
            (existed.then(|| self.mvcc.index.get(key, new.mod_revision - 1)).flatten(), None)
        };
        let Some(before) = before else { return PrevKv::None };
        match value.or_else(|| self.mvcc.values.in_memory(&before)) {
            Some(value) => PrevKv::Known(before.key_value(key.clone(), value)),
            None => PrevKv::NotLoaded(before),
        }
    }

    fn is_protected(&self, key: &[u8]) -> bool {
        !self.internal && is_reserved(key)
    }
}
