//! Adding a tenant's prefix to the keys of its requests, and taking it off those of its answers.

use bytes::{Buf, Bytes};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    DeleteRangeRequest, PutRequest, RangeRequest, RangeResponse, TxnRequest, TxnResponse,
    WatchCreateRequest,
};
use chainfire_proto::mvccpb::KeyValue;

use super::Tenant;
use crate::store::Prefix;

pub trait Incoming {
    fn add(&mut self, tenant: &Tenant);
}

pub trait Outgoing {
    fn strip(&mut self, prefix: &Prefix);
}

fn add_to_range(key: &mut Bytes, end: &mut Bytes, tenant: &Tenant) {
    key.add(tenant);
    match &end[..] {
        [0] => end.clone_from(&tenant.prefix.end),
        _ => end.add(tenant),
    }
}

/// Before a tenant was made it had no keys, though a predecessor of the same name may have had.
fn keep_within_life(revision: &mut i64, tenant: &Tenant) {
    if *revision > 0 {
        *revision = tenant.created.max(*revision);
    }
}

/// What is empty has a meaning of its own, or is refused, so it stays empty.
impl Incoming for Bytes {
    fn add(&mut self, tenant: &Tenant) {
        if !self.is_empty() {
            *self = tenant.prefix.join(self);
        }
    }
}

impl Incoming for RangeRequest {
    fn add(&mut self, tenant: &Tenant) {
        keep_within_life(&mut self.revision, tenant);
        add_to_range(&mut self.key, &mut self.range_end, tenant);
    }
}

impl Incoming for PutRequest {
    fn add(&mut self, tenant: &Tenant) {
        self.key.add(tenant);
    }
}

impl Incoming for DeleteRangeRequest {
    fn add(&mut self, tenant: &Tenant) {
        add_to_range(&mut self.key, &mut self.range_end, tenant);
    }
}

impl Incoming for TxnRequest {
    fn add(&mut self, tenant: &Tenant) {
        for compare in &mut self.compare {
            add_to_range(&mut compare.key, &mut compare.range_end, tenant);
        }
        let operations = self.success.iter_mut().chain(&mut self.failure);
        for request in operations.filter_map(|operation| operation.request.as_mut()) {
            match request {
                Request::RequestRange(range) => range.add(tenant),
                Request::RequestPut(put) => put.add(tenant),
                Request::RequestDeleteRange(delete) => delete.add(tenant),
                Request::RequestTxn(nested) => nested.add(tenant),
            }
        }
    }
}

impl Incoming for WatchCreateRequest {
    fn add(&mut self, tenant: &Tenant) {
        keep_within_life(&mut self.start_revision, tenant);
        if self.key.is_empty() {
            self.key = Bytes::from_static(&[0]);
        }
        add_to_range(&mut self.key, &mut self.range_end, tenant);
    }
}

impl Outgoing for Bytes {
    fn strip(&mut self, prefix: &Prefix) {
        if self.starts_with(prefix) {
            self.advance(prefix.len());
        }
    }
}

impl Outgoing for KeyValue {
    fn strip(&mut self, prefix: &Prefix) {
        self.key.strip(prefix);
    }
}

impl<T: Outgoing> Outgoing for Vec<T> {
    fn strip(&mut self, prefix: &Prefix) {
        self.iter_mut().for_each(|each| each.strip(prefix));
    }
}

impl<T: Outgoing> Outgoing for Option<T> {
    fn strip(&mut self, prefix: &Prefix) {
        self.iter_mut().for_each(|each| each.strip(prefix));
    }
}

impl Outgoing for RangeResponse {
    fn strip(&mut self, prefix: &Prefix) {
        self.kvs.strip(prefix);
    }
}

impl Outgoing for TxnResponse {
    fn strip(&mut self, prefix: &Prefix) {
        self.responses.iter_mut().for_each(|operation| operation.response.strip(prefix));
    }
}

impl Outgoing for Response {
    fn strip(&mut self, prefix: &Prefix) {
        match self {
            Self::ResponseRange(range) => range.strip(prefix),
            Self::ResponsePut(put) => put.prev_kv.strip(prefix),
            Self::ResponseDeleteRange(delete) => delete.prev_kvs.strip(prefix),
            Self::ResponseTxn(nested) => nested.strip(prefix),
        }
    }
}
