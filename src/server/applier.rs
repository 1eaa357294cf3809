//! Applying committed entries to the store, publishing the new view, and then responding.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::Entry;
use crossbeam_channel::Sender;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tracing::info;

use super::apply_metrics::ApplyMetrics;
use super::expiry_queue::ExpiryQueue;
use super::flusher::{self, DefragmentResponder, Report};
use super::limits::Limits;
use super::snapshot::IncomingSnapshot;
use crate::audit::AuditLog;
use crate::clock;
use crate::config::Config;
use crate::ids::Term;
use crate::raft::{CommittedEntry, ResultSender};
use crate::store::{self, Machine, Output, Refusal, Revision, Store};
use crate::watch::Hub;

/// A batch ends, and its responses are sent, after this many entries or this much time.
const BATCH_ENTRIES: u64 = 1024;
const BATCH_TIME: Duration = Duration::from_millis(5);
/// This many responses are sent without waiting for the end of the batch, so that they travel to
/// their clients while the rest is being applied.
const MAX_UNSENT_RESPONSES: usize = 96;

/// The result of a command, and the store's revision just after it.
#[derive(Debug)]
pub struct Applied<T = Output> {
    pub output: T,
    pub revision: Revision,
}

pub type ApplyResult = Result<Applied, Refusal>;

pub enum Job {
    Apply {
        entries: Vec<CommittedEntry<ApplyResult>>,
        /// The current term, if this member is its leader.
        leader_term: Option<Term>,
    },
    Install(Box<IncomingSnapshot>),
    Defragment(DefragmentResponder),
    /// Take no more jobs, and flush everything.
    Stop,
}

/// Owns the store's [`Machine`], and is the only publisher of views. It blocks only to read a value
/// that is not cached.
///
/// # Calling order
///
/// Wait for a report from the flusher, for a job if it [takes jobs](Self::takes_jobs), or for its
/// [timeout](Self::timeout). Give it any report through [`Self::handle_report`], and then call
/// [`Self::apply_batch`]. Repeat until it [has stopped](Self::has_stopped).
///
/// # Invariants
///
/// - A response is sent only after the view that includes its command has been published.
/// - At most one flush is under way, and it holds the applied index together with its effects.
/// - Nothing is applied between the beginning and the end of a snapshot's install.
pub struct Applier {
    pub(super) machine: Machine,
    pub(super) config: Arc<Config>,
    pub(super) limits: Limits,
    pub(super) store: Arc<Store>,
    pub(super) hub: Arc<Hub>,
    pub(super) metrics: ApplyMetrics,
    pub(super) expiry_queue: Arc<Mutex<ExpiryQueue>>,
    /// Sending fails only if the flusher has failed, and that has stopped the member already.
    pub(super) flusher: Sender<flusher::Job>,
    /// Wakes the Raft driver when there is a new flushed state, or the members have changed.
    pub(super) wake_driver: Arc<Notify>,
    pub(super) audit_log: Option<Arc<AuditLog>>,
    pub(super) pending: Pending,
}

/// The work that the applier has accepted, and not yet finished.
#[derive(Default)]
pub(super) struct Pending {
    /// The entries of the last job that have yet to be applied.
    entries: std::vec::IntoIter<CommittedEntry<ApplyResult>>,
    responses: Vec<(ResultSender<ApplyResult>, ApplyResult)>,
    /// Defragmentation waits until pruning has finished. Otherwise it would copy the compacted
    /// data.
    defragments: Vec<DefragmentResponder>,
    flush_at: Option<Instant>,
    leader_term: Option<Term>,
    /// The state of a snapshot, while the flusher makes its file the live backend.
    snapshot_being_installed: Option<(Machine, OwnedSemaphorePermit)>,
    stop: bool,
}

impl Applier {
    pub fn takes_jobs(&self) -> bool {
        self.can_apply() && self.pending.entries.len() == 0
    }

    fn can_apply(&self) -> bool {
        !self.pending.stop
            && self.pending.snapshot_being_installed.is_none()
            && self.machine.unflushed().bytes() < self.limits.unflushed
    }

    /// Returns how long the next batch may wait if no job and no report comes. `None` means for ever.
    pub fn timeout(&self) -> Option<Duration> {
        if self.has_pruning_to_do() || self.can_apply() && self.pending.entries.len() > 0 {
            return Some(Duration::ZERO);
        }
        let flush_at = self.pending.flush_at.filter(|_| !self.machine.is_flushing())?;
        Some(flush_at.saturating_duration_since(clock::now()))
    }

    /// Returns whether the applier was told to stop, and has flushed everything.
    pub fn has_stopped(&self) -> bool {
        self.pending.stop && !self.machine.is_dirty() && !self.machine.is_flushing()
    }

    pub fn handle_report(&mut self, report: Report) {
        match report {
            Report::Committed(reader) => self.machine.end_flush(reader),
            Report::Defragmented(reader) => self.machine.change_backend(reader),
            Report::Installed => {
                let (machine, _permit) =
                    self.pending.snapshot_being_installed.take().expect("an install was begun");
                self.machine = machine;
                self.metrics.set_installing(false);
                self.hub.publish_snapshot(|| self.store.publish(self.machine.view().clone()));
                self.wake_driver.notify_one();
                info!(index = self.machine.view().applied.index, "applied snapshot");
            }
        }
    }

    /// Applies one batch of entries, prunes a slice of compacted data, publishes the result, and
    /// begins a flush if one is due. After an error the applier must not be used again.
    pub fn apply_batch(&mut self, mut jobs: impl Iterator<Item = Job>) -> store::Result<()> {
        if self.pending.snapshot_being_installed.is_some() {
            return Ok(());
        }
        let batch_end = self.machine.view().applied.index + BATCH_ENTRIES;
        let mut now = clock::now();
        let deadline = now + BATCH_TIME;
        while self.can_apply() && self.machine.view().applied.index < batch_end && now < deadline {
            if let Some((entry, responder)) = self.pending.entries.next() {
                now = self.apply(&entry, responder, now)?;
                continue;
            }
            match jobs.next() {
                Some(Job::Apply { entries, leader_term }) => {
                    (self.pending.entries, self.pending.leader_term) =
                        (entries.into_iter(), leader_term);
                }
                Some(Job::Install(snapshot)) => {
                    self.begin_install(*snapshot);
                    return Ok(());
                }
                Some(Job::Defragment(responder)) => self.pending.defragments.push(responder),
                Some(Job::Stop) => self.pending.stop = true,
                None => break,
            }
        }
        if self.has_pruning_to_do() {
            let began = clock::now();
            let versions = self.machine.prune(self.config.compaction_batch_limit);
            self.metrics.pruned(began, versions, !self.machine.needs_pruning());
        }
        self.publish();
        self.flush_if_due();
        Ok(())
    }

    /// Applies one entry, and returns the time at which it finished.
    fn apply(
        &mut self,
        entry: &Entry,
        responder: Option<ResultSender<ApplyResult>>,
        began: Instant,
    ) -> store::Result<Instant> {
        let earlier_changes = self.machine.changes().len();
        let result = match self.machine.apply(entry, responder.is_some()) {
            Ok(output) => Ok(Applied { output, revision: self.machine.view().revision }),
            Err(store::Error::Refused(refusal)) => Err(refusal),
            Err(error) => return Err(error),
        };
        if let Some(audit_log) = &self.audit_log {
            let changes = &self.machine.changes()[earlier_changes..];
            audit_log.record_applied(entry, result.as_ref().err().copied(), changes);
        }
        let success = result.is_ok();
        self.pending.responses.extend(responder.map(|responder| (responder, result)));
        if self.pending.responses.len() >= MAX_UNSENT_RESPONSES {
            self.publish();
        }
        let now = clock::now();
        if let Some(operation) = self.machine.last_operation() {
            self.metrics.applied(entry, operation, success, now - began);
        }
        Ok(now)
    }

    fn begin_install(&mut self, snapshot: IncomingSnapshot) {
        let IncomingSnapshot { machine, file, permit, .. } = snapshot;
        self.publish();
        (self.pending.flush_at, self.pending.leader_term) = (None, None);
        self.pending.snapshot_being_installed = Some((machine, permit));
        self.metrics.set_installing(true);
        let _ = self.flusher.send(flusher::Job::Install(file));
    }

    fn has_pruning_to_do(&self) -> bool {
        self.machine.needs_pruning() && self.can_apply()
    }

    /// Updates the expiry queue, publishes the view with its changes, and responds, in that order.
    /// Every lease that a reader can see therefore has a deadline, and a client can read its write
    /// once it has the response.
    fn publish(&mut self) {
        let effects = self.machine.take_effects();
        let (view, published) = (self.machine.view(), self.store.view());
        let is_leader = self.pending.leader_term == Some(Term(view.applied.term));
        self.expiry_queue.lock().handle_applied(view, &effects.leases, is_leader, clock::now());
        self.metrics.count(&effects);
        self.hub.publish_and_notify(effects.changes, || self.store.publish(view.clone()));
        if !Arc::ptr_eq(&view.flushed, &published.flushed)
            || !Arc::ptr_eq(&view.members, &published.members)
        {
            self.wake_driver.notify_one();
        }
        for (responder, result) in self.pending.responses.drain(..) {
            let _ = responder.send(Ok(result));
        }
    }

    fn flush_if_due(&mut self) {
        if self.machine.is_dirty() {
            if !self.is_flush_due() || self.machine.is_flushing() {
                return;
            }
            self.pending.flush_at = None;
            let _ = self.flusher.send(flusher::Job::Commit(self.machine.begin_flush()));
        }
        if !self.machine.needs_pruning() {
            for responder in self.pending.defragments.drain(..) {
                let _ = self.flusher.send(flusher::Job::Defragment(responder));
            }
        }
    }

    /// Returns whether to flush now. If no flush is scheduled, it first schedules one for
    /// `--backend-batch-interval` from now.
    fn is_flush_due(&mut self) -> bool {
        let (now, view, batch) = (clock::now(), self.machine.view(), self.machine.unflushed());
        now >= *self.pending.flush_at.get_or_insert(now + self.config.backend_batch_interval)
            || batch.len() >= self.config.backend_batch_limit.saturating_mul(2)
            || batch.bytes() >= self.limits.flush
            || self.pending.stop
            || !self.pending.defragments.is_empty()
            // A new member can only be sent a snapshot that lists it.
            || !Arc::ptr_eq(&view.members, &view.flushed.members)
    }
}
