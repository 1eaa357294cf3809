//! Taking the steps of an undo.
//!
//! Many steps share one transaction, in which each has a guard of its own. A controller that sees an
//! owner therefore finds its dependents too, and has little time to make new ones.

use chainfire_client::{Client, Error, Result};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{PutRequest, RequestOp, TxnRequest};

use super::plan::{Action, Outcome, Step};
use crate::progress;
use crate::store::{Revision, ops};

/// These are just within the default limits of a request.
const MAX_STEPS: usize = 127;
const MAX_BYTES: usize = 1 << 20;

/// Takes the planned steps in order, and records the outcome of each.
pub async fn carry_out(client: &Client, steps: &mut [Step]) -> Result<()> {
    let mut planned =
        Vec::from_iter(steps.iter_mut().filter(|step| step.outcome == Outcome::Planned));
    let progress = progress::bytes(
        "Putting the keys back",
        planned.iter().map(|step| size(step) as u64).sum(),
    );
    let (mut rest, mut max_steps) = (&mut planned[..], MAX_STEPS);
    while !rest.is_empty() {
        let sizes = rest.iter().take(max_steps).scan(0, |bytes, step| {
            *bytes += size(step);
            Some(*bytes)
        });
        let count = sizes.take_while(|&bytes| bytes <= MAX_BYTES).count().max(1);
        match write(client, &mut rest[..count]).await {
            Ok(()) => max_steps = (2 * max_steps).min(MAX_STEPS),
            // The cluster has lower limits, or some lease has just ended. Nothing was written.
            Err(Error::Refused { .. } | Error::LeaseEnded) if count > 1 => {
                max_steps = count / 2;
                continue;
            }
            Err(Error::LeaseEnded) => rest[0].outcome = Outcome::LeaseIsGone,
            Err(error) => return Err(error),
        }
        progress.inc(rest[..count].iter().map(|step| size(step) as u64).sum());
        rest = &mut rest[count..];
    }
    Ok(())
}

async fn write(client: &Client, steps: &mut [&mut Step]) -> Result<()> {
    let successes = match steps {
        [step] => vec![client.raw_txn(guarded(step)).await?.succeeded],
        _ => {
            let nested = steps.iter().map(|step| ops::step(Request::RequestTxn(guarded(step))));
            let txn = TxnRequest { success: nested.collect(), ..Default::default() };
            let responses = client.raw_txn(txn).await?.responses.into_iter();
            responses
                .map(|it| matches!(it.response, Some(Response::ResponseTxn(txn)) if txn.succeeded))
                .collect()
        }
    };
    for (step, succeeded) in steps.iter_mut().zip(successes) {
        step.outcome = if succeeded { Outcome::Done } else { Outcome::ChangedMeanwhile };
    }
    Ok(())
}

fn guarded(step: &Step) -> TxnRequest {
    ops::if_unchanged(
        step.key.clone(),
        Some(Revision(step.expected_revision)),
        vec![operation(step)],
    )
}

fn operation(Step { action, key, value, lease, .. }: &Step) -> RequestOp {
    let (key, value, lease) = (key.clone(), value.clone(), *lease);
    match action {
        Action::Delete => ops::delete(key),
        Action::Create | Action::Change => {
            ops::step(Request::RequestPut(PutRequest { key, value, lease, ..Default::default() }))
        }
    }
}

fn size(step: &Step) -> usize {
    2 * step.key.len() + step.value.len()
}
