//! Builders for the commands and transaction operations that the server itself proposes.

use bytes::Bytes;
use chainfire_proto::etcdserverpb::compare::{CompareTarget, TargetUnion};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{
    Compare, DeleteRangeRequest, PutRequest, RequestOp, TxnRequest,
};
use chainfire_proto::internal::AuthCommand;
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;

use super::key_range::Prefix;
use super::mvcc::Revision;

pub fn auth(change: Change) -> Kind {
    Kind::Auth(AuthCommand { change: Some(change) })
}

/// Wraps a request as one operation of a transaction.
pub fn step(request: Request) -> RequestOp {
    RequestOp { request: Some(request) }
}

pub fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> RequestOp {
    let (key, value) = (key.into(), value.into());
    step(Request::RequestPut(PutRequest { key, value, ..Default::default() }))
}

pub fn delete(key: impl Into<Bytes>) -> RequestOp {
    step(Request::RequestDeleteRange(DeleteRangeRequest { key: key.into(), ..Default::default() }))
}

/// Deletes every key under a prefix.
pub fn clear(Prefix { start: key, end: range_end }: Prefix) -> RequestOp {
    step(Request::RequestDeleteRange(DeleteRangeRequest { key, range_end, prev_kv: false }))
}

/// Builds a transaction that runs `success` if `key` was last put at `revision`. With `None`, the
/// key must not exist.
pub fn if_unchanged(
    key: impl Into<Bytes>,
    revision: Option<Revision>,
    success: Vec<RequestOp>,
) -> TxnRequest {
    let unchanged = Compare {
        key: key.into(),
        target: CompareTarget::Mod.into(),
        target_union: Some(TargetUnion::ModRevision(revision.unwrap_or_default().0)),
        ..Default::default()
    };
    TxnRequest { compare: vec![unchanged], success, failure: vec![] }
}
