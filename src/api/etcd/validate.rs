//! The checks on a KV request that need no state, in the order in which etcd makes them.

use std::collections::BTreeSet;

use chainfire_proto::etcdserverpb::range_request::{SortOrder, SortTarget};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{PutRequest, RangeRequest, RequestOp, TxnRequest};
use tonic::Status;

use crate::api::grpc::errors::invalid;
use crate::store::Refusal;

/// A deeper transaction could pass the decoder's recursion limit here, and then fail it once
/// wrapped in a log entry.
const MAX_TXN_DEPTH: usize = 48;

pub fn key(key: &[u8]) -> Result<(), Status> {
    require(!key.is_empty(), "key is not provided")
}

pub fn range(request: &RangeRequest) -> Result<(), Status> {
    key(&request.key)?;
    let is_known = SortOrder::try_from(request.sort_order).is_ok()
        && SortTarget::try_from(request.sort_target).is_ok();
    require(is_known, "invalid sort option")
}

pub fn put(request: &PutRequest) -> Result<(), Status> {
    key(&request.key)?;
    require(!request.ignore_value || request.value.is_empty(), "value is provided")?;
    require(!request.ignore_lease || request.lease == 0, "lease is provided")
}

pub fn txn(request: &TxnRequest, max_operations: usize) -> Result<(), Status> {
    check_operations(request, max_operations, 1)?;
    check_writes(&request.success)?;
    check_writes(&request.failure).map(drop)
}

/// Checks the number of operations, and each operation. As in etcd, a transaction counts the length
/// of its longest list against `max_operations`, and each nested transaction may use what is left.
fn check_operations(txn: &TxnRequest, max_operations: usize, depth: usize) -> Result<(), Status> {
    let count = txn.compare.len().max(txn.success.len()).max(txn.failure.len());
    require(
        count <= max_operations && depth <= MAX_TXN_DEPTH,
        "too many operations in txn request",
    )?;
    txn.compare.iter().try_for_each(|compare| key(&compare.key))?;
    txn.success.iter().chain(&txn.failure).try_for_each(|operation| match &operation.request {
        Some(Request::RequestRange(request)) => range(request),
        Some(Request::RequestPut(request)) => put(request),
        Some(Request::RequestDeleteRange(request)) => key(&request.key),
        Some(Request::RequestTxn(nested)) => {
            check_operations(nested, max_operations - count, depth + 1)
        }
        None => Err(Refusal::KeyNotFound.into()),
    })
}

/// The keys that one branch of a transaction may put, and the ranges that it may delete.
#[derive(Default)]
struct Writes<'a> {
    puts: BTreeSet<&'a [u8]>,
    /// Each is a key and a range end.
    deletes: Vec<(&'a [u8], &'a [u8])>,
}

impl<'a> Writes<'a> {
    fn put(&mut self, key: &'a [u8]) -> Result<(), Status> {
        // As in etcd, an end of `\0` is taken literally here, so such a range covers nothing.
        let covers = |&(start, end): &(&[u8], &[u8])| {
            if end.is_empty() { key == start } else { start <= key && key < end }
        };
        require(
            self.puts.insert(key) && !self.deletes.iter().any(covers),
            "duplicate key given in txn request",
        )
    }
}

/// Refuses a branch that could put a key twice, or put one that it deletes. Like etcd, it lets a
/// nested delete follow a nested put.
fn check_writes(branch: &[RequestOp]) -> Result<Writes<'_>, Status> {
    let requests = || branch.iter().filter_map(|operation| operation.request.as_ref());
    let mut all = Writes::default();
    for request in requests() {
        if let Request::RequestDeleteRange(delete) = request {
            all.deletes.push((&delete.key, &delete.range_end));
        }
    }
    for request in requests() {
        if let Request::RequestTxn(nested) = request {
            // Only one branch of the nested transaction runs, so the two may overlap.
            let (success, failure) =
                (check_writes(&nested.success)?, check_writes(&nested.failure)?);
            success.puts.union(&failure.puts).try_for_each(|key| all.put(key))?;
            all.deletes.extend(success.deletes.into_iter().chain(failure.deletes));
        }
    }
    for request in requests() {
        if let Request::RequestPut(put) = request {
            all.put(&put.key)?;
        }
    }
    Ok(all)
}

fn require(condition: bool, message: &str) -> Result<(), Status> {
    if condition { Ok(()) } else { Err(invalid(message)) }
}
