//! Proposing commands, and waiting for their results.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{self, Entry};
use futures_util::{FutureExt, TryFutureExt};
use prost::Message;

use super::applier::Applied;
use super::command::Command;
use super::error::{Error, Result};
use super::metrics::Metrics;
use super::state_machine::RaftGroup;
use super::timeout::with_timeout;
use crate::ids::Term;
use crate::raft::{self, ResponseFuture};
use crate::store::is_conf_change;

/// Encodes commands as log entries, and gives them to the Raft group. Any member may propose.
pub struct Proposer {
    raft: Arc<RaftGroup>,
    /// The ids start at a random value, so that a command from an earlier run of the process is not
    /// mistaken for a command of this run.
    next_request_id: AtomicU64,
    timeout: Duration,
    metrics: Arc<Metrics>,
}

impl Proposer {
    pub(super) fn new(
        raft: Arc<RaftGroup>,
        first_request_id: u64,
        timeout: Duration,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self { raft, next_request_id: first_request_id.into(), timeout, metrics }
    }

    /// Returns the request timeout, after which a proposal fails.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Proposes a command. It is queued during this call, not when the future is polled, so
    /// commands are proposed in call order. The future completes when a quorum has the command on
    /// disk, and this member has applied it. Dropping the future does not withdraw the command.
    pub fn propose<T>(
        &self,
        command: Command<T>,
    ) -> impl Future<Output = Result<Applied<T>>> + use<T> {
        let result = command.extract_result;
        self.submit(command, RaftGroup::propose).map(move |outcome| {
            let Applied { output, revision } = outcome??;
            let output = result(output).expect("a command yields the output of its own kind");
            Ok(Applied { output, revision })
        })
    }

    /// Like [`Self::propose`], but completes as soon as the command is committed, with the term of
    /// its entry.
    pub(super) fn propose_and_await_commit(
        &self,
        command: Command<()>,
    ) -> impl Future<Output = Result<Term>> + use<> {
        self.submit(command, RaftGroup::propose_and_await_commit)
    }

    fn submit<T, O>(
        &self,
        Command { kind, caller, is_internal, .. }: Command<T>,
        send: fn(&RaftGroup, u64, Entry) -> ResponseFuture<raft::Result<O>>,
    ) -> impl Future<Output = Result<O>> + use<T, O> {
        let response = if self.raft.is_overloaded() && !is_exempt_from_overload(&kind) {
            ResponseFuture::refused(raft::Error::TooManyRequests)
        } else {
            let request_id = self.next_request_id.fetch_add(1, Ordering::Relaxed);
            let changes_members = is_conf_change(&kind);
            let command = internal::Command {
                origin: self.raft.member_id().0,
                request: request_id,
                caller,
                internal: is_internal,
                kind: Some(kind),
            };
            let command = command.encode_to_vec().into();
            send(&self.raft, request_id, Entry { changes_members, command, ..Default::default() })
        };
        let pending = PendingGauge::new(self.metrics.clone());
        with_timeout(self.timeout, response.map(|response| response?.map_err(Error::from)))
            .inspect_err(move |_| pending.fail())
    }
}

/// Returns whether the cluster needs a command in order to work, or to be repaired. Each of these
/// is rare, or waits for the one before it, so they cannot add much to an overload.
fn is_exempt_from_overload(kind: &Kind) -> bool {
    is_conf_change(kind)
        || matches!(
            kind,
            Kind::ReviewLeases(_)
                | Kind::AnnounceMember(_)
                | Kind::UpdateMember(_)
                | Kind::Alarm(_)
        )
}

/// Counts a proposal as pending until its caller has the result, or stops waiting.
struct PendingGauge(Arc<Metrics>);

impl PendingGauge {
    fn new(metrics: Arc<Metrics>) -> Self {
        metrics.proposals_pending.inc();
        Self(metrics)
    }

    fn fail(self) {
        self.0.proposals_failed.inc();
    }
}

impl Drop for PendingGauge {
    fn drop(&mut self) {
        self.0.proposals_pending.dec();
    }
}
