//! The loop that gives the replica its input, and carries out its actions.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use chainfire_proto::internal::PeerMessage;
use chainfire_proto::internal::peer_message::Kind;
use crossbeam_channel::Sender;
use tokio::sync::{Notify, mpsc};
use tracing::info;

use super::error::LogLost;
use super::inputs::{Event, Request};
use super::leader_lease::LeaderLease;
use super::metrics::Metrics;
use super::peers::Peers;
use super::replica::{Actions, Replica};
use super::state_machine::{AppliedState, ReceivedSnapshot, StateMachine};
use super::status::{Leadership, SharedStatus};
use super::{log_reader, log_writer};
use crate::clock;
use crate::halt::{Cause, Halt};
use crate::ids::{MemberId, Term};
use crate::store::Members;

/// The most inputs of each kind that one iteration takes, so that neither starves the other.
const MAX_BATCH: usize = 4096;

/// Owns the [`Replica`], and is its only link to the clock, the disk, the network and the
/// state machine.
///
/// The driver never blocks, so no disk can delay a heartbeat. Each iteration takes up to
/// [`MAX_BATCH`] items from each of its two queues, so concurrent proposals share one write to the
/// log and one message to each follower. It then publishes the [`SharedStatus`], and only after
/// that carries out the actions.
pub struct Driver<S: StateMachine> {
    pub(super) member_id: MemberId,
    pub(super) replica: Replica<S>,
    pub(super) leader_lease: LeaderLease,
    pub(super) tick_interval: Duration,
    pub(super) requests: mpsc::Receiver<Request<S>>,
    pub(super) events: mpsc::Receiver<Event>,
    pub(super) wake_driver: Arc<Notify>,
    pub(super) status: Arc<SharedStatus>,
    pub(super) state_machine: S,
    pub(super) peers: Arc<dyn Peers>,
    pub(super) log_writer: Sender<log_writer::Job>,
    pub(super) log_reader: Sender<log_reader::Job>,
    pub(super) apply_lag: ApplyLag,
    pub(super) halt: Halt,
    pub(super) metrics: Arc<Metrics>,
    /// Whether this member is the leader of a cluster that has no other member, not even a learner.
    pub(super) is_only_member: bool,
    /// The state machine's progress, when it was last looked at.
    pub(super) applied: AppliedState,
    /// A snapshot that raft-rs has accepted. It waits here until the log has recorded that durably.
    pub(super) accepted_snapshot: Option<Box<S::Snapshot>>,
}

impl<S: StateMachine> Driver<S> {
    /// Runs until the future is dropped, or this member finds that it has lost entries.
    pub async fn run(&mut self) -> Result<(), LogLost> {
        let mut tick_at = clock::now();
        let mut tick = pin!(clock::sleep(Duration::ZERO));
        self.handle_members(&self.applied.members);
        loop {
            self.refresh_applied();
            let is_connected = |peer| self.peers.connected_for(MemberId(peer)).is_some();
            let mut actions = self.replica.take_actions(is_connected);
            let now = clock::now();
            for (_, message) in &mut actions.messages {
                self.leader_lease.handle_outgoing(message, now);
            }
            self.publish_status();
            self.execute_actions(actions);

            tokio::select! {
                biased;
                () = &mut tick => {
                    // Making up for a delay with a burst of ticks would start a needless election.
                    let now = clock::now();
                    let is_late = now > tick_at + self.tick_interval / 10;
                    tick_at = if is_late { now } else { tick_at } + self.tick_interval;
                    tick.set(clock::sleep(tick_at - now));
                    self.check_apply_lag();
                    self.replica.declines_leadership = self.status.declines_leadership.load(Ordering::Relaxed);
                    self.replica.is_bound_by_leader_lease = self.leader_lease.is_bound_by_leader_lease(now);
                    self.replica
                        .tick(|peer| !self.leader_lease.is_on() && self.peers.seems_dead(MemberId(peer)));
                }
                Some(event) = self.events.recv() => self.handle_event(event)?,
                Some(request) = self.requests.recv() => self.handle_request(request),
                () = self.wake_driver.notified() => {}
            }
            for _ in 0..MAX_BATCH {
                let Ok(event) = self.events.try_recv() else { break };
                self.handle_event(event)?;
            }
            for _ in 0..MAX_BATCH {
                let Ok(request) = self.requests.try_recv() else { break };
                self.handle_request(request);
            }
        }
    }

    fn handle_request(&mut self, request: Request<S>) {
        match request {
            Request::Propose(proposal) => self.replica.propose(proposal),
            Request::ReadIndex(responder) => self.replica.read_index(responder),
            Request::CommittedAfter(index, responder) => {
                let _ = responder.send(self.replica.committed_after(index));
            }
            Request::TransferLeadership(to, responder) => {
                self.refresh_applied();
                let _ = responder.send(self.replica.transfer_leadership(to.map(|to| to.0)));
            }
            Request::HasCaughtUp(learner, responder) => {
                let _ = responder.send(self.replica.has_caught_up(learner.0));
            }
            Request::WaitUntilOnAllVoters(index, responder) => {
                self.replica.wait_until_on_all_voters(index, responder)
            }
            Request::OfferSnapshot { from, mut snapshot } => {
                self.refresh_applied();
                if self.replica.handle_snapshot(from.0, snapshot.term(), snapshot.contents()) {
                    snapshot.keep();
                    self.accepted_snapshot = Some(snapshot);
                }
            }
        }
    }

    fn handle_event(&mut self, event: Event) -> Result<(), LogLost> {
        match event {
            Event::Messages { from, messages } => {
                // raft-rs refuses to campaign, even in a leadership transfer, while it believes
                // that a committed change of members has not been applied.
                self.refresh_applied();
                messages.into_iter().try_for_each(|message| self.handle_message(from, message))?;
            }
            Event::SnapshotSent { to, arrived } => self.replica.handle_snapshot_sent(to.0, arrived),
            Event::Removed { by } => self.stop_if_no_longer_needed(Some(by)),
            Event::Persisted { ready_number } => self.replica.handle_persisted(ready_number),
            Event::LogRead { job, entries } => self.replica.handle_log_read(job, entries),
        }
        Ok(())
    }

    fn handle_message(&mut self, from: MemberId, message: PeerMessage) -> Result<(), LogLost> {
        let (kind, term, lease_promise) = (message.kind(), Term(message.term), message.lease);
        let now = clock::now();
        self.replica.is_bound_by_leader_lease = self.leader_lease.is_bound_by_leader_lease(now);
        if kind != Kind::Promise {
            self.replica.handle_message(from.0, message)?;
        }
        let is_leader = |leader| self.replica.leadership() == Leadership { term, leader };
        match (kind, lease_promise) {
            (Kind::Heartbeat, Some(requested)) if is_leader(from) => {
                if let Some(promise) = self.leader_lease.handle_heartbeat(term, requested, now) {
                    self.peers.send(from, promise);
                }
            }
            (Kind::Promise, Some(promised)) if is_leader(self.member_id) => {
                self.leader_lease.handle_promise(from, term, promised, now)
            }
            _ => {}
        }
        Ok(())
    }

    /// Catches up with whatever the state machine has applied or flushed since the last call.
    fn refresh_applied(&mut self) {
        let Some(applied) = self.state_machine.applied_state_if_changed(&self.applied) else {
            return;
        };
        self.replica.handle_applied(&applied);
        self.leader_lease.handle_applied(&applied);
        if !Arc::ptr_eq(&applied.members, &self.applied.members) {
            self.handle_members(&applied.members);
        }
        if applied.flushed.position() != self.applied.flushed.position() {
            let _ = self.log_writer.send(log_writer::Job::Purge(self.replica.truncatable_index()));
        }
        self.applied = applied;
    }

    fn check_apply_lag(&mut self) {
        self.refresh_applied();
        let is_overloaded = self.apply_lag.tick(self.applied.index);
        self.status.is_overloaded.store(is_overloaded, Ordering::Relaxed);
    }

    fn handle_members(&self, members: &Members) {
        self.peers.set_members(members);
        if members.was_removed(self.member_id) {
            self.stop_if_no_longer_needed(None);
        }
    }

    /// Stops this member, which has been removed, unless the others still need its vote.
    fn stop_if_no_longer_needed(&self, confirmed_by: Option<MemberId>) {
        if self.replica.may_leave(confirmed_by.map(|peer| peer.0)) {
            self.halt.stop(Cause::Removed);
        }
    }

    fn publish_status(&mut self) {
        let leadership = self.replica.leadership();
        self.status.commit_index.store(self.replica.commit_index(), Ordering::Release);

        // In a cluster of one member, no client can see a write before this member has applied it.
        // The first read index is therefore valid for all later reads, and is not updated.
        let read_index = self.replica.unconfirmed_read_index();
        let single_voter_read_index = read_index.filter(|_| self.replica.is_single_voter_leader());
        let is_only_member = single_voter_read_index.is_some() && self.replica.members().len() == 1;
        let was_only_member = std::mem::replace(&mut self.is_only_member, is_only_member);
        if !(was_only_member && is_only_member) {
            let index = single_voter_read_index.unwrap_or_default();
            self.status.single_voter_read_index.store(index.0, Ordering::SeqCst);
        }

        let lease =
            self.leader_lease.read_lease(leadership.term, read_index, self.replica.members());
        if lease.is_some() || self.status.read_lease.read().is_some() {
            *self.status.read_lease.write() = lease;
        }

        if *self.status.leadership.borrow() != leadership {
            let before = self.status.leadership.send_replace(leadership);
            let Leadership { term: Term(term), leader } = leadership;
            if leader != MemberId::NONE {
                self.metrics.leader_changes.inc();
                info!(term, %leader, "elected leader");
            } else if before.leader != MemberId::NONE {
                info!(term, "lost leader");
            }
        }
    }

    /// Passes the actions to the log writer, the peers, the log reader and the state machine,
    /// without waiting for any of them.
    ///
    /// Sending a job fails only if its thread has failed, and that has stopped the member already.
    fn execute_actions(&mut self, actions: Actions<S::Output>) {
        let Leadership { term, leader } = self.replica.leadership();
        for (ready_number, record) in actions.records {
            let _ = self.log_writer.send(log_writer::Job::Append { ready_number, record });
        }
        for (to, message) in actions.messages {
            if !self.peers.send(MemberId(to), message) {
                self.replica.handle_unreachable(to);
            }
        }
        for (to, source) in actions.send_snapshot {
            self.peers.send_snapshot(MemberId(to), term, source);
        }
        for job in actions.read_log {
            let _ = self.log_reader.send(job);
        }
        if actions.should_install_snapshot {
            let snapshot = self.accepted_snapshot.take();
            self.state_machine
                .queue_snapshot(*snapshot.expect("only an accepted snapshot is installed"));
        }
        if let Some((last, _)) = actions.committed_entries.last() {
            self.apply_lag.last_queued_index = last.index;
            self.state_machine
                .queue_apply(actions.committed_entries, (leader == self.member_id).then_some(term));
        }
        for (responder, index) in actions.confirmed_reads {
            let _ = responder.send(index);
        }
    }
}

/// Detects a state machine that is falling behind. A burst that it applies within one tick does
/// not count.
pub struct ApplyLag {
    max_entries: u64,
    /// The index of the last entry that was given to the state machine.
    last_queued_index: u64,
    last_queued_index_at_last_tick: u64,
}

impl ApplyLag {
    pub fn new(max_entries: u64) -> Self {
        Self { max_entries, last_queued_index: 0, last_queued_index_at_last_tick: 0 }
    }

    /// Returns whether too many entries have waited since the last tick.
    fn tick(&mut self, applied: u64) -> bool {
        std::mem::replace(&mut self.last_queued_index_at_last_tick, self.last_queued_index)
            > applied + self.max_entries
    }
}
