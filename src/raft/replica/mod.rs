//! One member's part in Raft, as a state machine over raft-rs: no I/O, no thread, no clock.
//!
//! The caller feeds in events, calls [`Replica::advance`], and carries out the [`Actions`].
//! Whatever must wait for the disk is held back in here, so any action may be taken at once.

mod catch_up;
mod election;
mod forwarding;
mod log_cache;
mod membership;
mod proposals;
mod reads;
mod ready;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{Entry, LogRecord, PeerMessage};
use raft_rs::eraftpb::{Message, MessageType};
use raft_rs::{INVALID_ID, RawNode, SnapshotStatus, StateRole};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::sync::oneshot;
use tracing::debug;

use self::catch_up::Lagging;
use self::log_cache::Window;
use self::proposals::Proposals;
pub use self::proposals::{Applied, Proposal, Reply, Waiter};
pub use self::reads::Reader;
use self::reads::Reads;
use self::ready::PendingWrite;
use super::log_reader;
use crate::server::Bounds;
use crate::storage::wal::Log;
use crate::store::{FlushedState, Members, View};

/// A leader hands over when one write to its log has taken this many election timeouts.
const HUNG_DISK_ELECTIONS: usize = 3;

pub struct Settings {
    pub id: u64,
    /// In ticks, each of which is a heartbeat interval.
    pub election_timeout: usize,
    pub pre_vote: bool,
    /// Whether most of the first election timeout counts as gone.
    pub is_eager: bool,
    /// How many applied entries are retained for a follower that returns.
    pub catch_up_entries: u64,
    pub bounds: Bounds,
    /// Different in each run of the process.
    pub nonce: u64,
}

#[derive(Default)]
pub struct Actions {
    pub send: Vec<(u64, PeerMessage)>,
    /// Stream each of these members the checkpoint, then call [`Replica::snapshot_sent`].
    pub send_snapshot: Vec<(u64, Arc<FlushedState>)>,
    /// Append these in order, then give their numbers to [`Replica::persisted`].
    pub write: Vec<(u64, LogRecord)>,
    /// Read these from the log on disk, then call [`Replica::log_read`].
    pub read_log: Vec<log_reader::Job>,
    /// Install the accepted snapshot, before applying anything in `apply`.
    pub install: bool,
    pub apply: Vec<(Entry, Option<Reply>)>,
    pub answer_reads: Vec<(Reader, u64)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Leadership {
    pub term: u64,
    /// 0 when none is known.
    pub leader: u64,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the leader holds this member's acknowledgement of entry {acknowledged}, but its log ends at \
     {last}: its data was lost or rolled back; replace it: run `chainfire member replace {id:x}`, \
     then start it on an empty data directory"
)]
pub struct Amnesia {
    id: u64,
    acknowledged: u64,
    last: u64,
}

pub struct Replica {
    node: RawNode<Window>,
    proposals: Proposals,
    reads: Reads,
    actions: Actions,
    /// Log writes under way, oldest first.
    writes: VecDeque<PendingWrite>,
    /// An acknowledgement that waits for the backend to take more of the log.
    delayed_ack: Option<Message>,
    /// The term and the vote in the last record written.
    written_vote: (u64, u64),
    /// The index of an accepted snapshot that the state has yet to reach.
    installing: Option<u64>,
    /// The members that raft's configuration reflects.
    members: Arc<Members>,
    /// The peers heard from within an election timeout, and how many ticks ago.
    heard: BTreeMap<u64, usize>,
    /// The followers whose entries are sent by [`catch_up`].
    lagging: BTreeMap<u64, Lagging>,
    /// The followers that have been sent a snapshot, and have yet to catch up from it. The log is
    /// held for them even while they are silent.
    restoring: BTreeSet<u64>,
    /// How many ticks of silence begin the next campaign.
    campaign_after: usize,
    /// It neither stands nor votes, but for a hand-over.
    pub abstains: bool,
    /// Each is answered once every voter has its index, or with `false` by one who does not lead.
    awaiting_voters: Vec<(u64, oneshot::Sender<bool>)>,
    random: StdRng,
    catch_up_entries: u64,
    bounds: Bounds,
}

impl Replica {
    /// `log` must hold the position that `view` has applied, and `view` must be durable.
    pub fn new(settings: &Settings, log: Log, view: &View) -> raft_rs::Result<Self> {
        let config = raft_rs::Config {
            id: settings.id,
            heartbeat_tick: 1,
            election_tick: settings.election_timeout,
            applied: view.applied.index,
            pre_vote: settings.pre_vote,
            check_quorum: true,
            max_size_per_msg: settings.bounds.message as u64,
            max_inflight_msgs: catch_up::MAX_INFLIGHT_MESSAGES,
            max_committed_size_per_ready: 4 << 20,
            ..Default::default()
        };
        let written_vote = (log.hard_state.term, log.hard_state.vote);
        let window = Window::new(log, view.flushed.clone(), settings.bounds.message);
        let mut replica = Self {
            node: RawNode::new(&config, window, &crate::raft::logger::logger())?,
            proposals: Proposals::new(settings),
            reads: Reads::new(settings.id, settings.nonce, settings.election_timeout / 2),
            actions: Actions::default(),
            writes: VecDeque::new(),
            delayed_ack: None,
            written_vote,
            installing: None,
            members: view.members.clone(),
            heard: BTreeMap::new(),
            lagging: BTreeMap::new(),
            restoring: BTreeSet::new(),
            campaign_after: settings.election_timeout,
            abstains: false,
            awaiting_voters: Vec::new(),
            random: StdRng::seed_from_u64(settings.nonce),
            catch_up_entries: settings.catch_up_entries,
            bounds: settings.bounds,
        };
        replica.lead_if_alone();
        if settings.is_eager {
            // Two ticks are left for a live leader to be heard.
            (2..settings.election_timeout).for_each(|_| replica.tick(|_| false));
        }
        Ok(replica)
    }

    pub fn leadership(&self) -> Leadership {
        Leadership { term: self.node.raft.term, leader: self.node.raft.leader_id }
    }

    pub fn committed(&self) -> u64 {
        self.node.raft.raft_log.committed
    }

    /// The committed entries that follow `index`, but for any that the backend has already.
    pub fn committed_after(&self, index: u64) -> Vec<Entry> {
        let entries = self.node.store().after(index);
        entries.take_while(|entry| entry.index <= self.committed()).cloned().collect()
    }

    /// The read index, for as long as this member really leads.
    pub fn unconfirmed_read_index(&self) -> Option<u64> {
        (self.leads() && self.node.raft.commit_to_current_term()).then(|| self.committed())
    }

    /// Whether [`Self::committed`] is a read index that needs no confirming.
    pub fn leads_alone(&self) -> bool {
        self.is_sole_voter() && self.unconfirmed_read_index().is_some()
    }

    fn is_sole_voter(&self) -> bool {
        self.node.raft.promotable() && self.node.raft.prs().is_singleton()
    }

    pub fn members(&self) -> &Arc<Members> {
        &self.members
    }

    pub fn await_voters(&mut self, index: u64, reply: oneshot::Sender<bool>) {
        self.awaiting_voters.push((index, reply));
    }

    /// Whether a member holds nine tenths of the log, as etcd asks of a learner to promote.
    /// Only the leader knows.
    pub fn has_caught_up(&self, id: u64) -> Option<bool> {
        let matched = self.node.raft.prs().get(id).map_or(0, |progress| progress.matched);
        self.leads().then(|| matched >= self.committed() - self.committed() / 10)
    }

    /// `seems_dead` may be wrong either way, at no cost to a leader that is heard.
    pub fn tick(&mut self, seems_dead: impl Fn(u64) -> bool) {
        self.proposals.tick();
        self.reads.tick();
        self.probe_lagging_followers();
        self.awaiting_voters.retain(|(_, reply)| !reply.is_closed());
        let patience = self.node.raft.election_timeout();
        self.heard.values_mut().for_each(|ticks| *ticks += 1);
        self.heard.retain(|_, ticks| *ticks <= patience);
        // Its heartbeats would go on, and keep healthy members from taking over.
        let oldest_write = self.writes.front_mut().map_or(0, |write| {
            write.age += 1;
            write.age
        });
        if oldest_write > HUNG_DISK_ELECTIONS * patience || self.is_backlogged() {
            self.hand_over(None);
        }
        if self.members.was_removed(self.node.raft.id) {
            self.ask_for_dismissal();
        }
        if self.leads() || self.may_campaign() {
            self.set_election_timer(seems_dead);
            self.node.tick();
            self.lead_if_alone();
        }
    }

    pub fn propose(&mut self, proposal: Proposal) {
        self.proposals.add(proposal);
    }

    pub fn read(&mut self, reader: Reader) {
        self.reads.add(reader);
    }

    pub fn receive(&mut self, from: u64, mut message: PeerMessage) -> Result<(), Amnesia> {
        let (raft, kind) = (&self.node.raft, message.kind());
        let last = raft.raft_log.last_index();
        let is_fit = match kind {
            Kind::Propose => {
                if self.leads() && message.term == raft.term {
                    message
                        .entries
                        .into_iter()
                        .for_each(|e| self.proposals.add_forwarded(e, message.term));
                }
                return Ok(());
            }
            Kind::Heartbeat if message.term >= raft.term && message.commit > last => {
                return Err(Amnesia { id: raft.id, acknowledged: message.commit, last });
            }
            Kind::Append => message.entries.is_empty() || !self.is_backlogged(),
            Kind::AppendReply => {
                message.reject || message.index <= last || message.term > raft.term
            }
            Kind::ReadIndex if self.leads() && !message.context.is_empty() => {
                message.context = self.reads.stamp(&message.context).into();
                true
            }
            Kind::ReadIndex => false,
            Kind::VoteReply => message.reject || self.may_campaign(),
            Kind::TimeoutNow => self.installing.is_none() && !self.is_sole_voter(),
            _ => !(self.abstains && wire::is_challenge(&message)),
        };
        match wire::to_raft(from, raft.id, message).filter(|_| is_fit) {
            Some(message) => {
                if raft.prs().get(from).is_some() {
                    self.heard.insert(from, 0);
                }
                if kind == Kind::AppendReply && !message.reject && message.term == raft.term {
                    self.end_probe(from, message.index);
                }
                self.step(message);
            }
            None => debug!(?kind, from = format_args!("{from:x}"), "ignored a peer message"),
        }
        Ok(())
    }

    /// Offers a complete snapshot from the leader of `term`. If it is accepted, it must stay
    /// on disk until [`Actions::install`] asks for it.
    pub fn receive_snapshot(&mut self, from: u64, term: u64, flushed: &FlushedState) -> bool {
        let (to, applied) = (self.node.raft.id, flushed.applied);
        let is_well_formed = (1..=wire::MAX_COUNTER).contains(&term)
            && (1..=wire::MAX_COUNTER).contains(&applied.index)
            && (1..=term).contains(&applied.term)
            && flushed.members.is_sound();
        if !is_well_formed || self.installing.is_some() || applied.index <= self.committed() {
            return false;
        }
        let snapshot = Some(log_cache::snapshot_of(flushed)).into();
        self.step(Message {
            msg_type: MessageType::MsgSnapshot,
            from,
            to,
            term,
            snapshot,
            ..Default::default()
        });
        if self.node.snap().is_some() {
            self.installing = Some(applied.index);
            self.members = flushed.members.clone();
            self.proposals.lose_track();
        }
        self.installing.is_some()
    }

    pub fn snapshot_sent(&mut self, to: u64, arrived: bool) {
        let status = if arrived { SnapshotStatus::Finish } else { SnapshotStatus::Failure };
        self.node.report_snapshot(to, status);
        if !arrived {
            self.restoring.remove(&to);
        }
    }

    /// Messages to this peer were dropped. It counts as away until it is heard from again.
    pub fn unreachable(&mut self, peer: u64) {
        self.heard.remove(&peer);
        self.node.report_unreachable(peer);
    }

    /// Starts to pass the leadership to `to`, or else to the live voter that is furthest along.
    /// Returns whether there is anyone to wait for.
    pub fn hand_over(&mut self, to: Option<u64>) -> bool {
        let matched = |id: &u64| self.node.raft.prs().get(*id).map(|progress| progress.matched);
        let live =
            self.members.voters().map(|voter| voter.id).filter(|id| self.heard.contains_key(id));
        let successor = to.or_else(|| live.max_by_key(matched)).filter(|_| self.leads());
        successor.inspect(|&id| self.node.transfer_leader(id)).is_some()
    }

    /// Takes note of how far the state machine and its backend have come.
    pub fn observe(&mut self, view: &View) {
        if view.applied.index < self.installing.unwrap_or(1) {
            return;
        }
        self.installing = None;
        if !Arc::ptr_eq(&self.members, &view.members) {
            self.reconfigure(view.members.clone());
        }
        self.node.advance_apply_to(view.applied.index);

        if !Arc::ptr_eq(&self.node.store().flushed, &view.flushed) {
            self.node.mut_store().flushed = view.flushed.clone();
            self.compact_log(view);
        }
    }

    /// Proposals wait here while the leader cannot be reached, since those lost on the way could
    /// not be sent again in its term.
    pub fn advance(&mut self, can_reach: impl Fn(u64) -> bool) -> Actions {
        self.release_delayed_ack();
        loop {
            self.route_proposals(&can_reach);
            self.begin_read_round();
            if !self.node.has_ready() && !self.serve_lagging_followers() {
                self.answer_those_awaiting_voters();
                return std::mem::take(&mut self.actions);
            }
            self.handle_ready();
        }
    }

    fn route_proposals(&mut self, can_reach: impl Fn(u64) -> bool) {
        if !self.proposals.has_queued() {
            return;
        }
        let Leadership { term, leader } = self.leadership();
        let raft = &self.node.raft;
        if self.leads() {
            if raft.lead_transferee.is_some() || self.node.store().backlog() > self.bounds.backlog {
                return;
            }
            let entries = self.proposals.take_to_append(term, !raft.has_pending_conf());
            if !entries.is_empty() {
                let entries = entries.into_iter().map(wire::entry_to_raft).collect();
                let msg_type = MessageType::MsgPropose;
                self.step(Message { msg_type, from: leader, entries, ..Default::default() });
            }
        } else if leader != INVALID_ID && can_reach(leader) {
            while let Some(entries) = self.proposals.take_to_forward(term) {
                let kind = Kind::Propose.into();
                self.actions
                    .send
                    .push((leader, PeerMessage { kind, term, entries, ..Default::default() }));
            }
        }
    }

    fn begin_read_round(&mut self) {
        // Until its first commit, a leader would drop the request.
        let raft = &self.node.raft;
        if raft.leader_id != INVALID_ID
            && raft.commit_to_current_term()
            && let Some(context) = self.reads.begin_round(raft.term)
        {
            self.node.read_index(context);
        }
    }

    fn step(&mut self, message: Message) {
        if let Err(error) = self.node.step(message) {
            debug!(%error, "raft refused a message");
        }
    }

    fn leads(&self) -> bool {
        self.node.raft.state == StateRole::Leader
    }

    fn answer_those_awaiting_voters(&mut self) {
        if self.awaiting_voters.is_empty() {
            return;
        }
        let matched = |id| self.node.raft.prs().get(id).map_or(0, |progress| progress.matched);
        let everywhere = self.members.voters().map(|voter| matched(voter.id)).min().unwrap_or(0);
        // A change that has yet to apply here may add a voter.
        let everywhere = if self.node.raft.has_pending_conf() { 0 } else { everywhere };
        let leads = self.leads();
        for (_, reply) in
            self.awaiting_voters.extract_if(.., |(index, _)| !leads || *index <= everywhere)
        {
            let _ = reply.send(leads);
        }
    }

    fn is_backlogged(&self) -> bool {
        self.backlog_exceeds(self.bounds.backlog)
    }

    /// Only entries that are sure to drain count, or a long uncommitted tail could block the
    /// very entries that would replace it.
    fn backlog_exceeds(&self, bytes: usize) -> bool {
        let window = self.node.store();
        window.backlog() > bytes && self.committed() > window.flushed.applied.index
    }
}
