//! The table of leases and their attached keys.

use std::ops::ControlFlow::{self, Break, Continue};

use bytes::Bytes;
use chainfire_proto::internal::LeaseRow;

use super::id::LeaseId;
use crate::storage;
use crate::storage::backend::{Batch, Reader, Table};
use crate::store::rows::decode;
use crate::store::tree::Tree;

/// The bytes that the quota charges for a lease.
pub const LEASE_BYTES: u64 = 64;
/// The longest TTL that etcd grants.
pub const MAX_TTL_SECONDS: i64 = 9_000_000_000;

/// Every lease, and the keys that are attached to it. A clone takes constant time.
///
/// Leases are stored in the backend. Attachments are not: they are rebuilt from the keys at load.
#[derive(Clone, Default)]
pub struct LeaseTable {
    by_id: Tree<LeaseRow>,
    /// One entry for each attached key: the lease's id followed by the key.
    attached: Tree<()>,
}

impl LeaseTable {
    pub fn get(&self, id: impl Into<LeaseId>) -> Option<&LeaseRow> {
        self.by_id.get(&id.into().to_be_bytes())
    }

    pub fn for_each(&self, mut visit: impl FnMut(LeaseId, &LeaseRow)) {
        self.by_id.scan(&[], |id, lease| {
            let id = id.try_into().expect("every key is an id");
            visit(LeaseId(i64::from_be_bytes(id)), lease);
            Continue(())
        });
    }

    /// Returns the keys that are attached to a lease, in order.
    pub fn keys(&self, id: impl Into<LeaseId>) -> Vec<Bytes> {
        let mut keys = Vec::new();
        self.scan_keys(id.into(), |key| {
            keys.push(Bytes::copy_from_slice(key));
            Continue(())
        });
        keys
    }

    pub fn scan_keys(&self, id: LeaseId, mut visit: impl FnMut(&[u8]) -> ControlFlow<()>) {
        self.attached.scan(&id.to_be_bytes(), |entry, ()| {
            entry.strip_prefix(&id.to_be_bytes()).map_or(Break(()), &mut visit)
        });
    }

    /// Loads the leases, with no keys attached.
    pub(in crate::store) fn load(reader: &Reader) -> storage::Result<Self> {
        let mut table = Self::default();
        reader.for_each(Table::Leases, |id, row| {
            if id.len() != size_of::<LeaseId>() {
                return Err(reader.damaged("a lease has a malformed id"));
            }
            table.by_id.insert(id, decode(reader, row)?);
            Ok(())
        })?;
        Ok(table)
    }

    /// Adds or replaces a lease, here and in `batch`.
    pub(in crate::store) fn put(&mut self, id: LeaseId, lease: LeaseRow, batch: &mut Batch) {
        batch.put_message(Table::Leases, &id.to_be_bytes(), &lease);
        self.by_id.insert(&id.to_be_bytes(), lease);
    }

    /// Removes a lease, here and in `batch`. The caller must then delete its keys.
    pub(in crate::store) fn remove(&mut self, id: LeaseId, batch: &mut Batch) -> Option<LeaseRow> {
        let lease = self.by_id.remove(&id.to_be_bytes())?;
        batch.delete(Table::Leases, &id.to_be_bytes());
        Some(lease)
    }

    /// Attaches a key to a lease. It does nothing for the id that means no lease.
    pub(in crate::store) fn attach(&mut self, id: LeaseId, key: &[u8]) {
        if id != LeaseId::NONE {
            self.attached.insert(&attachment(id, key), ());
        }
    }

    pub(in crate::store) fn detach(&mut self, id: LeaseId, key: &[u8]) {
        if id != LeaseId::NONE {
            self.attached.remove(&attachment(id, key));
        }
    }
}

fn attachment(id: LeaseId, key: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes(), key].concat()
}
