//! Transactions: evaluating the compares, and checking the chosen branch before anything is
//! written.

use std::cmp::Ordering;
use std::ops::ControlFlow::{Break, Continue};

use chainfire_proto::etcdserverpb::compare::{CompareResult, CompareTarget, TargetUnion};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    Compare, DeleteRangeRequest, PutRequest, RangeRequest, ResponseHeader, ResponseOp, TxnRequest,
    TxnResponse,
};

use super::index::Version;
use super::range::RangeRead;
use super::revision::Revision;
use super::state::Mvcc;
use super::values::{NON_BLOCKING_STEPS, ReadMode};
use crate::store::command::requests;
use crate::store::error::{Error, Refusal, Result};
use crate::store::key_range::KeyRange;
use crate::store::lease::LeaseTable;

/// The operations that a transaction's compares chose. They have been checked, so none of them can
/// be refused when the plan runs.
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
    /// Evaluates the compares and checks the chosen branch. Every compare and check, nested ones
    /// included, sees the state before the transaction.
    pub fn new(
        mvcc: &Mvcc,
        leases: &LeaseTable,
        txn: &'a TxnRequest,
        mode: ReadMode,
    ) -> Result<Self> {
        let mut succeeded = true;
        for compare in &txn.compare {
            succeeded = succeeded && holds(mvcc, compare, mode)?;
        }
        let branch = if succeeded { &txn.success } else { &txn.failure };
        let steps = requests(branch).map(|request| {
            Ok(match request {
                Request::RequestRange(range) => {
                    // Unlike a plain range, this refuses a negative revision too.
                    if range.revision != 0 && Revision(range.revision) < mvcc.compact_revision {
                        return Err(Refusal::Compacted.into());
                    }
                    mvcc.check_read_revision(Revision(range.revision))?;
                    Step::Do(Operation::Range(range))
                }
                Request::RequestPut(put) => {
                    check_put(mvcc, leases, put)?;
                    Step::Do(Operation::Put(put))
                }
                Request::RequestDeleteRange(delete) => Step::Do(Operation::Delete(delete)),
                Request::RequestTxn(nested) => Step::Nested(Self::new(mvcc, leases, nested, mode)?),
            })
        });
        Ok(Self { succeeded, steps: steps.collect::<Result<_>>()? })
    }

    /// Returns the puts that the plan would make, nested ones included.
    pub fn puts(self) -> Vec<&'a PutRequest> {
        let of_step = |step| match step {
            Step::Do(Operation::Put(put)) => vec![put],
            Step::Do(Operation::Range(_) | Operation::Delete(_)) => vec![],
            Step::Nested(plan) => plan.puts(),
        };
        self.steps.into_iter().flat_map(of_step).collect()
    }

    /// Calls `perform` for each operation in order. The response has an empty header, as that of a
    /// nested transaction has in etcd.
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

/// Runs a transaction that only reads.
pub fn read_txn(
    mvcc: &Mvcc,
    leases: &LeaseTable,
    txn: &TxnRequest,
    mode: ReadMode,
) -> Result<TxnResponse> {
    let response = Plan::new(mvcc, leases, txn, mode)?.run(&mut |operation| match operation {
        Operation::Range(request) => {
            RangeRead::new(mvcc, request, mode).response().map(Response::ResponseRange)
        }
        Operation::Put(_) | Operation::Delete(_) => unreachable!("the transaction only reads"),
    })?;
    Ok(TxnResponse { header: mvcc.header(), ..response })
}

/// Refuses a put whose lease does not exist, or that keeps the value or lease of a missing key.
pub fn check_put(mvcc: &Mvcc, leases: &LeaseTable, put: &PutRequest) -> Result<()> {
    if put.lease != 0 && leases.get(put.lease).is_none() {
        return Err(Refusal::LeaseNotFound.into());
    }
    if (put.ignore_value || put.ignore_lease) && mvcc.version(&put.key).is_none() {
        return Err(Refusal::KeyNotFound.into());
    }
    Ok(())
}

/// Whether a compare holds for every key in its range.
fn holds(mvcc: &Mvcc, compare: &Compare, mode: ReadMode) -> Result<bool> {
    let (mut outcome, mut steps) = (None, 0);
    let range = KeyRange::new(&compare.key, &compare.range_end);
    mvcc.index.for_each(range, mvcc.revision, |_, version| {
        steps += 1;
        let holds = if mode == ReadMode::NonBlocking && steps > NON_BLOCKING_STEPS {
            Err(Error::WouldBlock)
        } else {
            holds_for_version(mvcc, compare, &version, mode)
        };
        if matches!(outcome.insert(holds), Ok(true)) { Continue(()) } else { Break(()) }
    });
    // A missing key counts as all zeros, but has no value to compare.
    outcome.unwrap_or_else(|| match CompareTarget::try_from(compare.target) {
        Ok(CompareTarget::Value) => Ok(false),
        _ => holds_for_version(mvcc, compare, &Version::default(), mode),
    })
}

fn holds_for_version(
    mvcc: &Mvcc,
    compare: &Compare,
    version: &Version,
    mode: ReadMode,
) -> Result<bool> {
    use CompareTarget as Target;
    use TargetUnion as Operand;

    // An operand of the wrong kind counts as zero, and an unknown target as equal.
    let ordering = match (Target::try_from(compare.target), &compare.target_union) {
        (Ok(Target::Value), Some(Operand::Value(n))) => mvcc.value(version, mode)?.cmp(n),
        (Ok(Target::Value), _) => version.value_length.cmp(&0),
        (Ok(Target::Version), Some(Operand::Version(n))) => version.version.cmp(n),
        (Ok(Target::Version), _) => version.version.cmp(&0),
        (Ok(Target::Create), Some(Operand::CreateRevision(n))) => version.create_revision.0.cmp(n),
        (Ok(Target::Create), _) => version.create_revision.0.cmp(&0),
        (Ok(Target::Mod), Some(Operand::ModRevision(n))) => version.mod_revision.0.cmp(n),
        (Ok(Target::Mod), _) => version.mod_revision.0.cmp(&0),
        (Ok(Target::Lease), Some(Operand::Lease(n))) => version.lease.0.cmp(n),
        (Ok(Target::Lease), _) => version.lease.0.cmp(&0),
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
