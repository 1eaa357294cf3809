//! The checks of a run. The oracle learns the log from whichever member applies each entry first, and
//! compares every member and every response with what the [model](super::model) makes of that log.
//!
//! The log gives the order of the operations, so linearizability needs no search. Each response must
//! be the model's at some index. That index must not be before that of any response that preceded
//! the request.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::etcdserverpb::RangeRequest;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Caller, Command, Entry, EtcdRequestHead, MixedState, Position};
use chainfire_proto::mvccpb::{Event, KeyValue};
use prost::Message;
use tracing::debug;

use super::clock;
use super::mode::Mode;
use super::model::{self, KeysOrRefusal, State, Step};
use super::world::{INITIAL_POSITION, count};
use crate::ids::MemberId;
use crate::server::{Applied, Error};
use crate::store;
use crate::store::mixed::{is_request_of, unwrap_command};
use crate::store::{KvHash, Members, ReadMode, Refusal, View};

pub struct Oracle {
    /// A member that has lost its data, and so is right to stop.
    pub wiped: Option<u64>,
    pub mode: Mode,
    /// The leader of each term in which one has sent an append.
    pub leaders: BTreeMap<u64, MemberId>,
    /// The entries, in order of index.
    log: Vec<Record>,
    events: Vec<Event>,
    /// The index of each client's write, by the request's number.
    writes: BTreeMap<u64, u64>,
    /// The numbers of the writes that were refused, and so must never be in the log.
    refused: BTreeSet<u64>,
    last_request: u64,
    /// The latest index that a response has reflected.
    acknowledged: u64,
    /// The leases, by the index of their grant.
    leases: BTreeMap<u64, Lease>,
    compaction_hashes: BTreeMap<i64, KvHash>,
    /// The latest members that any member has applied, and at which index.
    members: (u64, Arc<Members>),
}

struct Record {
    entry: Entry,
    after: State,
    response: KeysOrRefusal,
}

#[derive(Default)]
struct Lease {
    id: i64,
    promised_until: Duration,
    /// When a member first showed it gone.
    ended: Option<Duration>,
    was_revoked: bool,
}

/// Issued when a client makes a request, and given back with the response.
#[derive(Clone, Copy)]
pub struct RequestId {
    number: u64,
    /// The latest index that had been acknowledged when the request was made.
    floor: u64,
}

impl RequestId {
    /// Marks a command as this request's. Nobody else reads it while auth is off.
    pub fn caller(self) -> Caller {
        Caller { auth_revision: self.number, ..Default::default() }
    }
}

impl Oracle {
    pub fn new(initial_members: Members, mixed: Option<MixedState>) -> Self {
        let blank =
            |_| Record { entry: Entry::default(), after: State::default(), response: Ok(vec![]) };
        Self {
            wiped: None,
            mode: Mode::new(mixed),
            leaders: BTreeMap::new(),
            log: (0..=INITIAL_POSITION.index).map(blank).collect(),
            events: Vec::new(),
            writes: BTreeMap::new(),
            refused: BTreeSet::new(),
            last_request: 0,
            acknowledged: 0,
            leases: BTreeMap::new(),
            compaction_hashes: BTreeMap::new(),
            members: (0, Arc::new(initial_members)),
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

    /// Records an entry that a member is about to apply.
    pub fn committed(&mut self, member: u64, entry: &Entry) {
        let Entry { index, term, .. } = *entry;
        if let Some(Record { entry: known, .. }) = self.log.get(index as usize) {
            let check = if index <= self.acknowledged { "durability" } else { "agreement" };
            return assert_eq!(entry, known, "{check}: member {member} has another entry {index}");
        }
        let previous = &self.log[self.log.len() - 1];
        assert_eq!(index, self.log.len() as u64, "agreement: member {member} skips entries");
        if term > previous.entry.term {
            count("leaders");
        }
        let command = Command::decode(entry.command.clone()).unwrap();
        let (id, client_request) = (command.request, client_request_in(&command));
        let is_wrapped = matches!(command.kind, Some(Kind::Wrapped(_)));
        let kind = unwrap_command(command).unwrap().kind;
        debug!(index, term, is_wrapped, ?kind, "committed");
        self.mode.committed(entry, is_wrapped, kind.as_ref(), &self.members.1);
        if let Some(request_id) = client_request {
            assert!(!self.refused.contains(&request_id), "at most once: entry {index} was refused");
            if let Some(first) = self.writes.insert(request_id, index) {
                panic!("at most once: entry {index} repeats entry {first}");
            }
        }
        let (mut after, mut response) = (previous.after.clone(), Ok(Vec::new()));
        if let Some(kind) = kind {
            match kind {
                Kind::GrantLease(ref grant) if !after.leases.contains_key(&grant.id) => {
                    self.leases.insert(index, Lease { id: grant.id, ..Lease::default() });
                }
                // A deposed leader has missed the renewals that its successor has granted.
                Kind::RevokeLease(_) if client_request.is_none() => {
                    count("expiries by revocation");
                    let is_by_leader =
                        self.leaders.get(&term).is_none_or(|&it| is_request_of(it, id));
                    assert!(
                        is_by_leader,
                        "leases: the expiry in entry {index} is not its leader's"
                    );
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
            response =
                Step { state: &mut after, at, events: &mut self.events, revision }.take(&kind);
        }
        self.log.push(Record { entry: entry.clone(), after, response });
    }

    /// Checks a view that a member has published.
    pub fn check_published(&mut self, member: u64, view: &View) {
        let index = view.applied.index;
        self.mode.check_published(member, view);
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
            (view.revision.0, view.compact_revision.0),
            (revision, compacted),
            "state: member {member} has the wrong revisions at entry {index}"
        );
        if let Some(compaction) = view.compaction_hashes().last() {
            let hash = compaction.get().unwrap();
            let first = self.compaction_hashes.entry(compaction.revision.0).or_insert(hash);
            assert_eq!(hash, *first, "equal hashes: member {member} differs at a compaction");
        }
        if index > self.members.0 {
            self.members = (index, view.members.clone());
        }
    }

    /// Checks a view that a member has loaded from its disk.
    pub fn check_loaded(&mut self, member: u64, view: &View) {
        let (index, mut leases) = (view.applied.index, BTreeMap::new());
        let expected = &self.log[index as usize].after;
        view.leases.for_each(|id, lease| leases.extend([(id.0, lease.granted_at)]));
        assert_eq!(
            (view.revision.0, read(view, 0), &leases),
            (expected.revision, Ok(expected.keys.values().cloned().collect()), &expected.leases),
            "state: member {member} has loaded the wrong state for entry {index}"
        );
    }

    pub fn request_id(&mut self) -> RequestId {
        self.last_request += 1;
        RequestId { number: self.last_request, floor: self.acknowledged }
    }

    /// The latest revision that had been acknowledged when the request was made.
    pub fn revision_at(&self, request_id: RequestId) -> i64 {
        self.log[request_id.floor as usize].after.revision
    }

    /// Returns the index of the write, if it is known to have succeeded.
    pub fn check_write(
        &mut self,
        request_id: RequestId,
        outcome: Result<Applied, Error>,
    ) -> Option<u64> {
        let (revision, response) = match outcome {
            Ok(Applied { output, revision }) => (Some(revision.0), Ok(model::keys_in(output))),
            Err(Error::Refused(refusal)) => (None, Err(refusal)),
            Err(Error::TooManyRequests) => {
                count("writes refused while the applier is behind");
                self.refused.insert(request_id.number);
                return None;
            }
            Err(_) => {
                count("writes of unknown fate");
                return None;
            }
        };
        count("writes");
        let index =
            *self.writes.get(&request_id.number).expect("durability: a response has no entry");
        assert!(
            index > request_id.floor,
            "linearizability: write {index} follows {}",
            request_id.floor
        );
        let record = &self.log[index as usize];
        assert_eq!(
            (revision, &response),
            (revision.and(Some(record.after.revision)), &record.response),
            "linearizability: entry {index} got the wrong answer"
        );
        self.acknowledged = self.acknowledged.max(index);
        response.is_ok().then_some(index)
    }

    /// Reads every key at `revision`, from a view that is said to be linearizable.
    pub fn check_read(&mut self, RequestId { floor, .. }: RequestId, view: &View, revision: i64) {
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
        self.acknowledged = self.acknowledged.max(index);
    }

    /// Records that a client was told that the lease granted at this index lasts until then.
    pub fn promise(&mut self, granted_at: u64, until: Duration) {
        let lease = self.leases.get_mut(&granted_at).unwrap();
        lease.promised_until = lease.promised_until.max(until);
        lease.check();
    }

    /// Checks what a client was told: that the lease granted at this index is gone.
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

/// Returns the number that [`RequestId::caller`] gave a command, unless it is the server's own.
fn client_request_in(command: &Command) -> Option<u64> {
    let Some(Kind::Wrapped(wrapped)) = &command.kind else {
        return command.caller.as_ref().map(|caller| caller.auth_revision);
    };
    let head =
        EtcdRequestHead::decode(wrapped.data.clone()).ok().filter(|_| !wrapped.is_conf_change);
    head?.header.filter(|header| header.user.is_empty()).map(|header| header.auth_revision)
}

fn read(view: &View, revision: i64) -> Result<Vec<KeyValue>, Refusal> {
    let all = RangeRequest { range_end: vec![0].into(), revision, ..Default::default() };
    match view.range(&all, ReadMode::Blocking) {
        Ok(response) => Ok(response.kvs),
        Err(store::Error::Refused(refusal)) => Err(refusal),
        Err(error) => panic!("state: {error}"),
    }
}
