//! Transactions: choosing the branches, and checking them before anything is written.

use std::cmp::Ordering;
use std::ops::ControlFlow::{Break, Continue};

use chainfire_proto::etcdserverpb::compare::{CompareResult, CompareTarget, TargetUnion};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    Compare, DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, ResponseHeader, ResponseOp,
    TxnRequest, TxnResponse,
};
use chainfire_proto::internal::command::Kind;

use super::index::Version;
use super::range::NON_BLOCKING_STEPS;
use crate::store::lease::table::LEASE_BYTES;
use crate::store::{Error, KeyRange, ReadMode, Refusal, Result, View};

/// The operations that a transaction's compares chose. None of them can be refused.
pub struct Plan<'a> {
    succeeded: bool,
    steps: Vec<Step<'a>>,
}

enum Step<'a> {
    Do(Operation<'a>),
    Nested(Plan<'a>),
}

pub enum Operation<'a> {
    Range(&'a RangeRequest),
    Put(&'a PutRequest),
    Delete(&'a DeleteRangeRequest),
}

impl<'a> Plan<'a> {
    pub fn puts(self) -> Vec<&'a PutRequest> {
        let of_step = |step| match step {
            Step::Do(Operation::Put(put)) => vec![put],
            Step::Do(Operation::Range(_) | Operation::Delete(_)) => vec![],
            Step::Nested(plan) => plan.puts(),
        };
        self.steps.into_iter().flat_map(of_step).collect()
    }

    /// Leaves the header empty, as etcd does in a nested transaction.
    pub fn run(
        self,
        perform: &mut impl FnMut(Operation) -> Result<Response>,
    ) -> Result<TxnResponse> {
        let responses = self.steps.into_iter().map(|step| {
            let response = match step {
                Step::Do(operation) => perform(operation)?,
                Step::Nested(plan) => Response::ResponseTxn(plan.run(perform)?),
            };
            Ok(ResponseOp { response: Some(response) })
        });
        let responses = responses.collect::<Result<_>>()?;
        Ok(TxnResponse {
            header: Some(ResponseHeader::default()),
            succeeded: self.succeeded,
            responses,
        })
    }
}

impl View {
    /// Runs a transaction of which [`is_read_only`] holds.
    pub fn read_txn(&self, txn: &TxnRequest, mode: ReadMode) -> Result<TxnResponse> {
        let response = self.plan(txn, mode)?.run(&mut |operation| match operation {
            Operation::Range(request) => self.range(request, mode).map(Response::ResponseRange),
            Operation::Put(_) | Operation::Delete(_) => unreachable!("the transaction only reads"),
        })?;
        Ok(TxnResponse { header: self.header(), ..response })
    }

    /// All compares and checks, nested ones too, see the state before the transaction.
    pub(in crate::store) fn plan<'a>(
        &self,
        txn: &'a TxnRequest,
        mode: ReadMode,
    ) -> Result<Plan<'a>> {
        let mut succeeded = true;
        for compare in &txn.compare {
            succeeded = succeeded && self.holds(compare, mode)?;
        }
        let branch = if succeeded { &txn.success } else { &txn.failure };
        let steps = requests(branch).map(|request| {
            Ok(match request {
                Request::RequestRange(range) => {
                    // Unlike a plain range, this refuses a negative revision too.
                    if range.revision != 0 && range.revision < self.compact_revision {
                        return Err(Refusal::Compacted.into());
                    }
                    self.readable(range.revision)?;
                    Step::Do(Operation::Range(range))
                }
                Request::RequestPut(put) => {
                    self.check_put(put)?;
                    Step::Do(Operation::Put(put))
                }
                Request::RequestDeleteRange(delete) => Step::Do(Operation::Delete(delete)),
                Request::RequestTxn(nested) => Step::Nested(self.plan(nested, mode)?),
            })
        });
        Ok(Plan { succeeded, steps: steps.collect::<Result<_>>()? })
    }

    pub(in crate::store) fn check_put(&self, put: &PutRequest) -> Result<()> {
        if put.lease != 0 && self.leases.get(put.lease).is_none() {
            return Err(Refusal::LeaseNotFound.into());
        }
        if (put.ignore_value || put.ignore_lease)
            && self.index.get(&put.key, self.revision).is_none()
        {
            return Err(Refusal::KeyNotFound.into());
        }
        Ok(())
    }

    /// A compare must hold for every key of its range.
    fn holds(&self, compare: &Compare, mode: ReadMode) -> Result<bool> {
        let (mut outcome, mut steps) = (None, 0);
        let range = KeyRange::new(&compare.key, &compare.range_end);
        self.index.for_each(range, self.revision, |_, version| {
            steps += 1;
            let holds = if mode == ReadMode::NonBlocking && steps > NON_BLOCKING_STEPS {
                Err(Error::WouldBlock)
            } else {
                self.holds_for_version(compare, &version, mode)
            };
            if matches!(outcome.insert(holds), Ok(true)) { Continue(()) } else { Break(()) }
        });
        // A missing key counts as all zeros, but has no value to compare.
        outcome.unwrap_or_else(|| match CompareTarget::try_from(compare.target) {
            Ok(CompareTarget::Value) => Ok(false),
            _ => self.holds_for_version(compare, &Version::default(), mode),
        })
    }

    fn holds_for_version(
        &self,
        compare: &Compare,
        version: &Version,
        mode: ReadMode,
    ) -> Result<bool> {
        use CompareTarget as Target;
        use TargetUnion as Operand;

        // An operand of the wrong kind counts as zero, and an unknown target as equal.
        let ordering = match (Target::try_from(compare.target), &compare.target_union) {
            (Ok(Target::Value), Some(Operand::Value(n))) => self.value(version, mode)?.cmp(n),
            (Ok(Target::Value), _) => version.value_length.cmp(&0),
            (Ok(Target::Version), Some(Operand::Version(n))) => version.number.cmp(n),
            (Ok(Target::Version), _) => version.number.cmp(&0),
            (Ok(Target::Create), Some(Operand::CreateRevision(n))) => version.created.cmp(n),
            (Ok(Target::Create), _) => version.created.cmp(&0),
            (Ok(Target::Mod), Some(Operand::ModRevision(n))) => version.modified.cmp(n),
            (Ok(Target::Mod), _) => version.modified.cmp(&0),
            (Ok(Target::Lease), Some(Operand::Lease(n))) => version.lease.cmp(n),
            (Ok(Target::Lease), _) => version.lease.cmp(&0),
            (Err(_), _) => Ordering::Equal,
        };
        Ok(match CompareResult::try_from(compare.result) {
            Ok(CompareResult::Equal) => ordering.is_eq(),
            Ok(CompareResult::NotEqual) => ordering.is_ne(),
            Ok(CompareResult::Greater) => ordering.is_gt(),
            Ok(CompareResult::Less) => ordering.is_lt(),
            Err(_) => true,
        })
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

/// The room that a command must find under the quota, by etcd's reckoning.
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
            confined.command.iter().flat_map(|it| &it.kind).map(quota_cost).sum()
        }
        _ => 0,
    }
}

fn requests(branch: &[RequestOp]) -> impl Iterator<Item = &Request> {
    branch.iter().filter_map(|operation| operation.request.as_ref())
}

pub fn both_branches(txn: &TxnRequest) -> impl Iterator<Item = &Request> {
    requests(&txn.success).chain(requests(&txn.failure))
}
