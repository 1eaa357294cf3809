//! The ways in which etcd's transactions differ from Chainfire's.

use bytes::Bytes;
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{RangeRequest, RequestOp, TxnRequest};
use chainfire_proto::internal::EtcdTxn;
use chainfire_proto::internal::etcd_txn::{Operation, operation};
use prost::Message;

use crate::store::command::{both_branches, requests};
use crate::store::key_range::KeyRange;

/// etcd limits nesting only by `--max-txn-ops`, which is 128 by default. This much fits the stack.
const MAX_DEPTH: usize = 256;

pub fn decode(encoded: Bytes) -> Option<TxnRequest> {
    decode_nested(encoded, MAX_DEPTH)
}

fn decode_nested(encoded: Bytes, depth_left: usize) -> Option<TxnRequest> {
    let depth_left = depth_left.checked_sub(1)?;
    let EtcdTxn { compare, success, failure } = EtcdTxn::decode(encoded).ok()?;
    let mut txn = TxnRequest { compare, ..TxnRequest::default() };
    for (operations, branch) in [(success, &mut txn.success), (failure, &mut txn.failure)] {
        for Operation { request } in operations {
            let request = match request {
                Some(operation::Request::Range(range)) => Request::RequestRange(range),
                Some(operation::Request::Put(put)) => Request::RequestPut(put),
                Some(operation::Request::DeleteRange(it)) => Request::RequestDeleteRange(it),
                Some(operation::Request::Txn(nested)) => {
                    Request::RequestTxn(decode_nested(nested, depth_left)?)
                }
                None => continue,
            };
            branch.push(RequestOp { request: Some(request) });
        }
    }
    Some(txn)
}

/// Before 3.7, only the member that proposed a Txn runs or checks its top-level Ranges. If one is
/// compacted or denied, the Txn fails on that member, and writes on all others.
pub fn skips_ranges(minor: u32) -> bool {
    minor < 7
}

pub fn remove_ranges(txn: &mut TxnRequest) {
    txn.success.retain(|operation| range_of(operation).is_none());
    txn.failure.retain(|operation| range_of(operation).is_none());
}

/// Makes a Txn fail on every member if one of its top-level Ranges fails. Each branch gets a last
/// operation, which repeats those Ranges in a nested Txn, where every release checks them. Returns
/// false, and changes nothing, if there is no such Range.
pub fn add_range_guards(txn: &mut TxnRequest) -> bool {
    if !both_branches(txn).any(|request| matches!(request, Request::RequestRange(_))) {
        return false;
    }
    for branch in [&mut txn.success, &mut txn.failure] {
        // Permissions are checked in both branches, and revisions only in the one that runs. So
        // a Range without a revision goes where it costs nothing.
        let mut guard = TxnRequest::default();
        for range in branch.iter().filter_map(range_of) {
            let side = if range.revision == 0 { &mut guard.failure } else { &mut guard.success };
            let count = RangeRequest { count_only: true, ..range.clone() };
            side.push(RequestOp { request: Some(Request::RequestRange(count)) });
        }
        branch.push(RequestOp { request: Some(Request::RequestTxn(guard)) });
    }
    true
}

pub fn remove_range_guards(txn: &mut TxnRequest) {
    txn.success.pop();
    txn.failure.pop();
}

/// Whether a Txn may put a key that it has deleted. etcd's check for duplicate keys misses some
/// such requests, and applying one makes it panic or damage its store.
pub fn may_put_deleted_key(txn: &TxnRequest) -> bool {
    deleted_by(txn, &[]).is_none()
}

/// Returns the ranges that a Txn may delete, or `None` if it may put a key in one of those or
/// of `earlier`.
fn deleted_by<'a>(txn: &'a TxnRequest, earlier: &[KeyRange<'a>]) -> Option<Vec<KeyRange<'a>>> {
    let mut by_either_branch = Vec::new();
    for branch in [&txn.success, &txn.failure] {
        let mut deleted = earlier.to_vec();
        for request in requests(branch) {
            match request {
                Request::RequestPut(put) if deleted.iter().any(|it| it.contains(&put.key)) => {
                    return None;
                }
                Request::RequestDeleteRange(it) => {
                    deleted.push(KeyRange::new(&it.key, &it.range_end))
                }
                Request::RequestTxn(nested) => deleted.extend(deleted_by(nested, &deleted)?),
                Request::RequestPut(_) | Request::RequestRange(_) => {}
            }
        }
        by_either_branch.extend_from_slice(&deleted[earlier.len()..]);
    }
    Some(by_either_branch)
}

fn range_of(operation: &RequestOp) -> Option<&RangeRequest> {
    if let Some(Request::RequestRange(range)) = &operation.request { Some(range) } else { None }
}
