//! The judge. It learns the log from whichever member applies each entry first, and holds every
//! member and every answer to what the [model](super::model) makes of that log.
//!
//! The log is then the witness of linearizability, and nothing needs to be searched: each answer
//! must be the model's at some index, and that index no earlier than that of any answer which
//! came before the request.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::etcdserverpb::RangeRequest;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Caller, Command, Entry, Position};
use chainfire_proto::mvccpb::{Event, KeyValue};
use prost::Message;
use tracing::debug;

use super::clock;
use super::model::{self, Answer, State, Step};
use super::world::{FOUNDATION, count};
use crate::server::{Applied, Error};
use crate::store;
use crate::store::{KvHash, Members, ReadMode, Refusal, View};

pub struct Oracle {
    /// A member that has lost its data, and so is right to stop.
    pub wiped: Option<u64>,
    /// By index.
    log: Vec<Record>,
    events: Vec<Event>,
    /// The index of each client's write, by its ticket.
    writes: BTreeMap<u64, u64>,
    /// The tickets of the writes that were turned away, and so must never be in the log.
    turned_away: BTreeSet<u64>,
    tickets: u64,
    /// The latest index that an answer has reflected.
    answered: u64,
    /// By the index of their grant.
    leases: BTreeMap<u64, Lease>,
    compaction_hashes: BTreeMap<i64, KvHash>,
    /// The latest that any member has applied, and at which index.
    members: (u64, Arc<Members>),
}

struct Record {
    entry: Entry,
    after: State,
    answer: Answer,
}

#[derive(Default)]
struct Lease {
    id: i64,
    promised_until: Duration,
    /// When a member first showed it gone.
    ended: Option<Duration>,
    was_revoked: bool,
}

/// Taken when a client makes a request, and shown with the answer.
#[derive(Clone, Copy)]
pub struct Ticket {
    number: u64,
    floor: u64,
}

impl Ticket {
    /// Marks a command as this request's. Nobody else reads it while auth is off.
    pub fn caller(self) -> Caller {
        Caller { auth_revision: self.number, ..Default::default() }
    }
}

impl Oracle {
    pub fn new(founders: Members) -> Self {
        let blank =
            |_| Record { entry: Entry::default(), after: State::default(), answer: Ok(vec![]) };
        Self {
            wiped: None,
            log: (0..=FOUNDATION.index).map(blank).collect(),
            events: Vec::new(),
            writes: BTreeMap::new(),
            turned_away: BTreeSet::new(),
            tickets: 0,
            answered: 0,
            leases: BTreeMap::new(),
            compaction_hashes: BTreeMap::new(),
            members: (0, Arc::new(founders)),
        }
    }

    pub fn latest(&self) -> &State {
        &self.log[self.log.len() - 1].after
    }

    pub fn members(&self) -> Arc<Members> {
        self.members.1.clone()
    }

    /// The changes from revision `first` through `last`.
    pub fn events(&self, first: i64, last: i64) -> &[Event] {
        let before = |at| self.events.partition_point(|e| e.kv.as_ref().unwrap().mod_revision < at);
        self.events.get(before(first)..before(last + 1)).unwrap_or_default()
    }

    pub fn fingerprint(&self) -> u32 {
        let entries = self.log.iter().map(|record| record.entry.encode_to_vec());
        entries.fold(0, |hash, entry| crc32c::crc32c_append(hash, &entry))
    }

    /// A member is about to apply this.
    pub fn committed(&mut self, member: u64, entry: &Entry) {
        let Entry { index, term, .. } = *entry;
        if let Some(Record { entry: known, .. }) = self.log.get(index as usize) {
            let check = if index <= self.answered { "durability" } else { "agreement" };
            return assert_eq!(entry, known, "{check}: member {member} has another entry {index}");
        }
        let previous = &self.log[self.log.len() - 1];
        assert_eq!(index, self.log.len() as u64, "agreement: member {member} skips entries");
        if term > previous.entry.term {
            count("leaders");
        }
        let Command { caller, kind, .. } = Command::decode(entry.command.clone()).unwrap();
        debug!(index, term, ?kind, "committed");
        if let Some(Caller { auth_revision: ticket, .. }) = caller {
            assert!(!self.turned_away.contains(&ticket), "at most once: entry {index} was refused");
            if let Some(first) = self.writes.insert(ticket, index) {
                panic!("at most once: entry {index} repeats entry {first}");
            }
        }
        let (mut after, mut answer) = (previous.after.clone(), Ok(Vec::new()));
        if let Some(kind) = kind {
            match kind {
                Kind::GrantLease(ref grant) if !after.leases.contains_key(&grant.id) => {
                    self.leases.insert(index, Lease { id: grant.id, ..Lease::default() });
                }
                Kind::RevokeLease(id) if after.leases.contains_key(&id) => {
                    self.leases.entry(after.leases[&id]).or_default().was_revoked = true;
                }
                Kind::ReviewLeases(ref review) if review.term != term => {
                    count("stale lease reviews")
                }
                Kind::ReviewLeases(ref review) if review.expired.is_empty() => {
                    count("lease checkpoints")
                }
                _ => {}
            }
            let (at, revision) = (Position { index, term }, after.revision + 1);
            answer = Step { state: &mut after, at, events: &mut self.events, revision }.take(&kind);
        }
        self.log.push(Record { entry: entry.clone(), after, answer });
    }

    /// A member has made this its latest state.
    pub fn check_published(&mut self, member: u64, view: &View) {
        let index = view.applied.index;
        for (&granted_at, lease) in self.leases.range_mut(..=index) {
            if lease.ended.is_none()
                && view.leases.get(lease.id).is_none_or(|row| row.granted_at != granted_at)
            {
                count(if lease.was_revoked { "leases revoked" } else { "leases expired" });
                lease.ended = Some(clock::elapsed());
                lease.check();
            }
        }
        let State { revision, compacted, .. } = self.log[index as usize].after;
        assert_eq!(
            (view.revision, view.compact_revision),
            (revision, compacted),
            "state: member {member} has the wrong revisions at entry {index}"
        );
        if let Some(compaction) = view.compaction_hashes().last() {
            let hash = compaction.get().unwrap();
            let first = self.compaction_hashes.entry(compaction.revision).or_insert(hash);
            assert_eq!(hash, *first, "equal hashes: member {member} differs at a compaction");
        }
        if index > self.members.0 {
            self.members = (index, view.members.clone());
        }
    }

    /// A member has read this state from its disk.
    pub fn check_loaded(&mut self, member: u64, view: &View) {
        let (index, mut leases) = (view.applied.index, BTreeMap::new());
        let expected = &self.log[index as usize].after;
        view.leases.for_each(|id, lease| leases.extend([(id, lease.granted_at)]));
        assert_eq!(
            (view.revision, read(view, 0), &leases),
            (expected.revision, Ok(expected.keys.values().cloned().collect()), &expected.leases),
            "state: member {member} has loaded the wrong state for entry {index}"
        );
    }

    pub fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket { number: self.tickets, floor: self.answered }
    }

    /// The latest revision that had been answered when the ticket was taken.
    pub fn revision_at(&self, ticket: Ticket) -> i64 {
        self.log[ticket.floor as usize].after.revision
    }

    /// Returns the index of the write, if it is known to have succeeded.
    pub fn check_write(&mut self, ticket: Ticket, outcome: Result<Applied, Error>) -> Option<u64> {
        let (revision, answer) = match outcome {
            Ok(Applied { output, revision }) => (Some(revision), Ok(model::keys_in(output))),
            Err(Error::Refused(refusal)) => (None, Err(refusal)),
            Err(Error::TooManyRequests) => {
                count("writes refused while the applier is behind");
                self.turned_away.insert(ticket.number);
                return None;
            }
            Err(_) => {
                count("writes of unknown fate");
                return None;
            }
        };
        count("writes");
        let index = *self.writes.get(&ticket.number).expect("durability: an answer has no entry");
        assert!(index > ticket.floor, "linearizability: write {index} follows {}", ticket.floor);
        let record = &self.log[index as usize];
        assert_eq!(
            (revision, &answer),
            (revision.and(Some(record.after.revision)), &record.answer),
            "linearizability: entry {index} got the wrong answer"
        );
        self.answered = self.answered.max(index);
        answer.is_ok().then_some(index)
    }

    /// Reads every key at `revision`, from a view that is said to be linearizable.
    pub fn check_read(&mut self, Ticket { floor, .. }: Ticket, view: &View, revision: i64) {
        count("reads");
        let index = view.applied.index;
        assert!(index >= floor, "linearizability: a read at entry {index} follows {floor}");
        let now = &self.log[index as usize].after;
        let expected = match if revision == 0 { now.revision } else { revision } {
            at if at > now.revision => Err(Refusal::FutureRevision),
            at if at < now.compacted => Err(Refusal::Compacted),
            at => {
                let then = self.log.partition_point(|record| record.after.revision < at);
                Ok(self.log[then].after.keys.values().cloned().collect())
            }
        };
        assert_eq!(read(view, revision), expected, "linearizability: wrong keys at entry {index}");
        self.answered = self.answered.max(index);
    }

    /// A client has been told that the lease granted at this index lasts until then.
    pub fn promise(&mut self, granted_at: u64, until: Duration) {
        let lease = self.leases.get_mut(&granted_at).unwrap();
        lease.promised_until = lease.promised_until.max(until);
        lease.check();
    }

    /// A client has been told that the lease granted at this index is gone.
    pub fn check_gone(&self, granted_at: u64) {
        let Lease { id, ended, .. } = self.leases[&granted_at];
        assert!(ended.is_some(), "leases: lease {id} was reported gone, and is not");
    }
}

impl Lease {
    fn check(&self) {
        let Self { id, promised_until, .. } = *self;
        if let Some(ended) = self.ended.filter(|&ended| ended < promised_until && !self.was_revoked)
        {
            panic!(
                "leases: lease {id} expired at {ended:?}, but was good until {promised_until:?}"
            );
        }
    }
}

fn read(view: &View, revision: i64) -> Result<Vec<KeyValue>, Refusal> {
    let all = RangeRequest { range_end: vec![0].into(), revision, ..Default::default() };
    match view.range(&all, ReadMode::Blocking) {
        Ok(response) => Ok(response.kvs),
        Err(store::Error::Refused(refusal)) => Err(refusal),
        Err(error) => panic!("state: {error}"),
    }
}
