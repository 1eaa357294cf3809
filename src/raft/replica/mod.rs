//! One member's Raft decisions, as a state machine around raft-rs. It has no I/O, thread or clock.

pub(super) mod catch_up;
pub(super) mod election;
mod forwarding;
mod log_cache;
mod membership;
mod pending_write;
pub(super) mod proposals;
mod reads;
mod settings;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::VecDeque;
use std::sync::Arc;

use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{Entry, HardState, LogRecord, PeerMessage, Position};
use raft_rs::eraftpb::{Message, MessageType};
use raft_rs::{INVALID_ID, RawNode, SnapshotStatus, StateRole};
use tokio::sync::oneshot;
use tracing::debug;

use self::catch_up::CatchUp;
use self::election::ElectionTimer;
use self::log_cache::LogCache;
use self::pending_write::{PendingWrite, supersedes};
use self::proposals::Proposals;
pub use self::proposals::{Proposal, Waiter};
pub use self::reads::ReadResponder;
use self::reads::Reads;
pub use self::settings::Settings;
use super::error::{Error, LogLost};
use super::limits::Limits;
use super::log_reader;
use super::state_machine::{AppliedState, CommittedEntry, SnapshotSource, StateMachine};
use super::status::Leadership;
use crate::ids::{LogIndex, MemberId, Term};
use crate::storage::wal::Log;
use crate::storage::{self};
use crate::store::Members;

/// A leader transfers its leadership when one write to its log has taken this many election
/// timeouts.
const HUNG_DISK_ELECTION_TIMEOUTS: usize = 3;

/// Wraps raft-rs's `RawNode`, and like it names each peer by a plain `u64`.
///
/// # Calling order
///
/// 1. Give it any amount of input: [`Self::tick`], requests such as [`Self::propose`], and the
///    `handle_*` methods, which report what has happened outside.
/// 2. Call [`Self::take_actions`].
/// 3. Carry out all of the [`Actions`]. The only ordering rule is that the snapshot is installed
///    before `committed_entries` are applied.
///
/// # Invariants
///
/// - The caller may carry out every action immediately. Whatever must wait for the disk stays in
///   here until [`Self::handle_persisted`].
/// - Nothing is sent or applied while a new term, a vote, or the commit of a change of members is
///   not yet durable.
/// - raft-rs sees only the messages that a correct peer could have sent.
/// - raft-rs's configuration is that of the members last applied, or of an accepted snapshot.
pub struct Replica<S: StateMachine> {
    node: RawNode<LogCache>,
    proposals: Proposals<S>,
    reads: Reads,
    catch_up: CatchUp,
    election_timer: ElectionTimer,
    actions: Actions<S::Output>,
    /// The writes to the log that are not yet durable, oldest first.
    writes: VecDeque<PendingWrite<S::Output>>,
    /// An acknowledgement that waits for the state machine to flush more of the log.
    delayed_ack: Option<Message>,
    /// The term and the vote in the last record written.
    written_term_and_vote: (Term, MemberId),
    /// The index of an accepted snapshot that the state machine has yet to reach.
    pending_snapshot_index: Option<u64>,
    /// The members that raft-rs's configuration reflects.
    members: Arc<Members>,
    /// While this is set, the member neither campaigns nor votes, except in a leadership transfer.
    pub is_bound_by_leader_lease: bool,
    /// While this is set, the member votes, transfers any leadership, and campaigns only after the
    /// others have failed to elect a leader.
    pub declines_leadership: bool,
    /// The requests of [`Self::wait_until_on_all_voters`] that have had no response.
    replication_waiters: Vec<(LogIndex, oneshot::Sender<bool>)>,
    limits: Limits,
}

/// The work that a replica asks of its caller.
pub struct Actions<O> {
    /// Send each message to that peer.
    pub messages: Vec<(u64, PeerMessage)>,
    /// Send each peer that snapshot, and then call [`Replica::handle_snapshot_sent`].
    pub send_snapshot: Vec<(u64, Arc<dyn SnapshotSource>)>,
    /// Append these records in order, and then give their numbers to [`Replica::handle_persisted`].
    pub records: Vec<(u64, LogRecord)>,
    /// Read these entries from the log on disk, and then call [`Replica::handle_log_read`].
    pub read_log: Vec<log_reader::Job>,
    /// Install the accepted snapshot, before applying any of `committed_entries`.
    pub should_install_snapshot: bool,
    /// Apply these entries in order, and then call [`Replica::handle_applied`].
    pub committed_entries: Vec<CommittedEntry<O>>,
    /// Send each reader its read index.
    pub confirmed_reads: Vec<(ReadResponder, LogIndex)>,
}

impl<O> Default for Actions<O> {
    fn default() -> Self {
        Self {
            messages: Vec::new(),
            send_snapshot: Vec::new(),
            records: Vec::new(),
            read_log: Vec::new(),
            should_install_snapshot: false,
            committed_entries: Vec::new(),
            confirmed_reads: Vec::new(),
        }
    }
}

impl<S: StateMachine> Replica<S> {
    /// `applied` must have no unflushed changes, and `log` must reach its applied index.
    pub fn new(settings: &Settings, log: Log, applied: &AppliedState) -> raft_rs::Result<Self> {
        let config = raft_rs::Config {
            id: settings.id,
            heartbeat_tick: 1,
            election_tick: settings.election_ticks,
            applied: applied.index,
            pre_vote: settings.pre_vote,
            check_quorum: true,
            max_size_per_msg: settings.limits.max_size_per_msg as u64,
            max_inflight_msgs: catch_up::MAX_INFLIGHT_MESSAGES,
            max_committed_size_per_ready: 4 << 20,
            ..Default::default()
        };
        let written_term_and_vote = (Term(log.hard_state.term), MemberId(log.hard_state.vote));
        let cache = LogCache::new(log, applied.flushed.clone(), settings.limits.max_size_per_msg);
        let mut replica = Self {
            node: RawNode::new(&config, cache, &super::logger::logger())?,
            proposals: Proposals::new(settings),
            reads: Reads::new(settings.id, settings.seed, settings.election_ticks / 2),
            catch_up: CatchUp::new(settings),
            election_timer: ElectionTimer::new(settings),
            actions: Actions::default(),
            writes: VecDeque::new(),
            delayed_ack: None,
            written_term_and_vote,
            pending_snapshot_index: None,
            // A joining member has no configuration until a snapshot or the first entry arrives.
            members: if applied.index > 0 { applied.members.clone() } else { Arc::default() },
            is_bound_by_leader_lease: false,
            declines_leadership: false,
            replication_waiters: Vec::new(),
            limits: settings.limits,
        };
        replica.campaign_if_single_voter();
        if settings.initial_election_tick_advance {
            // This leaves two ticks in which a live leader can send a heartbeat.
            (2..settings.election_ticks).for_each(|_| replica.tick(|_| false));
        }
        Ok(replica)
    }

    // Queries.

    pub fn leadership(&self) -> Leadership {
        Leadership { term: Term(self.node.raft.term), leader: MemberId(self.node.raft.leader_id) }
    }

    pub fn members(&self) -> &Arc<Members> {
        &self.members
    }

    /// Returns the commit index.
    pub fn commit_index(&self) -> u64 {
        self.node.raft.raft_log.committed
    }

    /// Returns the committed entries after `index`. Those already flushed may be left out.
    pub fn committed_after(&self, index: LogIndex) -> Vec<Entry> {
        let entries = self.node.store().after(index.0);
        entries.take_while(|entry| entry.index <= self.commit_index()).cloned().collect()
    }

    /// Returns an index that is a valid read index unless another leader has been elected.
    pub fn unconfirmed_read_index(&self) -> Option<LogIndex> {
        let has_committed_in_term = self.is_leader() && self.node.raft.commit_to_current_term();
        has_committed_in_term.then(|| LogIndex(self.commit_index()))
    }

    /// Returns whether this member is the leader and the only voter, so that its read index needs
    /// no confirmation.
    pub fn is_single_voter_leader(&self) -> bool {
        self.is_single_voter() && self.unconfirmed_read_index().is_some()
    }

    /// Returns whether a member has nine tenths of the log, which etcd requires for the promotion
    /// of a learner. Only the leader knows.
    pub fn has_caught_up(&self, id: u64) -> Option<bool> {
        self.is_leader().then(|| self.matched(id) >= self.commit_index() - self.commit_index() / 10)
    }

    /// Returns the index after which the log on disk must keep its entries.
    pub fn truncatable_index(&self) -> LogIndex {
        let cache = self.node.store();
        LogIndex(cache.truncated_index().min(cache.flushed_index()))
    }

    /// Returns whether this member, which has been removed, may stop. If only one voter is left,
    /// that voter must know of the removal first, or it would wait for this member's vote for ever.
    /// `confirmed_by` is a peer that has applied the removal.
    pub fn may_leave(&self, confirmed_by: Option<u64>) -> bool {
        self.members.voters().filter(|voter| voter.id != self.node.raft.id).count() != 1
            || confirmed_by.is_some_and(|peer| !self.members.is_learner(peer))
    }

    // Requests.

    pub fn propose(&mut self, proposal: Proposal<S::Output>) {
        self.proposals.add(proposal);
    }

    pub fn read_index(&mut self, responder: ReadResponder) {
        self.reads.add(responder);
    }

    /// Responds with true once every voter has `index`, or with false if this member is not
    /// the leader.
    pub fn wait_until_on_all_voters(&mut self, index: LogIndex, responder: oneshot::Sender<bool>) {
        self.replication_waiters.push((index, responder));
    }

    /// Begins a leadership transfer to `to`, or else to the active voter with the longest log.
    /// Returns whether a transfer has begun.
    pub fn transfer_leadership(&mut self, to: Option<u64>) -> bool {
        let voters = self.members.voters().map(|voter| voter.id);
        let active = voters.filter(|&id| self.catch_up.is_active(id));
        let transferee = to.or_else(|| active.max_by_key(|&id| self.matched(id)));
        let transferee = transferee.filter(|_| self.is_leader());
        transferee.inspect(|&id| self.node.transfer_leader(id)).is_some()
    }

    // Input.

    /// Lets one heartbeat interval pass. `seems_dead` is only a hint. A wrong answer never deposes
    /// a leader whose heartbeats still arrive.
    pub fn tick(&mut self, seems_dead: impl Fn(u64) -> bool) {
        self.proposals.tick();
        self.reads.tick();
        self.catch_up.tick(&mut self.node.raft);
        self.replication_waiters.retain(|(_, responder)| !responder.is_closed());

        // A leader that cannot write would go on sending heartbeats, and keep the healthy members
        // from electing another.
        let oldest_write_ticks = self.writes.front_mut().map_or(0, |write| {
            write.ticks += 1;
            write.ticks
        });
        let is_disk_hung =
            oldest_write_ticks > HUNG_DISK_ELECTION_TIMEOUTS * self.node.raft.election_timeout();
        let is_behind = self.unflushed_exceeds(self.limits.max_unflushed_bytes);
        if is_disk_hung || is_behind || self.declines_leadership {
            self.transfer_leadership(None);
        }
        if self.members.was_removed(self.node.raft.id) {
            self.ask_voters_to_confirm_removal();
        }
        if self.declines_leadership && !self.is_leader() && !self.is_single_voter() {
            let is_due = self.election_timer.tick_while_declining(&mut self.node.raft);
            if is_due && self.node.raft.promotable() && self.may_campaign() {
                let _ = self.node.campaign();
            }
        } else if self.is_leader() || self.may_campaign() {
            self.election_timer.set(
                &mut self.node.raft,
                &self.members,
                self.is_bound_by_leader_lease,
                seems_dead,
            );
            self.node.tick();
            self.campaign_if_single_voter();
        }
    }

    pub fn handle_message(&mut self, from: u64, mut message: PeerMessage) -> Result<(), LogLost> {
        let (raft, kind) = (&self.node.raft, message.kind());
        let last = raft.raft_log.last_index();
        let is_acceptable = match kind {
            Kind::Propose => {
                // etcd's followers give no term, and never propose an entry twice.
                if self.is_leader() && [raft.term, 0].contains(&message.term) {
                    for entry in message.entries {
                        self.proposals.add_forwarded(entry, Term(raft.term));
                    }
                }
                return Ok(());
            }
            Kind::Heartbeat if message.term >= raft.term && message.commit > last => {
                return Err(LogLost { id: MemberId(raft.id), acknowledged: message.commit, last });
            }
            Kind::Append => {
                message.entries.is_empty()
                    || !self.unflushed_exceeds(self.limits.max_unflushed_bytes)
            }
            Kind::AppendReply => {
                message.reject || message.index <= last || message.term > raft.term
            }
            Kind::ReadIndex if self.is_leader() && !message.context.is_empty() => {
                message.context = self.reads.unique_context(&message.context).into();
                true
            }
            Kind::ReadIndex => false,
            Kind::VoteReply => message.reject || self.may_campaign(),
            Kind::TimeoutNow if self.declines_leadership => false,
            Kind::TimeoutNow => self.pending_snapshot_index.is_none() && !self.is_single_voter(),
            _ => {
                !(self.is_bound_by_leader_lease && wire::is_vote_request_without_transfer(&message))
            }
        };
        match wire::to_raft(from, raft.id, message).filter(|_| is_acceptable) {
            Some(message) => {
                self.catch_up.handle_message(&mut self.node.raft, &message);
                self.step(message);
            }
            None => debug!(?kind, from = %MemberId(from), "ignored a peer message"),
        }
        Ok(())
    }

    /// Offers a complete snapshot from the leader of `term`, and returns whether it is accepted. If
    /// it is, it must stay on disk until [`Actions::should_install_snapshot`] asks for it.
    pub fn handle_snapshot(&mut self, from: u64, term: Term, source: &dyn SnapshotSource) -> bool {
        let (to, Term(term), position) = (self.node.raft.id, term, source.position());
        let is_well_formed = (1..=wire::MAX_INDEX_OR_TERM).contains(&term)
            && (1..=wire::MAX_INDEX_OR_TERM).contains(&position.index)
            && (1..=term).contains(&position.term)
            && source.members().is_valid();
        if !is_well_formed
            || self.pending_snapshot_index.is_some()
            || position.index <= self.commit_index()
        {
            return false;
        }
        let (msg_type, snapshot) = (MessageType::MsgSnapshot, Some(log_cache::metadata(source)));
        let snapshot = snapshot.into();
        self.step(Message { msg_type, from, to, term, snapshot, ..Default::default() });
        if self.node.snap().is_some() {
            self.pending_snapshot_index = Some(position.index);
            self.members = source.members().clone();
            self.proposals.handle_snapshot();
        }
        self.pending_snapshot_index.is_some()
    }

    pub fn handle_snapshot_sent(&mut self, to: u64, arrived: bool) {
        let status = if arrived { SnapshotStatus::Finish } else { SnapshotStatus::Failure };
        self.node.report_snapshot(to, status);
        if !arrived {
            self.catch_up.handle_snapshot_failed(to);
        }
    }

    /// Reports that messages to a peer were dropped.
    pub fn handle_unreachable(&mut self, peer: u64) {
        self.catch_up.handle_unreachable(peer);
        self.node.report_unreachable(peer);
    }

    /// Reports that the write with this number is durable, and so are all before it.
    pub fn handle_persisted(&mut self, ready_number: u64) {
        while self.writes.front().is_some_and(|write| write.ready_number <= ready_number)
            && let Some(write) = self.writes.pop_front()
        {
            // raft-rs must know first, since the response to a held message may depend on that.
            self.node.on_persist_ready(write.last_ready);
            if write.records_snapshot {
                self.actions.should_install_snapshot = true;
                // The snapshot includes the effects of these entries, but not their outputs.
                for responder in
                    self.actions.committed_entries.drain(..).filter_map(|(_, responder)| responder)
                {
                    let _ = responder.send(Err(Error::OutputUnknown));
                }
            }
            self.actions.committed_entries.extend(write.held_entries);
            write.held_messages.into_iter().for_each(|message| self.queue_message(message));
        }
    }

    /// Reports the outcome of one of [`Actions::read_log`].
    pub fn handle_log_read(&mut self, job: log_reader::Job, entries: storage::Result<Vec<Entry>>) {
        self.catch_up.handle_log_read(&mut self.node.raft, job, entries);
    }

    /// Reports how much the state machine has applied and flushed.
    pub fn handle_applied(&mut self, applied: &AppliedState) {
        if applied.index < self.pending_snapshot_index.unwrap_or(1) {
            return;
        }
        self.pending_snapshot_index = None;
        if !Arc::ptr_eq(&self.members, &applied.members) {
            let old = std::mem::replace(&mut self.members, applied.members.clone());
            membership::reconfigure(&mut self.node, &old, &self.members);
        }
        self.node.advance_apply_to(applied.index);
        if !Arc::ptr_eq(&self.node.store().flushed, &applied.flushed) {
            self.node.mut_store().flushed = applied.flushed.clone();
            self.catch_up.compact_log(&mut self.node.raft, applied);
        }
    }

    // Output.

    /// Returns all the work that follows from the input so far. A follower keeps its proposals
    /// queued while it has no connection to the leader, because a lost proposal cannot be forwarded
    /// again in the same term.
    pub fn take_actions(&mut self, is_connected: impl Fn(u64) -> bool) -> Actions<S::Output> {
        if let Some(ack) = self.delayed_ack.take() {
            self.queue_message(ack);
        }
        loop {
            self.append_or_forward_proposals(&is_connected);
            self.begin_read_round();
            if !self.node.has_ready() {
                let (raft, read_log) = (&mut self.node.raft, &mut self.actions.read_log);
                self.catch_up.serve_lagging_followers(raft, &self.members, read_log);
                if raft.msgs.is_empty() {
                    self.notify_replication_waiters();
                    return std::mem::take(&mut self.actions);
                }
            }
            self.process_ready();
        }
    }

    fn append_or_forward_proposals(&mut self, is_connected: impl Fn(u64) -> bool) {
        if !self.proposals.has_queued() {
            return;
        }
        let raft = &self.node.raft;
        let (term, leader) = (raft.term, raft.leader_id);
        if self.is_leader() {
            if raft.lead_transferee.is_some()
                || self.node.store().unflushed_bytes() > self.limits.max_unflushed_bytes
            {
                return;
            }
            let entries = self.proposals.take_to_append(Term(term), !raft.has_pending_conf());
            if !entries.is_empty() {
                let entries = entries.into_iter().map(wire::entry_to_raft).collect();
                let msg_type = MessageType::MsgPropose;
                self.step(Message { msg_type, from: leader, entries, ..Default::default() });
            }
        } else if leader != INVALID_ID && is_connected(leader) {
            while let Some(entries) = self.proposals.take_to_forward(Term(term)) {
                let kind = Kind::Propose.into();
                let message = PeerMessage { kind, term, entries, ..Default::default() };
                self.actions.messages.push((leader, message));
            }
        }
    }

    fn begin_read_round(&mut self) {
        // A leader drops the request until it has committed an entry in its term.
        let raft = &self.node.raft;
        if raft.leader_id != INVALID_ID
            && raft.commit_to_current_term()
            && let Some(context) = self.reads.begin_round(Term(raft.term))
        {
            self.node.read_index(context);
        }
    }

    /// Divides raft-rs's next `Ready` into what may happen now, and what must wait for the disk.
    fn process_ready(&mut self) {
        let mut ready = self.node.ready();
        let ready_number = ready.number();
        for state in ready.take_read_states() {
            let (responders, index) = (self.reads.confirm(&state.request_ctx), state.index);
            self.actions.confirmed_reads.extend(responders.map(|to| (to, LogIndex(index))));
        }
        let committed = ready.take_committed_entries().into_iter().map(wire::entry_from_raft);
        let committed = Vec::from_iter(committed.map(|entry| {
            let responder = self.proposals.handle_committed(&entry);
            (entry, responder)
        }));

        // A new commit index is not worth a sync of its own, and is written with the next record.
        // The commit of a configuration change is synced, though. Otherwise this member could
        // restart with the old configuration, and wait forever for a vote from the removed member.
        let changes_members = committed.iter().any(|(entry, _)| entry.changes_members);
        if ready.must_sync() || changes_members {
            let snapshot = ready.snapshot().metadata.as_ref();
            let snapshot = snapshot.map(|at| Position { index: at.index, term: at.term });
            let entries = ready.take_entries().into_iter().map(wire::entry_from_raft).collect();
            self.queue_write(ready_number, snapshot, entries, changes_members);
        }
        match self.writes.iter_mut().rfind(|write| write.is_barrier) {
            Some(barrier) => barrier.held_entries.extend(committed),
            None => self.actions.committed_entries.extend(committed),
        }

        let (immediate, after_sync) = (ready.take_messages(), ready.take_persisted_messages());
        self.node.advance_append_async(ready);
        match self.writes.back_mut() {
            Some(write) => write.last_ready = ready_number,
            None => self.node.on_persist_ready(ready_number),
        }
        let has_barrier = self.writes.iter().any(|write| write.is_barrier);
        let immediate = immediate.into_iter().map(|message| (false, message));
        let after_sync = after_sync.into_iter().map(|message| (depends_on_log(&message), message));
        for (needs_sync, message) in immediate.chain(after_sync) {
            match self.writes.back_mut() {
                Some(write) if has_barrier || needs_sync => write.hold(message),
                _ => self.queue_message(message),
            }
        }
    }

    /// Asks for a record to be written. `snapshot` is the position of a snapshot that replaces the
    /// log.
    fn queue_write(
        &mut self,
        ready_number: u64,
        snapshot: Option<Position>,
        entries: Vec<Entry>,
        changes_members: bool,
    ) {
        let (term, vote, commit) = (self.node.raft.term, self.node.raft.vote, self.commit_index());
        let new_vote = (Term(term), MemberId(vote));
        let changes_vote = std::mem::replace(&mut self.written_term_and_vote, new_vote) != new_vote;
        let cache = self.node.mut_store();
        snapshot.inspect(|&base| cache.apply_snapshot(base));
        cache.append(&entries);
        let hard_state = Some(HardState { term, vote, commit });
        self.actions
            .records
            .push((ready_number, LogRecord { restart: snapshot, entries, hard_state }));
        self.writes.push_back(PendingWrite {
            ready_number,
            last_ready: ready_number,
            ticks: 0,
            is_barrier: changes_vote || changes_members,
            records_snapshot: snapshot.is_some(),
            held_messages: Vec::new(),
            held_entries: Vec::new(),
        });
    }

    /// Turns a raft-rs message that no longer waits for the disk into an action.
    fn queue_message(&mut self, mut message: Message) {
        let to = message.to;
        match message.msg_type {
            MessageType::MsgSnapshot => {
                // If the message was held past the end of its term, the snapshot would carry the
                // number of a later term.
                if self.is_leader() && message.term == self.node.raft.term {
                    self.catch_up.handle_snapshot_begun(to);
                    self.actions.send_snapshot.push((to, self.node.store().flushed.clone()));
                }
                return;
            }
            MessageType::MsgAppendResponse if !message.reject && self.delays_ack(message.index) => {
                if self.delayed_ack.as_ref().is_none_or(|earlier| supersedes(&message, earlier)) {
                    self.delayed_ack = Some(message);
                }
                return;
            }
            MessageType::MsgReadIndexResp => {
                message.entries.iter_mut().for_each(|it| reads::restore_context(&mut it.data));
            }
            MessageType::MsgAppend => {
                self.catch_up.clear_entries_if_probe(&self.node.raft, &mut message)
            }
            _ => {}
        }
        self.actions.messages.extend(wire::from_raft(message).map(|message| (to, message)));
    }

    /// A follower with much unflushed log delays its acknowledgements, to limit its own memory use.
    /// The threshold is lower for committed entries, since no client waits for those.
    fn delays_ack(&self, index: u64) -> bool {
        self.unflushed_exceeds(self.limits.max_unflushed_bytes / 2)
            || index <= self.commit_index()
                && self.unflushed_exceeds(self.limits.unflushed_bytes_to_delay_catch_up)
    }

    /// Unflushed log counts only if some of it is committed, and so is sure to be flushed.
    /// Otherwise a long uncommitted tail could block the entries that would replace it.
    fn unflushed_exceeds(&self, bytes: usize) -> bool {
        let cache = self.node.store();
        cache.unflushed_bytes() > bytes && self.commit_index() > cache.flushed_index()
    }

    fn notify_replication_waiters(&mut self) {
        if self.replication_waiters.is_empty() {
            return;
        }
        // A change of members that has yet to be applied may add a voter.
        let on_all_voters = match self.node.raft.has_pending_conf() {
            true => 0,
            false => self.members.voters().map(|voter| self.matched(voter.id)).min().unwrap_or(0),
        };
        let is_leader = self.is_leader();
        let is_settled = |(index, _): &mut (LogIndex, _)| !is_leader || *index <= on_all_voters;
        for (_, responder) in self.replication_waiters.extract_if(.., is_settled) {
            let _ = responder.send(is_leader);
        }
    }

    /// A peer that has applied this member's removal says so in response to any message.
    fn ask_voters_to_confirm_removal(&mut self) {
        let (kind, term) = (Kind::HeartbeatReply.into(), self.node.raft.term);
        let message = PeerMessage { kind, term, ..Default::default() };
        self.actions
            .messages
            .extend(self.members.voters().map(|voter| (voter.id, message.clone())));
    }

    fn campaign_if_single_voter(&mut self) {
        if self.is_single_voter() && !self.is_leader() && self.may_campaign() {
            let _ = self.node.campaign();
        }
    }

    /// raft-rs requires that a new leader's log is on disk, and that its unapplied part is
    /// readable.
    fn may_campaign(&self) -> bool {
        let log = &self.node.raft.raft_log;
        self.pending_snapshot_index.is_none()
            && log.persisted == log.last_index()
            && self.writes.is_empty()
    }

    fn step(&mut self, message: Message) {
        if let Err(error) = self.node.step(message) {
            debug!(%error, "raft refused a message");
        }
    }

    /// Returns the index through which a member's log is known to match this leader's.
    fn matched(&self, id: u64) -> u64 {
        self.node.raft.prs().get(id).map_or(0, |progress| progress.matched)
    }

    fn is_leader(&self) -> bool {
        self.node.raft.state == StateRole::Leader
    }

    fn is_single_voter(&self) -> bool {
        self.node.raft.promotable() && self.node.raft.prs().is_singleton()
    }
}

/// raft-rs holds all of a follower's messages until its log is synced. Two kinds say nothing about
/// the log, and holding those would slow every linearizable read.
fn depends_on_log(message: &Message) -> bool {
    !matches!(message.msg_type, MessageType::MsgHeartbeatResponse | MessageType::MsgReadIndex)
}
