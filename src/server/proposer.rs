//! Proposing commands, and waiting for their results.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{self, Entry, Provenance};
use futures_util::{FutureExt, TryFutureExt};
use prost::Message;

use super::applier::Applied;
use super::command::Command;
use super::error::Result;
use super::metrics::Metrics;
use super::state_machine::RaftGroup;
use super::timeout::{request_timeout, with_timeout};
use crate::clock;
use crate::config::Config;
use crate::ids::Term;
use crate::raft::{self, ResponseFuture};
use crate::store::{Refusal, Store, is_conf_change, mixed};

/// Encodes commands as log entries, and gives them to the Raft group. Any member may propose.
pub struct Proposer {
    config: Arc<Config>,
    store: Arc<Store>,
    raft: Arc<RaftGroup>,
    /// The ids start at a random value, so that a command from an earlier run of the process is not
    /// mistaken for a command of this run.
    next_request_id: AtomicU64,
    timeout: Duration,
    metrics: Arc<Metrics>,
}

impl Proposer {
    pub(super) fn new(
        config: Arc<Config>,
        store: Arc<Store>,
        raft: Arc<RaftGroup>,
        seed: u64,
        metrics: Arc<Metrics>,
    ) -> Self {
        let next_request_id = mixed::first_request_id(raft.member_id(), seed).into();
        Self { timeout: request_timeout(&config), config, store, raft, next_request_id, metrics }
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

    /// Like [`Self::propose`], but only this member appends the command, as the leader of `term`.
    pub(super) fn propose_as_leader(
        &self,
        term: Term,
        command: Command<()>,
    ) -> impl Future<Output = Result<()>> + use<> {
        let response =
            self.encode(command).map(|(id, entry)| self.raft.propose_as_leader(term, id, entry));
        self.await_response(response).map(|outcome| Ok(outcome?.map(drop)?))
    }

    fn submit<T, O>(
        &self,
        command: Command<T>,
        send: fn(&RaftGroup, u64, Entry) -> ResponseFuture<raft::Result<O>>,
    ) -> impl Future<Output = Result<O>> + use<T, O> {
        let response = match self.raft.is_overloaded() && !is_exempt_from_overload(&command.kind) {
            true => Ok(ResponseFuture::refused(raft::Error::TooManyRequests)),
            false => self.encode(command).map(|(id, entry)| send(&self.raft, id, entry)),
        };
        self.await_response(response)
    }

    /// Returns a new request id, and the entry that holds the command under that id.
    fn encode<T>(&self, command: Command<T>) -> Result<(u64, Entry), Refusal> {
        let Command { kind, caller, is_internal: internal, provenance, .. } = command;
        let provenance = Some(Provenance { time: clock::unix_millis(), ..provenance });
        let request = self.next_request_id.fetch_add(1, Ordering::Relaxed);
        let (origin, changes_members) = (self.raft.member_id().0, is_conf_change(&kind));
        let command =
            internal::Command { origin, request, caller, internal, provenance, kind: Some(kind) };
        if self.store.is_mixed()
            && let view = self.store.view()
            && let Some(state) = view.mixed
        {
            let settings = mixed::settings(&self.config, state.etcd_minor);
            return Ok((request, mixed::encode(command, &view, settings)?));
        }
        let command = command.encode_to_vec().into();
        Ok((request, Entry { changes_members, command, ..Default::default() }))
    }

    fn await_response<O>(
        &self,
        response: Result<ResponseFuture<raft::Result<O>>, Refusal>,
    ) -> impl Future<Output = Result<O>> + use<O> {
        let pending = PendingGauge::new(self.metrics.clone());
        let response = match response {
            Ok(response) => response.map(|response| Ok(response??)).left_future(),
            Err(refusal) => std::future::ready(Err(refusal.into())).right_future(),
        };
        with_timeout(self.timeout, response).inspect_err(move |_| pending.fail())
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
                | Kind::MigrationStep(_)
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
