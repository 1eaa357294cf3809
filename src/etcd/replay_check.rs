//! The replay check, which finds entries that etcd may have applied differently than Chainfire
//! does.
//!
//! A member that replayed such an entry could diverge from a member that found it already applied
//! in its database. etcd's files do not name its patch release, so an entry fails the check if any
//! patch release of that minor release would have applied it differently.

use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{AuthRoleGrantPermissionRequest, RequestOp, TxnRequest};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{AuthCommand, Caller, Command, Entry};
use prost::Message;

use super::import::Release;
use crate::store;
use crate::store::{Machine, Refusal, View, both_branches};

/// Applies `entry`. If etcd may have applied it differently, returns a description of it.
pub fn apply_and_check(
    machine: &mut Machine,
    entry: &Entry,
    release: Release,
) -> store::Result<Option<&'static str>> {
    let Command { kind, caller, .. } = Command::decode(entry.command.clone()).unwrap_or_default();
    if let Some(Kind::Auth(AuthCommand { change: Some(Change::GrantPermission(grant)) })) = &kind
        && may_duplicate(machine.view(), grant)
    {
        return Ok(Some("a second grant for one of several ranges that begin at the same key"));
    }
    let outcome = machine.apply(entry, false);
    drop(machine.take_effects());
    match (outcome, kind, caller) {
        // A refusal changes nothing, so this is still the view that the entry was checked against.
        (Err(store::Error::Refused(refusal)), Some(kind), Some(caller)) => {
            Ok(differing_refusal(machine.view(), &kind, &caller, refusal, release))
        }
        (Ok(_) | Err(store::Error::Refused(_)), ..) => Ok(None),
        (Err(error), ..) => Err(error),
    }
}

/// Describes a command that is refused here, if etcd may have carried it out.
fn differing_refusal(
    view: &View,
    kind: &Kind,
    caller: &Caller,
    refusal: Refusal,
    release: Release,
) -> Option<&'static str> {
    let access = view.access(caller);
    if refusal == Refusal::OldAuthRevision && caller.auth_revision > view.auth.revision() {
        return Some("a write whose token has an auth revision ahead of the store's");
    }
    // Before 3.5.36, raising an alarm turned off the permission checks.
    if release == Release::UpTo3_5
        && !view.alarms.is_empty()
        && access.check_command(kind) == Err(refusal)
    {
        return Some("a request that lacks the right, while an alarm is raised");
    }
    let Kind::Txn(txn) = kind else { return None };
    match refusal {
        // Before 3.5.33, 3.6.14 and 3.7.1, the NOSPACE alarm did not block a nested put.
        Refusal::NoSpace if !both_branches(txn).any(|op| matches!(op, Request::RequestPut(_))) => {
            Some("a Txn with only nested puts, under the NOSPACE alarm")
        }
        _ if release == Release::V3_7 => None,
        Refusal::PermissionDenied if has_newer_checks(txn) => {
            Some("a Txn that lacks the right for a nested Txn, or for a put's prev_kv or lease")
        }
        // Before 3.7, only the member that proposed a Txn ran or checked its top-level Ranges.
        Refusal::PermissionDenied if access.txn(&without_ranges(txn)).is_ok() => {
            Some("a writing Txn with a Range that is denied")
        }
        Refusal::Compacted | Refusal::FutureRevision if reads_at_a_revision(txn) => {
            Some("a writing Txn with a Range at a compacted or future revision")
        }
        _ => None,
    }
}

/// Whether a transaction has a part whose permissions only later patch releases of etcd check.
fn has_newer_checks(txn: &TxnRequest) -> bool {
    both_branches(txn).any(|request| match request {
        Request::RequestPut(put) => put.prev_kv || put.lease != 0,
        Request::RequestTxn(_) => true,
        Request::RequestRange(_) | Request::RequestDeleteRange(_) => false,
    })
}

fn without_ranges(txn: &TxnRequest) -> TxnRequest {
    let is_kept = |op: &RequestOp| !matches!(op.request, Some(Request::RequestRange(_)));
    let mut txn = txn.clone();
    txn.success.retain(is_kept);
    txn.failure.retain(is_kept);
    txn
}

fn reads_at_a_revision(txn: &TxnRequest) -> bool {
    both_branches(txn).any(|op| matches!(op, Request::RequestRange(range) if range.revision != 0))
}

/// Whether etcd would add a duplicate where Chainfire replaces a permission. etcd compares the new
/// permission only with the first one that has the same key.
fn may_duplicate(view: &View, grant: &AuthRoleGrantPermissionRequest) -> bool {
    let (Ok(granted), Some(new)) = (view.auth.permissions(&grant.name), &grant.perm) else {
        return false;
    };
    granted
        .iter()
        .filter(|old| old.key == new.key)
        .skip(1)
        .any(|old| old.range_end == new.range_end)
}
