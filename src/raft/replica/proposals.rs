//! Proposals on their way into the log, and the callers that wait for them.
//!
//! A proposal is tagged with the current term. The leader appends it only in that term, and
//! otherwise drops it. All entries of a term precede those of later terms. So once an entry of a
//! later term is committed, a proposal that has not appeared never will, and it is safe to propose
//! it again. A change of leader therefore only delays a write, and nothing is ever applied twice.

use std::collections::{BTreeMap, VecDeque};

use chainfire_proto::internal::Entry;
use tokio::sync::oneshot;

use super::forwarding::ForwardWindow;
use super::log_cache::entry_size;
use super::settings::Settings;
use crate::ids::{MemberId, Term};
use crate::raft::error::{Error, Result};
use crate::raft::limits::Limits;
use crate::raft::state_machine::{ResultSender, StateMachine};

/// Past either of these bounds, a local proposal is refused.
const MAX_WAITING: usize = 65_536;
const MAX_WAITING_BYTES: usize = 256 << 20;
/// The leader drops forwarded proposals beyond this size. It exceeds what seven followers may have
/// in flight, so it is reached only if the leader has appended nothing for a long time.
const MAX_FORWARDED_BYTES: usize = 8 * Limits::DEFAULT.max_inflight_bytes;

pub struct Proposal<O> {
    /// The [id](StateMachine::request_id) that the entry holds.
    pub request_id: u64,
    /// The entry, which has no index or term yet.
    pub entry: Entry,
    pub waiter: Waiter<O>,
}

/// What the caller of a proposal waits for.
pub enum Waiter<O> {
    /// It gets the output of the entry once that is applied.
    Applied(ResultSender<O>),
    /// The same, for an entry that only this member may append, as the leader of this term.
    AsLeader(Term, ResultSender<O>),
    /// It gets the term of the entry once that is committed, without waiting for it to be applied.
    Committed(oneshot::Sender<Result<Term>>),
}

impl<O> Waiter<O> {
    fn is_closed(&self) -> bool {
        match self {
            Self::Applied(responder) | Self::AsLeader(_, responder) => responder.is_closed(),
            Self::Committed(responder) => responder.is_closed(),
        }
    }

    fn fail(self, error: Error) {
        match self {
            Self::Applied(responder) | Self::AsLeader(_, responder) => {
                drop(responder.send(Err(error)))
            }
            Self::Committed(responder) => drop(responder.send(Err(error))),
        }
    }
}

/// A follower's proposal, for the leader of `term` only.
struct Forwarded {
    entry: Entry,
    term: Term,
}

/// A proposal that has been appended or forwarded.
struct InFlight<O> {
    proposal: Proposal<O>,
    /// The term in which it was proposed. It is `None` once a snapshot has been accepted, so that
    /// it is never proposed again.
    term: Option<Term>,
}

pub struct Proposals<S: StateMachine> {
    member_id: MemberId,
    queued: VecDeque<Proposal<S::Output>>,
    /// The proposals that wait to commit, by request id.
    in_flight: BTreeMap<u64, InFlight<S::Output>>,
    /// The size of the commands in `queued` and `sent`.
    bytes: usize,
    /// The proposals from followers. They have a bound of their own, since they cannot be refused.
    from_followers: VecDeque<Forwarded>,
    forwarded_bytes: usize,
    forward_window: ForwardWindow,
    message_bytes: usize,
    committed_term: Term,
}

impl<S: StateMachine> Proposals<S> {
    pub fn new(settings: &Settings) -> Self {
        Self {
            member_id: MemberId(settings.id),
            queued: VecDeque::new(),
            in_flight: BTreeMap::new(),
            bytes: 0,
            from_followers: VecDeque::new(),
            forwarded_bytes: 0,
            forward_window: ForwardWindow::new(
                settings.limits.max_inflight_bytes,
                settings.election_ticks,
            ),
            message_bytes: settings.limits.max_size_per_msg,
            committed_term: Term(0),
        }
    }

    pub fn add(&mut self, proposal: Proposal<S::Output>) {
        let is_full = self.queued.len() + self.in_flight.len() >= MAX_WAITING
            || self.bytes >= MAX_WAITING_BYTES;
        if is_full {
            proposal.waiter.fail(Error::TooManyRequests);
        } else {
            self.bytes += proposal.entry.command.len();
            self.queued.push_back(proposal);
        }
    }

    pub fn add_forwarded(&mut self, entry: Entry, term: Term) {
        if S::is_valid(&entry) && self.forwarded_bytes < MAX_FORWARDED_BYTES {
            self.forwarded_bytes += entry_size(&entry);
            self.from_followers.push_back(Forwarded { entry, term });
        }
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty() || !self.from_followers.is_empty()
    }

    /// Takes what this member, as leader of `term`, may append. A change of members stays queued
    /// unless `may_change_members`, since raft-rs would silently drop it.
    pub fn take_to_append(&mut self, term: Term, mut may_change_members: bool) -> Vec<Entry> {
        let mut may_append =
            |entry: &Entry| !entry.changes_members || std::mem::take(&mut may_change_members);
        let mut entries = Vec::with_capacity(self.from_followers.len() + self.queued.len());
        for _ in 0..self.from_followers.len() {
            let Some(forwarded) = self.from_followers.pop_front() else { break };
            if forwarded.term == term && !may_append(&forwarded.entry) {
                self.from_followers.push_back(forwarded);
            } else {
                self.forwarded_bytes -= entry_size(&forwarded.entry);
                entries.extend((forwarded.term == term).then_some(forwarded.entry));
            }
        }
        for _ in 0..self.queued.len() {
            let Some(proposal) = self.queued.pop_front() else { break };
            if matches!(proposal.waiter, Waiter::AsLeader(only, _) if only != term) {
                self.fail_as_not_leader(proposal);
                continue;
            }
            match may_append(&proposal.entry) {
                true => entries.push(self.mark_in_flight(proposal, term)),
                false => self.queued.push_back(proposal),
            }
        }
        entries
    }

    /// Takes the entries of the next message to the leader of `term`, if one may go.
    pub fn take_to_forward(&mut self, term: Term) -> Option<Vec<Entry>> {
        self.from_followers.clear();
        self.forwarded_bytes = 0;
        if self.queued.is_empty() || !self.forward_window.is_open(term) {
            return None;
        }
        let (mut entries, mut bytes, mut highest) = (Vec::new(), 0, 0);
        while bytes < self.message_bytes
            && let Some(proposal) = self.queued.pop_front()
        {
            if matches!(proposal.waiter, Waiter::AsLeader(..)) {
                self.fail_as_not_leader(proposal);
                continue;
            }
            bytes += entry_size(&proposal.entry);
            highest = highest.max(proposal.request_id);
            entries.push(self.mark_in_flight(proposal, term));
        }
        if entries.is_empty() {
            return None;
        }
        self.forward_window.sent(term, highest, bytes);
        Some(entries)
    }

    /// Call this for every committed entry, in order. At the first entry of a new term, it queues
    /// the uncommitted proposals of earlier terms again. It returns the entry's responder if this
    /// member proposed the entry.
    pub fn handle_committed(&mut self, entry: &Entry) -> Option<ResultSender<S::Output>> {
        if std::mem::replace(&mut self.committed_term, Term(entry.term)) < entry.term {
            let (lost, open): (BTreeMap<_, _>, _) = std::mem::take(&mut self.in_flight)
                .into_iter()
                .partition(|(_, sent)| sent.term.is_some_and(|term| term < entry.term));
            self.in_flight = open;
            lost.into_values().rev().for_each(|sent| self.queued.push_front(sent.proposal));
        }
        if self.in_flight.is_empty() && self.forward_window.is_empty() {
            return None;
        }
        let request_id = S::request_id(entry, self.member_id)?;
        self.forward_window.committed(request_id);
        let InFlight { proposal, .. } = self.in_flight.remove(&request_id)?;
        self.bytes -= proposal.entry.command.len();
        match proposal.waiter {
            Waiter::Applied(responder) | Waiter::AsLeader(_, responder) => Some(responder),
            Waiter::Committed(responder) => {
                let _ = responder.send(Ok(Term(entry.term)));
                None
            }
        }
    }

    /// A snapshot does not show which proposals it includes, so none that was sent may be sent again.
    pub fn handle_snapshot(&mut self) {
        self.in_flight.values_mut().for_each(|sent| sent.term = None);
        self.forward_window.clear();
    }

    /// Forgets the proposals whose callers have stopped waiting.
    pub fn tick(&mut self) {
        self.forward_window.tick();
        self.queued.retain(|proposal| !proposal.waiter.is_closed());
        self.in_flight.retain(|_, sent| !sent.proposal.waiter.is_closed());
        let waiting = self.queued.iter().chain(self.in_flight.values().map(|sent| &sent.proposal));
        self.bytes = waiting.map(|proposal| proposal.entry.command.len()).sum();
    }

    fn fail_as_not_leader(&mut self, proposal: Proposal<S::Output>) {
        self.bytes -= proposal.entry.command.len();
        proposal.waiter.fail(Error::NotLeader);
    }

    fn mark_in_flight(&mut self, proposal: Proposal<S::Output>, term: Term) -> Entry {
        let entry = proposal.entry.clone();
        self.in_flight.insert(proposal.request_id, InFlight { proposal, term: Some(term) });
        entry
    }
}
