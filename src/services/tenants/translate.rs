//! Adds a tenant's prefix to the keys of its requests, and removes it from the keys of its
//! responses.

use bytes::{Buf, Bytes};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    DeleteRangeRequest, DeleteRangeResponse, PutRequest, PutResponse, RangeRequest, RangeResponse,
    TxnRequest, TxnResponse, WatchCreateRequest,
};
use chainfire_proto::mvccpb::KeyValue;

use super::Tenant;
use crate::store::Prefix;

/// A request whose keys can be converted from a client's to the stored ones.
pub trait AddPrefix {
    fn add_prefix(&mut self, tenant: &Tenant);
}

/// A response whose keys can be converted from the stored ones to a client's.
pub trait RemovePrefix {
    fn remove_prefix(&mut self, prefix: &Prefix);
}

/// A range end of `\0` means every key from the start, which for a tenant ends with its prefix.
fn add_to_range(key: &mut Bytes, end: &mut Bytes, tenant: &Tenant) {
    key.add_prefix(tenant);
    match &end[..] {
        [0] => end.clone_from(&tenant.prefix.end),
        _ => end.add_prefix(tenant),
    }
}

/// Raises a revision to the one at which the tenant was created. Earlier revisions could show the
/// keys of a deleted tenant with the same name.
fn clamp_to_creation(revision: &mut i64, tenant: &Tenant) {
    if *revision > 0 {
        *revision = tenant.created.max(*revision);
    }
}

/// An empty key or range end has a meaning of its own, or is refused, so it stays empty.
impl AddPrefix for Bytes {
    fn add_prefix(&mut self, tenant: &Tenant) {
        if !self.is_empty() {
            *self = tenant.prefix.join(self);
        }
    }
}

impl AddPrefix for RangeRequest {
    fn add_prefix(&mut self, tenant: &Tenant) {
        clamp_to_creation(&mut self.revision, tenant);
        add_to_range(&mut self.key, &mut self.range_end, tenant);
    }
}

impl AddPrefix for PutRequest {
    fn add_prefix(&mut self, tenant: &Tenant) {
        self.key.add_prefix(tenant);
    }
}

impl AddPrefix for DeleteRangeRequest {
    fn add_prefix(&mut self, tenant: &Tenant) {
        add_to_range(&mut self.key, &mut self.range_end, tenant);
    }
}

impl AddPrefix for TxnRequest {
    fn add_prefix(&mut self, tenant: &Tenant) {
        for compare in &mut self.compare {
            add_to_range(&mut compare.key, &mut compare.range_end, tenant);
        }
        let operations = self.success.iter_mut().chain(&mut self.failure);
        for request in operations.filter_map(|operation| operation.request.as_mut()) {
            match request {
                Request::RequestRange(range) => range.add_prefix(tenant),
                Request::RequestPut(put) => put.add_prefix(tenant),
                Request::RequestDeleteRange(delete) => delete.add_prefix(tenant),
                Request::RequestTxn(nested) => nested.add_prefix(tenant),
            }
        }
    }
}

impl AddPrefix for WatchCreateRequest {
    fn add_prefix(&mut self, tenant: &Tenant) {
        clamp_to_creation(&mut self.start_revision, tenant);
        if self.key.is_empty() {
            self.key = Bytes::from_static(&[0]);
        }
        add_to_range(&mut self.key, &mut self.range_end, tenant);
    }
}

impl RemovePrefix for Bytes {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        if self.starts_with(prefix) {
            self.advance(prefix.len());
        }
    }
}

impl RemovePrefix for KeyValue {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        self.key.remove_prefix(prefix);
    }
}

impl<T: RemovePrefix> RemovePrefix for Vec<T> {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        self.iter_mut().for_each(|each| each.remove_prefix(prefix));
    }
}

impl<T: RemovePrefix> RemovePrefix for Option<T> {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        self.iter_mut().for_each(|each| each.remove_prefix(prefix));
    }
}

impl RemovePrefix for RangeResponse {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        self.kvs.remove_prefix(prefix);
    }
}

impl RemovePrefix for PutResponse {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        self.prev_kv.remove_prefix(prefix);
    }
}

impl RemovePrefix for DeleteRangeResponse {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        self.prev_kvs.remove_prefix(prefix);
    }
}

impl RemovePrefix for TxnResponse {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        self.responses.iter_mut().for_each(|operation| operation.response.remove_prefix(prefix));
    }
}

impl RemovePrefix for Response {
    fn remove_prefix(&mut self, prefix: &Prefix) {
        match self {
            Self::ResponseRange(range) => range.remove_prefix(prefix),
            Self::ResponsePut(put) => put.remove_prefix(prefix),
            Self::ResponseDeleteRange(delete) => delete.remove_prefix(prefix),
            Self::ResponseTxn(nested) => nested.remove_prefix(prefix),
        }
    }
}
