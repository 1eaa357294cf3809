//! Building the rows of a new backend from data that did not come through the log.

use chainfire_proto::internal::{LeaseRow, StateRow};
use chainfire_proto::mvccpb::KeyValue;

use super::lease::{LEASE_BYTES, LeaseId, MAX_TTL_SECONDS};
use super::mvcc::{FullRevision, Revision, Version, put_version_rows};
use super::rows::{STORE_BYTES, put_state_row};
use crate::storage::backend::{Batch, Table};

/// Collects the rows of a new backend.
///
/// Add the versions in revision order, and the leases in any order. The caller may take and commit
/// `batch` at any time, and must commit the batch that [`Self::finish`] returns last.
pub struct Import {
    pub batch: Batch,
    retained_bytes: u64,
    last: FullRevision,
}

impl Default for Import {
    fn default() -> Self {
        let (batch, last) = (Batch::formatted(), FullRevision::default());
        Self { batch, retained_bytes: STORE_BYTES, last }
    }
}

impl Import {
    /// Adds the change with sub-revision `sub`. A `kv` with no key only advances the revision.
    pub fn add_version(&mut self, kv: &KeyValue, sub: u32) -> Result<(), &'static str> {
        let version = Version {
            mod_revision: Revision(kv.mod_revision),
            sub,
            value_length: kv.value.len() as u32,
            create_revision: Revision(kv.create_revision),
            version: kv.version,
            lease: LeaseId(kv.lease),
        };
        if version.full_revision() <= std::mem::replace(&mut self.last, version.full_revision()) {
            return Err("a revision appears twice");
        }
        if !kv.key.is_empty() {
            self.retained_bytes += version.retained_bytes(&kv.key);
            put_version_rows(&mut self.batch, &kv.key, &version, &kv.value, 0);
        }
        Ok(())
    }

    /// Adds a lease. Returns false if no such lease could have been granted.
    pub fn add_lease(&mut self, id: LeaseId, lease: &LeaseRow) -> bool {
        self.batch.put_message(Table::Leases, &id.to_be_bytes(), lease);
        self.retained_bytes += LEASE_BYTES;
        id != LeaseId::NONE && lease.ttl_seconds <= MAX_TTL_SECONDS
    }

    pub fn last_revision(&self) -> Revision {
        self.last.main
    }

    /// Returns the last batch, which holds `state` with its retained bytes filled in.
    pub fn finish(mut self, state: StateRow) -> Batch {
        put_state_row(&mut self.batch, &StateRow { retained_bytes: self.retained_bytes, ..state });
        self.batch
    }
}
