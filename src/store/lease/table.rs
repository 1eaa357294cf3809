//! The replicated part of leases: which exist, and which keys hang on each.

use std::ops::ControlFlow::{self, Break, Continue};

use bytes::Bytes;
use chainfire_proto::internal::{GrantLease, LeaseRow, ReviewLeases};

use crate::storage::backend::Table;
use crate::store::mvcc::write::Writer;
use crate::store::tree::Tree;
use crate::store::{Machine, Refusal, Result};

/// What the quota charges for a lease.
pub const LEASE_BYTES: u64 = 64;
pub const MAX_TTL_SECONDS: i64 = 9_000_000_000;

#[derive(Clone, Default)]
pub struct LeaseTable {
    by_id: Tree<LeaseRow>,
    /// A lease's id followed by a key, for each attached key.
    attached: Tree<()>,
}

impl LeaseTable {
    pub fn get(&self, id: i64) -> Option<&LeaseRow> {
        self.by_id.get(&id.to_be_bytes())
    }

    pub fn for_each(&self, mut visit: impl FnMut(i64, &LeaseRow)) {
        self.by_id.scan(&[], |id, lease| {
            visit(i64::from_be_bytes(id.try_into().expect("`insert` wrote it")), lease);
            Continue(())
        });
    }

    /// The keys attached to a lease, in order.
    pub fn keys(&self, id: i64) -> Vec<Bytes> {
        let mut keys = Vec::new();
        self.scan_keys(id, |key| {
            keys.push(Bytes::copy_from_slice(key));
            Continue(())
        });
        keys
    }

    pub fn scan_keys(&self, id: i64, mut visit: impl FnMut(&[u8]) -> ControlFlow<()>) {
        self.attached.scan(&id.to_be_bytes(), |entry, ()| {
            entry.strip_prefix(&id.to_be_bytes()).map_or(Break(()), &mut visit)
        });
    }

    pub(in crate::store) fn insert(&mut self, id: i64, lease: LeaseRow) {
        self.by_id.insert(&id.to_be_bytes(), lease);
    }

    /// Moves a key between leases, where 0 is no lease.
    pub(in crate::store) fn reattach(&mut self, key: &[u8], from: i64, to: i64) {
        let entry = |id: i64| [&id.to_be_bytes(), key].concat();
        if from != to && from != 0 {
            self.attached.remove(&entry(from));
        }
        if from != to && to != 0 {
            self.attached.insert(&entry(to), ());
        }
    }
}

impl Machine {
    pub(in crate::store) fn grant_lease(&mut self, grant: GrantLease) -> Result<()> {
        let GrantLease { id, ttl_seconds, owner } = grant;
        if ttl_seconds > MAX_TTL_SECONDS {
            return Err(Refusal::LeaseTtlTooLarge.into());
        }
        if self.view.leases.get(id).is_some() {
            return Err(Refusal::LeaseExists.into());
        }
        let granted_at = self.view.applied.index;
        self.store_lease(id, LeaseRow { ttl_seconds, remaining_millis: 0, granted_at, owner });
        self.view.retained_bytes += LEASE_BYTES;
        self.effects.granted_ttls.push(ttl_seconds);
        self.effects.leases.push(id);
        Ok(())
    }

    pub(in crate::store) fn revoke_lease(&mut self, id: i64) -> Result<()> {
        self.view.leases.by_id.remove(&id.to_be_bytes()).ok_or(Refusal::LeaseNotFound)?;
        self.batch.delete(Table::Leases, &id.to_be_bytes());
        self.view.retained_bytes -= LEASE_BYTES;
        self.effects.leases.push(id);
        let keys = self.view.leases.keys(id);
        let mut writer = Writer::new(self, true, false);
        keys.into_iter().for_each(|key| writer.delete_key(key));
        Ok(())
    }

    /// A deposed leader's clock knows nothing of the renewals made since, so it counts only in
    /// an entry that this leader appended itself.
    pub(in crate::store) fn review_leases(&mut self, review: &ReviewLeases) -> Result<()> {
        if review.term != self.view.applied.term {
            return Err(Refusal::StaleTerm.into());
        }
        let reviewed = |machine: &Self, id| {
            machine.view.leases.get(id).filter(|lease| lease.granted_at <= review.as_of).cloned()
        };
        for &id in &review.expired {
            if reviewed(self, id).is_some() {
                self.revoke_lease(id)?;
            }
        }
        for checkpoint in &review.checkpoints {
            if let Some(lease) = reviewed(self, checkpoint.id) {
                let remaining_millis = checkpoint.remaining_millis;
                self.store_lease(checkpoint.id, LeaseRow { remaining_millis, ..lease });
            }
        }
        Ok(())
    }

    fn store_lease(&mut self, id: i64, lease: LeaseRow) {
        self.batch.put_message(Table::Leases, &id.to_be_bytes(), &lease);
        self.view.leases.insert(id, lease);
    }
}
