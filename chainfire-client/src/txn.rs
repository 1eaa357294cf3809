//! Transactions. Each has conditions, operations to run if they all hold, and operations to run if
//! any fails.

use std::marker::PhantomData;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::compare::{CompareResult, CompareTarget, TargetUnion};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    self as wire, DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest, TxnResponse,
};

use crate::endpoints::kv_client;
use crate::keys::copy;
use crate::request::RequestKind;
use crate::{Client, KeyValue, Keys, Lease, Result};

/// Operations that happen together, at one revision, or not at all.
///
/// ```
/// use chainfire_client::{Compare, Op, Txn};
///
/// let take_over = Txn::new()
///     .when(Compare::mod_revision("owner").equals(41))
///     .then(Op::put("owner", "me"))
///     .otherwise(Op::get("owner"));
/// assert!(!take_over.is_read_only());
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Txn(pub(crate) TxnRequest);

/// A condition on a key. A condition on several [`Keys`] must hold for each of them.
#[derive(Clone, Debug)]
#[must_use]
pub struct Compare(wire::Compare);

/// The part of a key that a [`Compare`] looks at: its value, or one of its numbers.
#[derive(Clone, Debug)]
#[must_use]
pub struct Field<T> {
    keys: Keys,
    target: CompareTarget,
    operand: PhantomData<T>,
}

/// One operation of a [`Txn`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Op(Request);

/// What a [`Txn`] did.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TxnResult {
    /// Whether every comparison held.
    pub succeeded: bool,
    /// The store's revision after the transaction.
    pub revision: i64,
    /// The result of each operation in the branch that ran.
    pub results: Vec<OpResult>,
}

/// What an [`Op`] did.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum OpResult {
    /// The operation read keys.
    #[non_exhaustive]
    Got {
        /// The keys that were read, in order.
        keys: Vec<KeyValue>,
    },
    /// The operation set its key.
    #[non_exhaustive]
    Put {},
    /// The operation deleted keys.
    #[non_exhaustive]
    Deleted {
        /// The number of keys that were deleted.
        count: u64,
    },
    /// The operation was a nested transaction, with this result.
    Txn(TxnResult),
}

impl Client {
    /// Runs a transaction.
    pub async fn txn(&self, txn: Txn) -> Result<TxnResult> {
        let kind = if txn.is_read_only() { RequestKind::Read } else { RequestKind::Write };
        self.txn_as(kind, txn).await
    }

    pub(crate) async fn txn_as(&self, kind: RequestKind, txn: Txn) -> Result<TxnResult> {
        let send = |channel, request| async { kv_client(channel).txn(request).await };
        let response = self.execute(kind, txn.0, send).await?;
        let revision = self.note_header(response.header);
        Ok(TxnResult::new(response, revision))
    }
}

impl Txn {
    /// Returns a transaction with no conditions and no operations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a condition.
    pub fn when(mut self, compare: Compare) -> Self {
        self.0.compare.push(compare.0);
        self
    }

    /// Adds an operation that runs if every condition holds.
    pub fn then(mut self, op: Op) -> Self {
        self.0.success.push(RequestOp { request: Some(op.0) });
        self
    }

    /// Adds an operation that runs if any condition fails.
    pub fn otherwise(mut self, op: Op) -> Self {
        self.0.failure.push(RequestOp { request: Some(op.0) });
        self
    }

    /// Whether the transaction has only gets. Such a transaction is served and retried as a read.
    pub fn is_read_only(&self) -> bool {
        let mut ops = self.0.success.iter().chain(&self.0.failure);
        ops.all(|op| matches!(op.request, Some(Request::RequestRange(_))))
    }
}

impl Compare {
    /// Returns a condition that holds if the key does not exist.
    pub fn absent(keys: impl Into<Keys>) -> Self {
        Self::version(keys).equals(0)
    }

    /// Returns a condition that holds if the key exists.
    pub fn present(keys: impl Into<Keys>) -> Self {
        Self::version(keys).greater_than(0)
    }

    /// Selects the key's value. No comparison of the value holds for a key that does not exist.
    pub fn value(keys: impl Into<Keys>) -> Field<Bytes> {
        Field::new(keys, CompareTarget::Value)
    }

    /// Selects how many times the key has been set since its creation. Like the key's other
    /// numbers, this is 0 if the key does not exist.
    pub fn version(keys: impl Into<Keys>) -> Field<i64> {
        Field::new(keys, CompareTarget::Version)
    }

    /// Selects the revision that created the key.
    pub fn create_revision(keys: impl Into<Keys>) -> Field<i64> {
        Field::new(keys, CompareTarget::Create)
    }

    /// Selects the revision that last set the key.
    pub fn mod_revision(keys: impl Into<Keys>) -> Field<i64> {
        Field::new(keys, CompareTarget::Mod)
    }

    /// Selects the id of the key's lease.
    pub fn lease(keys: impl Into<Keys>) -> Field<i64> {
        Field::new(keys, CompareTarget::Lease)
    }
}

impl Field<Bytes> {
    /// Returns a condition that holds if the key's value equals `operand`.
    pub fn equals(self, operand: impl AsRef<[u8]>) -> Compare {
        let operand = self.operand(operand);
        self.compare(CompareResult::Equal, operand)
    }

    /// Returns a condition that holds if the key's value differs from `operand`.
    pub fn differs_from(self, operand: impl AsRef<[u8]>) -> Compare {
        let operand = self.operand(operand);
        self.compare(CompareResult::NotEqual, operand)
    }

    /// Returns a condition that holds if the key's value sorts before `operand`.
    pub fn less_than(self, operand: impl AsRef<[u8]>) -> Compare {
        let operand = self.operand(operand);
        self.compare(CompareResult::Less, operand)
    }

    /// Returns a condition that holds if the key's value sorts after `operand`.
    pub fn greater_than(self, operand: impl AsRef<[u8]>) -> Compare {
        let operand = self.operand(operand);
        self.compare(CompareResult::Greater, operand)
    }

    fn operand(&self, value: impl AsRef<[u8]>) -> TargetUnion {
        TargetUnion::Value(copy(value))
    }
}

impl Field<i64> {
    /// Returns a condition that holds if the key's number equals `operand`.
    pub fn equals(self, operand: i64) -> Compare {
        let operand = self.operand(operand);
        self.compare(CompareResult::Equal, operand)
    }

    /// Returns a condition that holds if the key's number differs from `operand`.
    pub fn differs_from(self, operand: i64) -> Compare {
        let operand = self.operand(operand);
        self.compare(CompareResult::NotEqual, operand)
    }

    /// Returns a condition that holds if the key's number is less than `operand`.
    pub fn less_than(self, operand: i64) -> Compare {
        let operand = self.operand(operand);
        self.compare(CompareResult::Less, operand)
    }

    /// Returns a condition that holds if the key's number is greater than `operand`.
    pub fn greater_than(self, operand: i64) -> Compare {
        let operand = self.operand(operand);
        self.compare(CompareResult::Greater, operand)
    }

    fn operand(&self, number: i64) -> TargetUnion {
        match self.target {
            CompareTarget::Create => TargetUnion::CreateRevision(number),
            CompareTarget::Mod => TargetUnion::ModRevision(number),
            CompareTarget::Lease => TargetUnion::Lease(number),
            CompareTarget::Version | CompareTarget::Value => TargetUnion::Version(number),
        }
    }
}

impl<T> Field<T> {
    fn new(keys: impl Into<Keys>, target: CompareTarget) -> Self {
        Self { keys: keys.into(), target, operand: PhantomData }
    }

    fn compare(self, result: CompareResult, operand: TargetUnion) -> Compare {
        let (Keys { key, range_end }, result, target) =
            (self.keys, result.into(), self.target.into());
        Compare(wire::Compare { key, range_end, result, target, target_union: Some(operand) })
    }
}

impl Op {
    /// Reads keys, and sees the effects of the transaction's earlier operations.
    pub fn get(keys: impl Into<Keys>) -> Self {
        let Keys { key, range_end } = keys.into();
        Self::range(RangeRequest { key, range_end, ..Default::default() })
    }

    /// Sets a key.
    pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::put_with_lease_id(0, key, value)
    }

    /// Sets a key that is deleted when `lease` ends.
    pub fn put_with_lease(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, lease: &Lease) -> Self {
        Self::put_with_lease_id(lease.id(), key, value)
    }

    /// Deletes keys.
    pub fn delete(keys: impl Into<Keys>) -> Self {
        let Keys { key, range_end } = keys.into();
        Self(Request::RequestDeleteRange(DeleteRangeRequest { key, range_end, prev_kv: false }))
    }

    /// Runs a nested transaction. Its conditions see the state from before the outermost
    /// transaction.
    pub fn txn(txn: Txn) -> Self {
        Self(Request::RequestTxn(txn.0))
    }

    pub(crate) fn range(request: RangeRequest) -> Self {
        Self(Request::RequestRange(request))
    }

    fn put_with_lease_id(lease: i64, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        let (key, value) = (copy(key), copy(value));
        Self(Request::RequestPut(PutRequest { key, value, lease, ..Default::default() }))
    }
}

impl TxnResult {
    /// The keys that the transaction's gets read, in order.
    pub fn keys(&self) -> impl Iterator<Item = &KeyValue> {
        self.results.iter().flat_map(|result| match result {
            OpResult::Got { keys } => &keys[..],
            _ => &[],
        })
    }

    fn new(response: TxnResponse, revision: i64) -> Self {
        let results = response.responses.into_iter().filter_map(|op| op.response);
        let results = results.map(|response| match response {
            Response::ResponseRange(range) => {
                OpResult::Got { keys: range.kvs.into_iter().map(KeyValue::from_wire).collect() }
            }
            Response::ResponsePut(_) => OpResult::Put {},
            Response::ResponseDeleteRange(delete) => {
                OpResult::Deleted { count: delete.deleted.unsigned_abs() }
            }
            Response::ResponseTxn(nested) => OpResult::Txn(Self::new(nested, revision)),
        });
        Self { succeeded: response.succeeded, revision, results: results.collect() }
    }
}
