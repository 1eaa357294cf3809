//! The commands that change keys.

use std::ops::ControlFlow::Continue;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    DeleteRangeRequest, DeleteRangeResponse, PutRequest, PutResponse, RangeResponse, TxnRequest,
    TxnResponse,
};

use super::index::Version;
use super::txn::{Operation, any_put};
use crate::store::rows::store_version;
use crate::store::{Change, KeyRange, Machine, Previous, ReadMode, Refusal, Result};

/// Keys that clients may read and watch, but that only the server's own services write.
pub const RESERVED_PREFIX: &str = "/_chainfire/";

/// One command's changes, which all get the same new revision.
pub struct Writer<'a> {
    machine: &'a mut Machine,
    changes: u32,
    /// Whether reserved keys may change.
    internal: bool,
    /// Whether anyone on this member will read the response. If not, no value is fetched for it.
    wants_response: bool,
}

impl<'a> Writer<'a> {
    pub fn new(machine: &'a mut Machine, internal: bool, wants_response: bool) -> Self {
        Self { machine, changes: 0, internal, wants_response }
    }

    pub fn put(mut self, request: &PutRequest) -> Result<PutResponse> {
        if self.is_protected(&request.key) {
            return Err(Refusal::ReservedKey.into());
        }
        self.machine.view.check_put(request)?;
        self.checked_put(request)
    }

    pub fn txn(mut self, request: &TxnRequest) -> Result<TxnResponse> {
        if any_put(request, &|put| self.is_protected(&put.key)) {
            return Err(Refusal::ReservedKey.into());
        }
        let plan = self.machine.view.plan(request, ReadMode::Blocking)?;
        let response = plan.run(&mut |operation| match operation {
            Operation::Range(range) if self.wants_response => {
                self.machine.view.range(range, ReadMode::Blocking).map(Response::ResponseRange)
            }
            Operation::Range(_) => Ok(Response::ResponseRange(RangeResponse::default())),
            Operation::Put(put) => self.checked_put(put).map(Response::ResponsePut),
            Operation::Delete(delete) => self.delete(delete).map(Response::ResponseDeleteRange),
        })?;
        Ok(TxnResponse { header: self.machine.view.header(), ..response })
    }

    pub fn delete(&mut self, request: &DeleteRangeRequest) -> Result<DeleteRangeResponse> {
        let view = &self.machine.view;
        let mut to_delete = Vec::new();
        let range = KeyRange::new(&request.key, &request.range_end);
        view.index.for_each(range, view.revision, |key, version| {
            if !self.is_protected(key) {
                to_delete.push((Bytes::copy_from_slice(key), version));
            }
            Continue(())
        });
        let mut prev_kvs = Vec::new();
        if request.prev_kv && self.wants_response {
            for (key, version) in &to_delete {
                prev_kvs.push(view.key_value(key.clone(), version, ReadMode::Blocking)?);
            }
        }
        let deleted = to_delete.len() as i64;
        to_delete.into_iter().for_each(|(key, _)| self.delete_key(key));
        Ok(DeleteRangeResponse { header: self.machine.view.header(), deleted, prev_kvs })
    }

    /// The key must exist.
    pub fn delete_key(&mut self, key: Bytes) {
        let deletion = self.next_version();
        self.record(key, deletion, &[]);
    }

    fn checked_put(&mut self, request: &PutRequest) -> Result<PutResponse> {
        let view = &self.machine.view;
        let key = Bytes::copy_from_slice(&request.key);
        let old = view.index.get(&key, view.revision);
        let prev_kv = old
            .filter(|_| request.ignore_value || (request.prev_kv && self.wants_response))
            .map(|old| view.key_value(key.clone(), &old, ReadMode::Blocking))
            .transpose()?;
        let value = match &prev_kv {
            Some(previous) if request.ignore_value => &previous.value,
            _ => &request.value,
        };

        let next = self.next_version();
        let version = Version {
            value_length: value.len() as u32,
            created: old.map_or(next.modified, |old| old.created),
            number: old.map_or(1, |old| old.number + 1),
            lease: old.filter(|_| request.ignore_lease).map_or(request.lease, |old| old.lease),
            ..next
        };
        self.record(key, version, value);
        let prev_kv = prev_kv.filter(|_| request.prev_kv);
        Ok(PutResponse { header: self.machine.view.header(), prev_kv })
    }

    /// The first change raises the store's revision, so later operations see it.
    fn next_version(&mut self) -> Version {
        self.machine.view.revision += i64::from(self.changes == 0);
        self.changes += 1;
        Version {
            modified: self.machine.view.revision,
            sub: self.changes - 1,
            ..Version::default()
        }
    }

    fn record(&mut self, key: Bytes, version: Version, value: &[u8]) {
        let Machine { view, batch, effects, .. } = self.machine;
        let stored = store_version(batch, &key, &version, value);
        if !stored.is_empty() {
            view.values.insert(version.revision(), stored.clone());
        }
        view.retained_bytes += version.retained_bytes(&key);

        let old = view.index.record(&key, version).filter(Version::is_live);
        view.leases.reattach(&key, old.map_or(0, |old| old.lease), version.lease);
        let previous = old.map_or(Previous::None, |old| {
            let cached = view.values.supersede(&old);
            // A watcher is shown the key as it was before this whole revision.
            let (before, value) = match old.modified < version.modified {
                true => (Some(old), cached),
                false => (view.previous(&key, &version), None),
            };
            let Some(before) = before else { return Previous::None };
            let value = value.or_else(|| view.values.in_memory(&before));
            value.map_or(Previous::NotLoaded(before), |value| {
                Previous::Known(before.key_value(key.clone(), value))
            })
        });
        effects.changes.push(Change { kv: version.key_value(key, stored), previous });
    }

    fn is_protected(&self, key: &[u8]) -> bool {
        !self.internal && key.starts_with(RESERVED_PREFIX.as_bytes())
    }
}
