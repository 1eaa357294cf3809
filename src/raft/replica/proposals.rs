//! Commands on their way into the log, and the callers who wait for them.
//!
//! A command is handed to the leader of one term, which appends it in that term or never. All
//! entries of a term precede those of later terms. So once an entry of a later term is committed,
//! a command that has not appeared never will: its fate is known, and it is proposed again. Callers
//! ride out a change of leader that way, and nothing is ever applied twice.

use std::collections::{BTreeMap, VecDeque};

use chainfire_proto::internal::{Command, CommandId, Entry};
use prost::Message;
use tokio::sync::oneshot;

use super::Settings;
use super::forwarding::ForwardWindow;
use super::log_cache::cost;
use crate::server::{Bounds, Error, Result};
use crate::store::{Output, changes_members, is_known};

/// Past either bound a local proposal is refused.
const MAX_WAITING: usize = 65_536;
const MAX_WAITING_BYTES: usize = 256 << 20;
/// Past this a forwarded proposal is dropped. The windows of seven followers fit, so only a leader
/// that has appended nothing for a long time gets here.
const MAX_FORWARDED_BYTES: usize = 8 * Bounds::DEFAULT.in_flight;

/// The result of a command, and the store's revision just after it.
#[derive(Debug)]
pub struct Applied {
    pub output: Output,
    pub revision: i64,
}

pub type Reply = oneshot::Sender<Result<Applied>>;

pub struct Proposal {
    /// The number in the command, under this member's id.
    pub request: u64,
    /// Without index or term.
    pub entry: Entry,
    pub reply: Waiter,
}

/// What the caller of a proposal waits for.
pub enum Waiter {
    Applied(Reply),
    /// Gets the term of the entry as soon as it is committed, however far behind the applier is.
    Committed(oneshot::Sender<Result<u64>>),
}

impl Waiter {
    fn is_closed(&self) -> bool {
        match self {
            Self::Applied(reply) => reply.is_closed(),
            Self::Committed(reply) => reply.is_closed(),
        }
    }

    fn fail(self, error: Error) {
        match self {
            Self::Applied(reply) => drop(reply.send(Err(error))),
            Self::Committed(reply) => drop(reply.send(Err(error))),
        }
    }
}

/// A follower's proposal, for the leader of `term` only.
struct Forwarded {
    entry: Entry,
    term: u64,
}

struct Sent {
    proposal: Proposal,
    /// The only term in which it can appear; `None` if it may have appeared unseen.
    term: Option<u64>,
}

pub struct Proposals {
    me: u64,
    queued: VecDeque<Proposal>,
    sent: BTreeMap<u64, Sent>,
    /// Of the commands in `queued` and `sent`.
    bytes: usize,
    /// Bounded apart from the local ones, whose callers can be refused.
    forwarded: VecDeque<Forwarded>,
    forwarded_bytes: usize,
    window: ForwardWindow,
    message_bytes: usize,
    committed_term: u64,
}

impl Proposals {
    pub fn new(settings: &Settings) -> Self {
        Self {
            me: settings.id,
            queued: VecDeque::new(),
            sent: BTreeMap::new(),
            bytes: 0,
            forwarded: VecDeque::new(),
            forwarded_bytes: 0,
            window: ForwardWindow::new(settings.bounds.in_flight, settings.election_timeout),
            message_bytes: settings.bounds.message,
            committed_term: 0,
        }
    }

    pub fn add(&mut self, proposal: Proposal) {
        let is_full =
            self.queued.len() + self.sent.len() >= MAX_WAITING || self.bytes >= MAX_WAITING_BYTES;
        if is_full {
            proposal.reply.fail(Error::TooManyRequests);
        } else {
            self.bytes += proposal.entry.command.len();
            self.queued.push_back(proposal);
        }
    }

    pub fn add_forwarded(&mut self, entry: Entry, term: u64) {
        // A command that cannot be applied would stop every member, so it never enters the log.
        let kind = Command::decode(entry.command.clone()).ok().and_then(|command| command.kind);
        if kind
            .is_some_and(|kind| is_known(&kind) && changes_members(&kind) == entry.changes_members)
            && self.forwarded_bytes < MAX_FORWARDED_BYTES
        {
            self.forwarded_bytes += cost(&entry);
            self.forwarded.push_back(Forwarded { entry, term });
        }
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty() || !self.forwarded.is_empty()
    }

    /// Takes what this member, as leader of `term`, may append. A change of members stays queued
    /// unless `may_change_members`, since raft would silently drop it.
    pub fn take_to_append(&mut self, term: u64, mut may_change_members: bool) -> Vec<Entry> {
        let mut may_append =
            |entry: &Entry| !entry.changes_members || std::mem::take(&mut may_change_members);
        let mut entries = Vec::with_capacity(self.forwarded.len() + self.queued.len());
        for _ in 0..self.forwarded.len() {
            let Some(forwarded) = self.forwarded.pop_front() else { break };
            if forwarded.term == term && !may_append(&forwarded.entry) {
                self.forwarded.push_back(forwarded);
            } else {
                self.forwarded_bytes -= cost(&forwarded.entry);
                entries.extend((forwarded.term == term).then_some(forwarded.entry));
            }
        }
        for _ in 0..self.queued.len() {
            let Some(proposal) = self.queued.pop_front() else { break };
            match may_append(&proposal.entry) {
                true => entries.push(self.send(proposal, term)),
                false => self.queued.push_back(proposal),
            }
        }
        entries
    }

    /// Takes the entries of the next message to the leader of `term`, if one may go.
    pub fn take_to_forward(&mut self, term: u64) -> Option<Vec<Entry>> {
        self.forwarded.clear();
        self.forwarded_bytes = 0;
        if self.queued.is_empty() || !self.window.is_open(term) {
            return None;
        }
        let (mut entries, mut bytes, mut highest) = (Vec::new(), 0, 0);
        while bytes < self.message_bytes
            && let Some(proposal) = self.queued.pop_front()
        {
            bytes += cost(&proposal.entry);
            highest = highest.max(proposal.request);
            entries.push(self.send(proposal, term));
        }
        self.window.sent(term, highest, bytes);
        Some(entries)
    }

    /// To be shown every committed entry, in order. Returns whoever waits here for its result.
    pub fn committed(&mut self, entry: &Entry) -> Option<Reply> {
        if entry.term > std::mem::replace(&mut self.committed_term, entry.term) {
            let (lost, open): (BTreeMap<_, _>, _) = std::mem::take(&mut self.sent)
                .into_iter()
                .partition(|(_, sent)| sent.term.is_some_and(|term| term < entry.term));
            self.sent = open;
            lost.into_values().rev().for_each(|sent| self.queued.push_front(sent.proposal));
        }
        if self.sent.is_empty() && self.window.is_empty() {
            return None;
        }
        let id = CommandId::decode(&entry.command[..]).ok().filter(|id| id.origin == self.me)?;
        self.window.committed(id.request);
        let Sent { proposal, .. } = self.sent.remove(&id.request)?;
        self.bytes -= proposal.entry.command.len();
        match proposal.reply {
            Waiter::Applied(reply) => Some(reply),
            Waiter::Committed(reply) => {
                let _ = reply.send(Ok(entry.term));
                None
            }
        }
    }

    /// A snapshot hides which commands it includes, so none of those sent may be sent again.
    pub fn lose_track(&mut self) {
        self.sent.values_mut().for_each(|sent| sent.term = None);
        self.window.clear();
    }

    /// Forgets the proposals whose callers have stopped waiting.
    pub fn tick(&mut self) {
        self.window.tick();
        self.queued.retain(|proposal| !proposal.reply.is_closed());
        self.sent.retain(|_, sent| !sent.proposal.reply.is_closed());
        let waiting = self.queued.iter().chain(self.sent.values().map(|sent| &sent.proposal));
        self.bytes = waiting.map(|proposal| proposal.entry.command.len()).sum();
    }

    fn send(&mut self, proposal: Proposal, term: u64) -> Entry {
        let entry = proposal.entry.clone();
        self.sent.insert(proposal.request, Sent { proposal, term: Some(term) });
        entry
    }
}
