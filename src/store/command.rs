//! What can be known about a command or a transaction without applying it.

use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{DeleteRangeRequest, PutRequest, RequestOp, TxnRequest};
use chainfire_proto::internal::command::Kind;

use super::key_range::KeyRange;
use super::lease::LEASE_BYTES;

/// Whether a command can change Raft's configuration.
pub fn is_conf_change(kind: &Kind) -> bool {
    match kind {
        Kind::Wrapped(wrapped) => wrapped.is_conf_change,
        _ => matches!(kind, Kind::AddMember(_) | Kind::RemoveMember(_) | Kind::PromoteMember(_)),
    }
}

/// Whether a command that a peer has forwarded may enter the log. It may not if applying it would
/// stop the member, or if it hides a membership change from Raft inside a confined command.
pub fn is_valid_proposal(kind: &Kind) -> bool {
    match kind {
        Kind::Auth(command) => command.change.is_some(),
        Kind::Confined(confined) => {
            let inner = confined.command.as_ref().and_then(|command| command.kind.as_ref());
            inner.is_some_and(|inner| {
                !matches!(inner, Kind::Confined(_) | Kind::Wrapped(_))
                    && !is_conf_change(inner)
                    && is_valid_proposal(inner)
            })
        }
        _ => true,
    }
}

/// Whether both branches hold only ranges. As in etcd, a nested transaction counts as a write.
pub fn is_read_only(txn: &TxnRequest) -> bool {
    both_branches(txn).all(|request| matches!(request, Request::RequestRange(_)))
}

/// Whether any put, in any branch at any depth, satisfies `test`.
pub fn any_put(txn: &TxnRequest, test: &impl Fn(&PutRequest) -> bool) -> bool {
    both_branches(txn).any(|request| match request {
        Request::RequestPut(put) => test(put),
        Request::RequestTxn(nested) => any_put(nested, test),
        Request::RequestRange(_) | Request::RequestDeleteRange(_) => false,
    })
}

/// Returns the bytes that must be free under the quota to admit a command, as etcd counts them.
pub fn quota_cost(command: &Kind) -> u64 {
    fn of_put(put: &PutRequest) -> u64 {
        256 + (put.key.len() + put.value.len()) as u64
    }
    fn of_txn(txn: &TxnRequest) -> u64 {
        let of_request = |request: &Request| match request {
            Request::RequestPut(put) => of_put(put),
            Request::RequestTxn(nested) => of_txn(nested),
            Request::RequestRange(_) | Request::RequestDeleteRange(_) => 0,
        };
        let of_branch = |branch| requests(branch).map(of_request).sum::<u64>();
        of_branch(&txn.success).max(of_branch(&txn.failure))
    }
    match command {
        Kind::Put(put) => of_put(put),
        Kind::Txn(txn) => of_txn(txn),
        Kind::GrantLease(_) => LEASE_BYTES,
        Kind::Confined(confined) => {
            confined.command.iter().flat_map(|inner| &inner.kind).map(quota_cost).sum()
        }
        _ => 0,
    }
}

/// Returns the requests in one branch of a transaction.
pub fn requests(branch: &[RequestOp]) -> impl Iterator<Item = &Request> {
    branch.iter().filter_map(|operation| operation.request.as_ref())
}

/// Returns the requests in both branches of a transaction, without entering nested ones.
pub fn both_branches(txn: &TxnRequest) -> impl Iterator<Item = &Request> {
    requests(&txn.success).chain(requests(&txn.failure))
}

/// Whether a command names a key to write that begins with `prefix`, or a range to delete that may
/// hold one.
pub fn may_write(command: &Kind, prefix: &[u8]) -> bool {
    fn deletes(delete: &DeleteRangeRequest, prefix: &[u8]) -> bool {
        delete.key.starts_with(prefix)
            || KeyRange::new(&delete.key, &delete.range_end).contains(prefix)
    }
    fn in_txn(txn: &TxnRequest, prefix: &[u8]) -> bool {
        both_branches(txn).any(|request| match request {
            Request::RequestPut(put) => put.key.starts_with(prefix),
            Request::RequestDeleteRange(delete) => deletes(delete, prefix),
            Request::RequestTxn(nested) => in_txn(nested, prefix),
            Request::RequestRange(_) => false,
        })
    }
    match command {
        Kind::Put(put) => put.key.starts_with(prefix),
        Kind::DeleteRange(delete) => deletes(delete, prefix),
        Kind::Txn(txn) | Kind::FreeingTxn(txn) => in_txn(txn, prefix),
        Kind::Confined(confined) => {
            confined.command.iter().flat_map(|it| &it.kind).any(|it| may_write(it, prefix))
        }
        _ => false,
    }
}
