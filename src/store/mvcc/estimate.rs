//! Estimating the size of a response from the index alone, so that memory quota can be reserved
//! before any value is read.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use chainfire_proto::etcdserverpb::range_request::SortTarget;
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{RangeRequest, RangeResponse, RequestOp, TxnRequest};
use chainfire_proto::internal::command::Kind;
use prost::encoding::encoded_len_varint;

use super::index::Version;
use super::range::{RangeRead, is_in_key_order, limit, sort_candidates};
use super::revision::Revision;
use super::state::Mvcc;
use super::values::ReadMode;
use crate::store::error::Result;
use crate::store::lease::LeaseId;

/// The estimated size of a Range response.
pub struct SizeEstimate {
    /// An upper bound on the encoded size of the response's `kvs`. For a sort by value, it also
    /// covers every value that the sort compares.
    pub bytes: usize,
    /// Whether `bytes` is exactly the encoded size of `kvs`, as it is for a range in key order.
    pub is_exact: bool,
    /// The response without its `kvs`. Its `more` is valid only if the estimate is exact.
    pub rest: RangeResponse,
}

/// Estimates the sizes of responses from the index of one state.
pub struct SizeEstimator<'a> {
    pub mvcc: &'a Mvcc,
    pub mode: ReadMode,
}

impl SizeEstimator<'_> {
    pub fn range(&self, request: &RangeRequest) -> Result<SizeEstimate> {
        let count = RangeRead::new(self.mvcc, request, self.mode).count()?;
        let (bytes, more) = self.size_of_matches(request)?;
        let rest = RangeResponse { header: self.mvcc.header(), kvs: Vec::new(), more, count };
        Ok(SizeEstimate { bytes, is_exact: is_in_key_order(request), rest })
    }

    /// Estimates the keys and values in a command's response, if the command were applied next.
    pub fn command(&self, command: &Kind) -> Result<usize> {
        match command {
            Kind::Put(put) if put.prev_kv => self.size_of_keys(&put.key, &Bytes::new()),
            Kind::DeleteRange(delete) if delete.prev_kv => {
                self.size_of_keys(&delete.key, &delete.range_end)
            }
            Kind::Txn(txn) => self.txn(txn),
            _ => Ok(0),
        }
    }

    /// Estimates a transaction's response by the larger of its two branches.
    pub fn txn(&self, txn: &TxnRequest) -> Result<usize> {
        let of_operation = |operation: &RequestOp| match &operation.request {
            Some(Request::RequestRange(range)) => self.size_of_range(range),
            Some(Request::RequestPut(put)) if put.prev_kv => {
                self.size_of_keys(&put.key, &Bytes::new())
            }
            Some(Request::RequestDeleteRange(delete)) if delete.prev_kv => {
                self.size_of_keys(&delete.key, &delete.range_end)
            }
            Some(Request::RequestTxn(nested)) => self.txn(nested),
            _ => Ok(0),
        };
        let of_branch = |branch: &[_]| branch.iter().map(of_operation).sum::<Result<usize>>();
        Ok(of_branch(&txn.success)?.max(of_branch(&txn.failure)?))
    }

    fn size_of_keys(&self, key: &Bytes, range_end: &Bytes) -> Result<usize> {
        let (key, range_end) = (key.clone(), range_end.clone());
        self.size_of_range(&RangeRequest { key, range_end, ..Default::default() })
    }

    /// A range that would be refused counts as 0, since its branch may not be taken.
    fn size_of_range(&self, request: &RangeRequest) -> Result<usize> {
        let Ok(revision) = self.mvcc.check_read_revision(Revision(request.revision)) else {
            return Ok(0);
        };
        if request.range_end.is_empty() {
            let version = self.mvcc.index.get(&request.key, revision);
            return Ok(version.map_or(0, |version| encoded_bytes(&request.key, &version)));
        }
        Ok(self.size_of_matches(request)?.0)
    }

    /// Returns [`SizeEstimate::bytes`], and whether the limit cuts a range in key order short.
    fn size_of_matches(&self, request: &RangeRequest) -> Result<(usize, bool)> {
        let sorts_values = request.sort_target() == SortTarget::Value;
        let wanted =
            if is_in_key_order(request) { limit(request) } else { sort_candidates(request) };
        let (mut taken, mut bytes, mut largest, mut more) = (0, 0, 0, false);
        RangeRead::new(self.mvcc, request, self.mode).for_each_match(|key, mut version| {
            more = taken == wanted;
            if more {
                return Break(());
            }
            if request.keys_only && !sorts_values {
                (version.value_length, version.lease) = (0, LeaseId::NONE);
            }
            let encoded = encoded_bytes(key, &version);
            (taken, bytes, largest) = (taken + 1, bytes + encoded, largest.max(encoded));
            Continue(())
        })?;
        // Only a sort by value fetches what lies beyond the limit.
        let most = if sorts_values { bytes } else { largest.saturating_mul(limit(request)) };
        Ok((bytes.min(most), more))
    }
}

/// Returns the encoded size of one element of `kvs`.
fn encoded_bytes(key: &[u8], version: &Version) -> usize {
    let number = |value: u64| if value == 0 { 0 } else { 1 + encoded_len_varint(value) };
    let field = |length: usize| number(length as u64) + length;
    let Version {
        create_revision: created,
        mod_revision: modified,
        version: count,
        lease,
        value_length,
        ..
    } = *version;
    let numbers: usize =
        [created.0, modified.0, count, lease.0].map(|n| number(n as u64)).iter().sum();
    field(numbers + field(key.len()) + field(value_length as usize))
}

#[cfg(test)]
mod tests {
    use chainfire_proto::etcdserverpb::PutRequest;
    use prost::Message;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::store::testing::*;

    /// A large response's length is sent before its values are read, so the estimate must be exact.
    #[test]
    fn an_estimate_matches_the_response() {
        let (mut random, mut store) = (StdRng::seed_from_u64(0), TestStore::new());
        let lease = i64::MIN;
        store.apply(grant(lease, 60)).unwrap();
        for _ in 0..2000 {
            let [key, end] = [(); 2].map(|()| random.gen_range(0..60).to_string());
            let value = "v".repeat([0, 1, 127, 128, 20_000][random.gen_range(0..5)]);
            let lease = lease * random.gen_range(0..2);
            let command = match random.gen_range(0..8) {
                0 => delete(&key, ""),
                _ => Kind::Put(PutRequest { lease, ..put_request(&key, &value) }),
            };
            store.apply(command).unwrap();

            let view = store.view();
            let mut mostly_zero = |most: i64| random.gen_range(-2 * most..=most).max(0);
            let request = RangeRequest {
                key: bytes(&key),
                range_end: bytes(if mostly_zero(1) > 0 { "" } else { &end }),
                limit: mostly_zero(10),
                revision: mostly_zero(view.revision.0),
                sort_order: mostly_zero(2) as i32,
                sort_target: mostly_zero(4) as i32,
                keys_only: mostly_zero(1) > 0,
                count_only: mostly_zero(1) > 0,
                min_mod_revision: mostly_zero(view.revision.0),
                max_create_revision: mostly_zero(view.revision.0),
                ..Default::default()
            };
            let estimate = view.estimate_range(&request, ReadMode::Blocking).unwrap();
            let mut response = view.range(&request, ReadMode::Blocking).unwrap();
            let kvs =
                RangeResponse { kvs: std::mem::take(&mut response.kvs), ..Default::default() };
            assert!(estimate.bytes >= kvs.encoded_len(), "{request:?}");
            assert_eq!(estimate.rest.count, response.count, "{request:?}");
            if estimate.is_exact {
                let expected = (kvs.encoded_len(), response);
                assert_eq!((estimate.bytes, estimate.rest), expected, "{request:?}");
            }
        }
    }
}
