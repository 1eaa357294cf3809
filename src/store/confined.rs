//! Writes to a range that has been set aside: its limits, and whose leases it may use.

use chainfire_proto::internal::Confined;
use chainfire_proto::internal::command::Kind;

use super::mvcc::txn::any_put;
use super::{Error, Prefix, ReadMode, Refusal, Result, View};

impl View {
    /// The keys and bytes that limits apply to. Keys count without the prefix, which their users
    /// never see.
    pub fn usage_below(&self, prefix: &Prefix) -> (u64, u64) {
        let used = self.stats(prefix.range());
        (used.live, used.bytes - used.live * prefix.len() as u64)
    }

    /// The command within, if it uses only its owner's leases and keeps within its limits.
    pub(super) fn admit(&self, mut confined: Confined) -> Result<Kind> {
        let kind = confined.command.take().and_then(|command| command.kind);
        let kind = kind.ok_or(Error::UnknownCommand(self.applied.index))?;
        let is_foreign =
            |id| self.leases.get(id).is_some_and(|lease| lease.owner != confined.lease_owner);
        let (names_foreign_lease, puts) = match &kind {
            Kind::Put(put) => (is_foreign(put.lease), vec![put]),
            Kind::Txn(txn) => (
                any_put(txn, &|put| is_foreign(put.lease)),
                self.plan(txn, ReadMode::Blocking)?.puts(),
            ),
            Kind::RevokeLease(id) => (is_foreign(*id), vec![]),
            _ => (false, vec![]),
        };
        if names_foreign_lease {
            return Err(Refusal::LeaseNotFound.into());
        }

        // What the same command deletes is not counted in its favour.
        let (prefix, mut more_keys, mut more_bytes) = (Prefix::new(confined.prefix), 0, 0);
        for put in puts.into_iter().filter(|put| !put.ignore_value) {
            let old = self.version(&put.key).map(|old| i64::from(old.value_length));
            more_keys += i64::from(old.is_none());
            more_bytes += put.value.len() as i64 - old.unwrap_or(-(put.key.len() as i64));
        }
        let ((keys, bytes), hidden) = (self.usage_below(&prefix), prefix.len() as i64);
        let exceeds = |used: u64, more: i64, limit| {
            more > 0 && limit > 0 && used.saturating_add_signed(more) > limit
        };
        if exceeds(keys, more_keys, confined.max_keys)
            || exceeds(bytes, more_bytes - more_keys * hidden, confined.max_bytes)
        {
            return Err(Refusal::OverQuota.into());
        }
        Ok(kind)
    }
}
