//! Checking a confined command, which is a tenant's write to its own range of reserved keys.

use chainfire_proto::internal::Confined;
use chainfire_proto::internal::command::Kind;

use super::command::any_put;
use super::error::{Error, Refusal, Result};
use super::key_range::Prefix;
use super::mvcc::{Plan, ReadMode};
use super::view::View;

/// Returns the inner command, if it uses only its owner's leases and stays within its limits.
pub fn check_tenant_limits(view: &View, mut confined: Confined) -> Result<Kind> {
    let kind = confined.command.take().and_then(|command| command.kind);
    let kind = kind.ok_or(Error::UnknownCommand(view.applied.index))?;
    let is_foreign =
        |id| view.leases.get(id).is_some_and(|lease| lease.owner != confined.lease_owner);
    let (names_foreign_lease, puts) = match &kind {
        Kind::Put(put) => (is_foreign(put.lease), vec![put]),
        Kind::Txn(txn) => (
            any_put(txn, &|put| is_foreign(put.lease)),
            Plan::new(view, &view.leases, txn, ReadMode::Blocking)?.puts(),
        ),
        Kind::RevokeLease(id) => (is_foreign(*id), vec![]),
        _ => (false, vec![]),
    };
    if names_foreign_lease {
        return Err(Refusal::LeaseNotFound.into());
    }

    // Keys that the same command deletes still count as used.
    let (prefix, mut more_keys, mut more_bytes) = (Prefix::new(confined.prefix), 0, 0);
    for put in puts.into_iter().filter(|put| !put.ignore_value) {
        let old = view.version(&put.key).map(|old| i64::from(old.value_length));
        more_keys += i64::from(old.is_none());
        more_bytes += put.value.len() as i64 - old.unwrap_or(-(put.key.len() as i64));
    }
    let (used, prefix_bytes) = (view.usage_below(&prefix), prefix.len() as i64);
    let exceeds = |used: u64, more: i64, limit| {
        more > 0 && limit > 0 && used.saturating_add_signed(more) > limit
    };
    if exceeds(used.keys, more_keys, confined.max_keys)
        || exceeds(used.bytes, more_bytes - more_keys * prefix_bytes, confined.max_bytes)
    {
        return Err(Refusal::OverQuota.into());
    }
    Ok(kind)
}
