//! The loop that feeds the replica and carries out its actions. It never blocks.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{Entry, PeerMessage};
use crossbeam_channel::Sender;
use parking_lot::RwLock;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tracing::info;

use super::leader_lease::{LeaderLease, ReadLease};
use super::replica::{Actions, Amnesia, Leadership, Proposal, Reader, Replica};
use super::{log_reader, log_writer};
use crate::halt::{Cause, Halt};
use crate::server::metrics::Metrics;
use crate::server::snapshot::Snapshot;
use crate::server::{Peers, applier};
use crate::store::{FlushedState, Members, View};
use crate::watch::Hub;
use crate::{clock, storage};

/// The most of each kind of input taken in one turn, so that none can starve the others.
const TURN: usize = 4096;

/// From this member's own handlers.
pub enum Request {
    Propose(Proposal),
    Read(Reader),
    /// Gets the committed entries after this index. It may leave out any that have been applied.
    CommittedAfter(u64, oneshot::Sender<Vec<Entry>>),
    /// Answers whether a hand-over has begun.
    HandOver(Option<u64>, oneshot::Sender<bool>),
    HasCaughtUp(u64, oneshot::Sender<Option<bool>>),
    /// Answers `false` if this member does not lead.
    AwaitVoters(u64, oneshot::Sender<bool>),
}

/// From the peers and from the disk. Senders wait for room, which pushes back on a peer's socket.
pub enum Event {
    Messages {
        from: u64,
        messages: Vec<PeerMessage>,
    },
    Snapshot {
        from: u64,
        snapshot: Box<Snapshot>,
    },
    SnapshotSent {
        to: u64,
        arrived: bool,
    },
    /// This peer has applied the removal of this member.
    Dismissed {
        by: u64,
    },
    Persisted(u64),
    LogRead {
        job: log_reader::Job,
        entries: storage::Result<Vec<Entry>>,
    },
}

/// What the driver tells everyone. It is updated before anything that follows from it is sent.
#[derive(Default)]
pub struct Status {
    pub leadership: watch::Sender<Leadership>,
    pub committed: AtomicU64,
    /// While this member is the only voter and leads, what a read must wait for; otherwise 0.
    pub sole_read_index: AtomicU64,
    pub read_lease: RwLock<Option<ReadLease>>,
    /// So many committed entries wait for the applier that writes are to be refused.
    pub is_overloaded: AtomicBool,
}

pub struct Driver {
    pub(crate) id: u64,
    pub(crate) replica: Replica,
    pub(crate) lease: LeaderLease,
    pub(crate) tick: Duration,
    pub(crate) requests: mpsc::Receiver<Request>,
    pub(crate) events: mpsc::Receiver<Event>,
    pub(crate) state_changed: Arc<Notify>,
    pub(crate) status: Arc<Status>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) peers: Arc<dyn Peers>,
    pub(crate) log_writer: Sender<log_writer::Job>,
    pub(crate) log_reader: Sender<log_reader::Job>,
    pub(crate) applier: Sender<applier::Job>,
    pub(crate) apply_lag: ApplyLag,
    pub(crate) halt: Halt,
    pub(crate) metrics: Arc<Metrics>,
    /// It leads a cluster with no other member.
    pub(crate) is_alone: bool,
    pub(crate) seen: Seen,
    /// A snapshot that raft has accepted, until the log says so durably.
    pub(crate) accepted: Option<Box<Snapshot>>,
}

/// Of the last view looked at. Holding all of it would leave this thread to free its trees.
pub struct Seen {
    applied: u64,
    members: Arc<Members>,
    flushed: Arc<FlushedState>,
}

impl Seen {
    pub fn of(view: &View) -> Self {
        Self {
            applied: view.applied.index,
            members: view.members.clone(),
            flushed: view.flushed.clone(),
        }
    }
}

/// Tells a backlog of the applier from a burst, which it is through within a tick.
pub struct ApplyLag {
    max_entries: u64,
    /// The index of the last entry given to the applier.
    queued: u64,
    queued_at_last_tick: u64,
}

impl ApplyLag {
    pub fn new(max_entries: u64) -> Self {
        Self { max_entries, queued: 0, queued_at_last_tick: 0 }
    }

    /// Returns whether too many entries have waited since the last tick.
    fn tick(&mut self, applied: u64) -> bool {
        std::mem::replace(&mut self.queued_at_last_tick, self.queued) > applied + self.max_entries
    }
}

impl Driver {
    pub async fn run(&mut self) -> Result<(), Amnesia> {
        let mut tick_at = clock::now();
        let mut tick = pin!(clock::sleep(Duration::ZERO));
        self.follow_members(&self.seen.members);
        loop {
            self.observe();
            let mut actions = self.replica.advance(|peer| self.peers.connected_for(peer).is_some());
            let now = clock::now();
            actions.send.iter_mut().for_each(|(_, message)| self.lease.stamp(message, now));
            self.publish_status();
            self.carry_out(actions);

            tokio::select! {
                biased;
                () = &mut tick => {
                    // Making up for a delay with a burst of ticks would start a needless election.
                    let now = clock::now();
                    let is_late = now > tick_at + self.tick / 10;
                    tick_at = if is_late { now } else { tick_at } + self.tick;
                    tick.set(clock::sleep(tick_at - now));
                    self.check_apply_lag();
                    self.replica.abstains = self.lease.abstains(now);
                    self.replica.tick(|peer| !self.lease.is_on() && self.peers.seems_dead(peer));
                }
                Some(event) = self.events.recv() => self.handle_event(event)?,
                Some(request) = self.requests.recv() => self.handle_request(request),
                () = self.state_changed.notified() => {}
            }
            for _ in 0..TURN {
                let Ok(event) = self.events.try_recv() else { break };
                self.handle_event(event)?;
            }
            for _ in 0..TURN {
                let Ok(request) = self.requests.try_recv() else { break };
                self.handle_request(request);
            }
        }
    }

    fn handle_request(&mut self, request: Request) {
        match request {
            Request::Propose(proposal) => self.replica.propose(proposal),
            Request::Read(reader) => self.replica.read(reader),
            Request::CommittedAfter(index, reply) => {
                let _ = reply.send(self.replica.committed_after(index));
            }
            Request::HandOver(to, reply) => {
                self.observe();
                let _ = reply.send(self.replica.hand_over(to));
            }
            Request::HasCaughtUp(id, reply) => {
                let _ = reply.send(self.replica.has_caught_up(id));
            }
            Request::AwaitVoters(index, reply) => self.replica.await_voters(index, reply),
        }
    }

    fn handle_event(&mut self, event: Event) -> Result<(), Amnesia> {
        match event {
            Event::Messages { from, messages } => {
                // raft will not campaign, even when told to, past a change that looks unapplied.
                self.observe();
                messages.into_iter().try_for_each(|message| self.receive(from, message))?;
            }
            Event::Snapshot { from, mut snapshot } => {
                self.observe();
                let flushed = &snapshot.machine.view().flushed;
                if self.replica.receive_snapshot(from, snapshot.term, flushed) {
                    snapshot.file.keep();
                    self.accepted = Some(snapshot);
                }
            }
            Event::SnapshotSent { to, arrived } => self.replica.snapshot_sent(to, arrived),
            Event::Dismissed { by } => self.leave(Some(by)),
            Event::Persisted(number) => self.replica.persisted(number),
            Event::LogRead { job, entries } => self.replica.log_read(job, entries),
        }
        Ok(())
    }

    fn receive(&mut self, from: u64, message: PeerMessage) -> Result<(), Amnesia> {
        let (kind, term, terms, now) = (message.kind(), message.term, message.lease, clock::now());
        self.replica.abstains = self.lease.abstains(now);
        if kind != Kind::Promise {
            self.replica.receive(from, message)?;
        }
        let is_led_by = |leader| self.replica.leadership() == Leadership { term, leader };
        match (kind, terms) {
            (Kind::Heartbeat, Some(asked)) if is_led_by(from) => {
                if let Some(promise) = self.lease.promise(term, asked, now) {
                    self.peers.send(from, promise);
                }
            }
            (Kind::Promise, Some(given)) if is_led_by(self.id) => {
                self.lease.hear(from, term, given, now)
            }
            _ => {}
        }
        Ok(())
    }

    fn observe(&mut self) {
        let view = self.hub.view();
        if view.applied.index == self.seen.applied && Arc::ptr_eq(&view.flushed, &self.seen.flushed)
        {
            return;
        }
        self.replica.observe(&view);
        self.lease.observe(&view);
        if !Arc::ptr_eq(&view.members, &self.seen.members) {
            self.follow_members(&view.members);
        }
        if view.flushed.applied != self.seen.flushed.applied {
            let _ = self.log_writer.send(log_writer::Job::Release(self.replica.retained_after()));
        }
        self.seen = Seen::of(&view);
    }

    fn check_apply_lag(&mut self) {
        self.observe();
        let is_overloaded = self.apply_lag.tick(self.seen.applied);
        self.status.is_overloaded.store(is_overloaded, Ordering::Relaxed);
    }

    fn follow_members(&self, members: &Members) {
        self.peers.set_members(members);
        if members.was_removed(self.id) {
            self.leave(None);
        }
    }

    fn leave(&self, dismissed_by: Option<u64>) {
        if self.replica.may_leave(dismissed_by) {
            self.halt.stop(Cause::Removed);
        }
    }

    fn publish_status(&mut self) {
        let now @ Leadership { term, leader } = self.replica.leadership();
        self.status.committed.store(self.replica.committed(), Ordering::Release);
        let read_index = self.replica.unconfirmed_read_index();
        let sole_read_index = read_index.filter(|_| self.replica.leads_alone());
        // With no learner either, nobody can know of a later write before this member applies it.
        let is_alone = sole_read_index.is_some() && self.replica.members().len() == 1;
        if !(std::mem::replace(&mut self.is_alone, is_alone) && is_alone) {
            self.status.sole_read_index.store(sole_read_index.unwrap_or(0), Ordering::SeqCst);
        }
        let lease = self.lease.held(now, read_index, self.replica.members());
        if lease.is_some() || self.status.read_lease.read().is_some() {
            *self.status.read_lease.write() = lease;
        }

        if *self.status.leadership.borrow() != now {
            let before = self.status.leadership.send_replace(now);
            if leader != 0 {
                self.metrics.leader_changes.inc();
                info!(term, leader = format_args!("{leader:x}"), "elected leader");
            } else if before.leader != 0 {
                info!(term, "lost leader");
            }
        }
    }

    /// A send fails only when its thread has failed, and that has stopped the member already.
    fn carry_out(&mut self, actions: Actions) {
        let Leadership { term, leader } = self.replica.leadership();
        for (number, record) in actions.write {
            let _ = self.log_writer.send(log_writer::Job::Append(number, record));
        }
        for (to, message) in actions.send {
            if !self.peers.send(to, message) {
                self.replica.unreachable(to);
            }
        }
        for (to, flushed) in actions.send_snapshot {
            self.peers.send_snapshot(to, term, flushed);
        }
        for job in actions.read_log {
            let _ = self.log_reader.send(job);
        }
        if actions.install {
            let snapshot = self.accepted.take().expect("only an accepted snapshot is installed");
            let _ = self.applier.send(applier::Job::Install(snapshot));
        }
        if let Some((last, _)) = actions.apply.last() {
            self.apply_lag.queued = last.index;
            let leading = (leader == self.id).then_some(term);
            let _ = self.applier.send(applier::Job::Apply { entries: actions.apply, leading });
        }
        for (reader, index) in actions.answer_reads {
            let _ = reader.send(index);
        }
    }
}
