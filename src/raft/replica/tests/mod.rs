//! Replicas, logs and state machines wired together by hand, one message at a time.

mod beside_etcd;
mod flow;
mod hazards;
mod malformed;

use std::collections::BTreeMap;

use bytes::Bytes;
use chainfire_proto::internal::command::Kind as CommandKind;
use chainfire_proto::internal::{Command, Member, Membership, Position};
use prost::Message as _;
use tokio::sync::oneshot;

use super::*;
use crate::raft::ResultSender;
use crate::server::{Applied, ApplierHandle, ApplyResult, applied_state};
use crate::store::testing::{TestStore, put};
use crate::store::{FlushedState, Machine, is_conf_change};
use crate::{storage, store};

const CATCH_UP_ENTRIES: u64 = 100;

struct Node {
    replica: Replica<ApplierHandle>,
    store: TestStore,
    /// Every flushed state that the replica has been shown.
    flushed: Vec<Arc<FlushedState>>,
    /// While set, writes queue in `unsynced`.
    disk_hangs: bool,
    unsynced: Option<u64>,
    written: Vec<LogRecord>,
    /// The size of the commands in all the appends that have reached it.
    received_bytes: usize,
    /// The state to install, if there is one. Without it, an install never ends.
    accepted: Option<Machine>,
    /// It has met an error that stops a member.
    has_stopped: bool,
}

impl Node {
    fn new(id: u64, members: &Members, start: Position, limits: Limits) -> Self {
        let store = TestStore::at(members, start);
        let settings = Settings {
            id,
            election_ticks: 10,
            pre_vote: true,
            initial_election_tick_advance: false,
            catch_up_entries: CATCH_UP_ENTRIES,
            limits,
            seed: id,
        };
        Self {
            replica: Replica::new(&settings, Log::at(start), &applied_state(store.view())).unwrap(),
            store,
            flushed: Vec::new(),
            disk_hangs: false,
            unsynced: None,
            written: Vec::new(),
            received_bytes: 0,
            accepted: None,
            has_stopped: false,
        }
    }

    /// Gives a few entries at a time.
    fn read_log(&self, job: log_reader::Job) -> storage::Result<Vec<Entry>> {
        let entries = self.written.iter().flat_map(|record| &record.entries);
        let wanted = entries.filter(|entry| (job.first..=job.last.index).contains(&entry.index));
        let entries = Vec::from_iter(wanted.take(7).cloned());
        assert!(entries.iter().all(|entry| entry.term == job.last.term));
        match entries.is_empty() {
            true => Err(storage::Error::damaged("log".as_ref(), "it is gone")),
            false => Ok(entries),
        }
    }

    fn apply(&mut self, entry: &Entry, responder: Option<ResultSender<ApplyResult>>) {
        let outcome = match self.store.machine.apply(entry, true) {
            Ok(output) => Ok(Applied { output, revision: self.store.view().revision }),
            Err(store::Error::Refused(refusal)) => Err(refusal),
            Err(_) => return self.has_stopped = true,
        };
        if let Some(responder) = responder {
            let _ = responder.send(Ok(outcome));
        }
    }
}

struct Cluster {
    nodes: BTreeMap<u64, Node>,
    /// The messages in flight, each with its sender and receiver.
    network: VecDeque<(u64, u64, PeerMessage)>,
    /// Every snapshot that was to be sent. None arrives by itself.
    snapshots: Vec<Arc<FlushedState>>,
    requests: u64,
}

type Response = oneshot::Receiver<crate::raft::Result<ApplyResult>>;

impl Cluster {
    /// Members whose ids are above `voters` are learners.
    fn new(voters: u64, learners: u64) -> Self {
        Self::with_bounds(voters, learners, Limits::DEFAULT)
    }

    fn with_bounds(voters: u64, learners: u64, limits: Limits) -> Self {
        let ids = 1..=voters + learners;
        let members =
            ids.clone().map(|id| Member { id, learner: id > voters, ..Default::default() });
        let members = Members::from(Membership { members: members.collect(), removed: vec![] });
        let start = Position { index: 1, term: 1 };
        let nodes = ids.map(|id| (id, Node::new(id, &members, start, limits)));
        Self { nodes: nodes.collect(), network: VecDeque::new(), snapshots: vec![], requests: 0 }
    }

    fn led_by_one(voters: u64) -> Self {
        Self::bounded(voters, Limits::DEFAULT)
    }

    fn bounded(voters: u64, limits: Limits) -> Self {
        let mut cluster = Self::with_bounds(voters, 0, limits);
        cluster.node(1).replica.node.campaign().unwrap();
        cluster.settle_without(0);
        cluster
    }

    fn node(&mut self, id: u64) -> &mut Node {
        self.nodes.get_mut(&id).unwrap()
    }

    /// Runs a node until it has nothing more to do.
    fn run(&mut self, id: u64) {
        while let Some(node) = self.nodes.get_mut(&id).filter(|node| !node.has_stopped) {
            if let Some(number) = node.unsynced.take_if(|_| !node.disk_hangs) {
                node.replica.handle_persisted(number);
            }
            node.replica.handle_applied(&applied_state(node.store.view()));
            node.flushed.push(node.store.view().flushed.clone());
            let actions = node.replica.take_actions(|_| true);
            let is_idle = actions.records.is_empty()
                && actions.committed_entries.is_empty()
                && actions.read_log.is_empty();
            actions
                .read_log
                .iter()
                .for_each(|&job| node.replica.handle_log_read(job, node.read_log(job)));
            node.unsynced = actions.records.last().map(|&(number, _)| number).or(node.unsynced);
            self.network
                .extend(actions.messages.into_iter().map(|(to, message)| (id, to, message)));
            node.written.extend(actions.records.into_iter().map(|(_, record)| record));
            for (_, source) in actions.send_snapshot {
                let flushed =
                    node.flushed.iter().rfind(|flushed| flushed.applied == source.position());
                self.snapshots.push(flushed.unwrap().clone());
            }
            if let Some(machine) = node.accepted.take_if(|_| actions.should_install_snapshot) {
                node.store.machine = machine;
            }
            actions
                .committed_entries
                .into_iter()
                .for_each(|(entry, responder)| node.apply(&entry, responder));
            for (reader, index) in actions.confirmed_reads {
                let _ = reader.send(index);
            }
            if is_idle {
                return;
            }
        }
    }

    /// Delivers messages until there are none, dropping those to or from `isolated`.
    fn settle_without(&mut self, isolated: u64) {
        Vec::from_iter(self.nodes.keys().copied()).into_iter().for_each(|id| self.run(id));
        while let Some(&(from, to, _)) = self.network.front() {
            if from == isolated || to == isolated {
                self.network.pop_front();
            } else {
                self.deliver_next();
            }
        }
        assert!(self.nodes.values().all(|node| !node.has_stopped));
    }

    fn deliver_next(&mut self) {
        let (from, to, message) = self.network.pop_front().unwrap();
        if let Some(node) = self.nodes.get_mut(&to) {
            if message.kind() == Kind::Append {
                let commands = message.entries.iter().map(|entry| entry.command.len());
                node.received_bytes += commands.sum::<usize>();
            }
            node.has_stopped |= node.replica.handle_message(from, message).is_err();
            self.run(to);
        }
    }

    /// Lets one heartbeat interval pass for a member, and delivers what follows.
    fn tick(&mut self, id: u64, isolated: u64) {
        self.node(id).replica.tick(|_| false);
        self.settle_without(isolated);
    }

    fn depose_by_removal(&mut self, leader: u64) {
        let _removed = self.propose(leader, CommandKind::RemoveMember(leader));
        self.settle_without(0);
        self.depose(leader);
    }

    /// Lets time pass for all but `isolated`, until another leads.
    fn depose(&mut self, isolated: u64) {
        while !self.nodes.iter().any(|(&id, node)| id != isolated && node.replica.is_leader()) {
            self.nodes
                .iter_mut()
                .filter(|(id, _)| **id != isolated)
                .for_each(|(_, node)| node.replica.tick(|_| false));
            self.settle_without(isolated);
        }
    }

    fn propose(&mut self, origin: u64, kind: CommandKind) -> Response {
        self.propose_with(origin, kind, Waiter::Applied)
    }

    fn propose_with(
        &mut self,
        origin: u64,
        kind: CommandKind,
        waiter: impl FnOnce(ResultSender<ApplyResult>) -> Waiter<ApplyResult>,
    ) -> Response {
        self.requests += 1;
        let (request, changes_members) = (self.requests, is_conf_change(&kind));
        let command = Command { origin, request, kind: Some(kind), ..Default::default() };
        let entry = Entry {
            changes_members,
            command: command.encode_to_vec().into(),
            ..Default::default()
        };
        let (responder, response) = oneshot::channel();
        self.node(origin).replica.propose(Proposal {
            request_id: request,
            entry,
            waiter: waiter(responder),
        });
        response
    }

    fn read(&mut self, id: u64) -> oneshot::Receiver<LogIndex> {
        let (reader, index) = oneshot::channel();
        self.node(id).replica.read_index(reader);
        index
    }
}

fn revision(response: &mut Response) -> Option<i64> {
    response.try_recv().ok().map(|applied| applied.unwrap().unwrap().revision.0)
}

#[test]
fn a_write_is_acknowledged_only_when_a_quorum_has_it_on_disk() {
    for (voters, hung) in [(1, 1..=1), (3, 2..=3)] {
        let mut cluster = Cluster::led_by_one(voters);
        hung.clone().for_each(|id| cluster.node(id).disk_hangs = true);
        let mut response = cluster.propose(1, put("a", "1"));
        cluster.settle_without(0);
        assert_eq!(revision(&mut response), None);

        cluster.node(*hung.start()).disk_hangs = false;
        cluster.settle_without(0);
        assert_eq!(revision(&mut response), Some(2));
    }
}

#[test]
fn a_new_leader_says_nothing_until_its_term_is_on_disk() {
    let mut cluster = Cluster::new(1, 1);
    cluster.node(1).disk_hangs = true;
    cluster.run(1);
    assert!(cluster.node(1).replica.is_leader() && cluster.network.is_empty());
    cluster.node(1).disk_hangs = false;
    cluster.run(1);
    assert!(!cluster.network.is_empty());
}

#[test]
fn a_write_caught_by_an_election_is_applied_exactly_once() {
    for reaches_the_followers in [false, true] {
        let mut cluster = Cluster::led_by_one(3);
        let mut response = cluster.propose(2, put("a", "1"));
        if reaches_the_followers {
            cluster.run(2);
            (0..3).for_each(|_| cluster.deliver_next());
        }
        cluster.depose(1);
        assert_eq!(revision(&mut response), Some(2));
        assert_eq!(revision_after_one_more_put(&mut cluster), Some(3));
    }
}

fn revision_after_one_more_put(cluster: &mut Cluster) -> Option<i64> {
    let mut response = cluster.propose(3, put("b", "2"));
    cluster.settle_without(1);
    revision(&mut response)
}

#[test]
fn a_write_whose_fate_a_snapshot_hides_is_never_proposed_again() {
    let mut cluster = Cluster::led_by_one(3);
    let mut response = cluster.propose(2, put("a", "1"));
    cluster.settle_without(1);
    cluster.node(2).replica.proposals.handle_snapshot();
    cluster.depose(1);
    assert_eq!(
        (revision(&mut response), revision_after_one_more_put(&mut cluster)),
        (None, Some(2))
    );
}

#[test]
fn readers_share_a_round_that_no_disk_delays() {
    let mut cluster = Cluster::led_by_one(3);
    (2..=3).for_each(|id| cluster.node(id).disk_hangs = true);
    let _pending = cluster.propose(1, put("a", "1"));
    cluster.settle_without(0);
    let mut readers = [cluster.read(2), cluster.read(2)];
    cluster.run(2);
    assert_eq!(cluster.network.len(), 1);
    cluster.settle_without(0);
    assert_eq!(
        readers.each_mut().map(|reader| reader.try_recv()),
        [Ok(LogIndex(2)), Ok(LogIndex(2))]
    );
}

#[test]
fn late_acknowledgements_do_not_let_a_deposed_leader_serve_a_later_read() {
    let mut cluster = Cluster::led_by_one(3);
    let _earlier = cluster.read(1);
    cluster.run(1);
    cluster.deliver_next();
    let (from, _, late) = cluster.network.pop_back().unwrap();

    cluster.depose(1);
    assert_eq!(revision_after_one_more_put(&mut cluster), Some(2));
    let mut later = cluster.read(1);
    for _ in 0..6 {
        cluster.node(1).replica.tick(|_| false);
        cluster.settle_without(1);
    }
    cluster.node(1).replica.handle_message(from, late).unwrap();
    cluster.settle_without(1);
    assert!(later.try_recv().is_err());
}

#[test]
fn changes_of_members_queue_and_a_leader_that_removes_itself_steps_down() {
    let mut cluster = Cluster::led_by_one(3);
    let mut responses = [3, 1].map(|id| cluster.propose(1, CommandKind::RemoveMember(id)));
    cluster.settle_without(0);
    assert_eq!(responses.each_mut().map(revision), [Some(1), Some(1)]);
    assert!(!cluster.node(1).replica.is_leader());
    cluster.depose(1);
    assert!(cluster.node(2).replica.is_single_voter_leader());
}

#[test]
fn a_removed_leader_stays_until_the_last_voter_knows() {
    let mut cluster = Cluster::new(2, 1);
    cluster.node(1).replica.node.campaign().unwrap();
    cluster.settle_without(0);
    let mut response = cluster.propose(1, CommandKind::RemoveMember(1));
    cluster.run(1);
    while cluster.node(1).replica.is_leader() {
        cluster.deliver_next();
    }
    cluster.settle_without(2);
    assert_eq!((revision(&mut response), cluster.node(2).replica.commit_index()), (Some(1), 2));
    let may_leave = [None, Some(3), Some(2)].map(|by| cluster.node(1).replica.may_leave(by));
    assert_eq!(may_leave, [false, false, true]);

    for _ in 0..30 {
        (1..=2).for_each(|id| cluster.node(id).replica.tick(|_| false));
        cluster.settle_without(0);
    }
    assert!(cluster.node(2).replica.is_single_voter_leader());
}

#[test]
fn a_member_that_forgot_what_it_acknowledged_says_so() {
    let mut cluster = Cluster::led_by_one(3);
    cluster.nodes.insert(2, Cluster::new(3, 0).nodes.remove(&2).unwrap());
    cluster.node(1).replica.tick(|_| false);
    cluster.run(1);
    let (from, _, heartbeat) = cluster.network.iter().find(|(_, to, _)| *to == 2).cloned().unwrap();
    let error = cluster.node(2).replica.handle_message(from, heartbeat).unwrap_err();
    assert_eq!((error.acknowledged, error.last), (2, 1));
}

#[test]
fn malformed_messages_never_reach_raft() {
    let mut cluster = Cluster::led_by_one(3);
    let entry = |index, term| Entry { index, term, ..Default::default() };
    let append = PeerMessage {
        kind: Kind::Append.into(),
        term: 2,
        index: 2,
        log_term: 2,
        ..Default::default()
    };
    let malformed = [
        PeerMessage { entries: vec![entry(4, 2)], ..append.clone() },
        PeerMessage { entries: vec![entry(3, 9)], ..append.clone() },
        PeerMessage { index: 9, log_term: 0, entries: vec![entry(10, 2)], ..append.clone() },
        PeerMessage { term: u64::MAX, ..append.clone() },
        PeerMessage { kind: Kind::AppendReply.into(), index: 99, ..append.clone() },
        PeerMessage { kind: Kind::ReadIndex.into(), ..append.clone() },
        PeerMessage { kind: Kind::Vote.into(), term: 0, ..append.clone() },
        PeerMessage { kind: Kind::Propose.into(), entries: vec![entry(0, 0)], ..append.clone() },
        PeerMessage { kind: Kind::Propose.into(), ..append.clone() },
        PeerMessage { kind: Kind::ReadIndex.into(), term: 0, ..append.clone() },
        PeerMessage { kind: 99, ..append },
    ];
    for message in malformed {
        for to in 1..=2 {
            cluster.node(to).replica.handle_message(3, message.clone()).unwrap();
            cluster.run(to);
            assert!(cluster.network.is_empty(), "{message:?}");
        }
    }
    assert_eq!(
        cluster.node(1).replica.leadership(),
        Leadership { term: Term(2), leader: MemberId(1) }
    );
}

#[test]
fn a_removal_is_neither_acknowledged_nor_sent_until_its_commit_is_on_disk() {
    let mut cluster = Cluster::led_by_one(2);
    let mut response = cluster.propose(1, CommandKind::RemoveMember(2));
    cluster.run(1);
    cluster.node(1).disk_hangs = true;
    cluster.settle_without(0);
    assert_eq!(
        (cluster.node(1).replica.commit_index(), cluster.node(2).replica.commit_index()),
        (3, 2)
    );
    assert_eq!(revision(&mut response), None);

    cluster.node(1).disk_hangs = false;
    cluster.settle_without(0);
    assert_eq!((revision(&mut response), cluster.node(2).replica.commit_index()), (Some(1), 3));
}

#[test]
fn a_leader_tolerates_a_slow_disk_and_transfers_leadership_when_it_hangs() {
    let mut cluster = Cluster::led_by_one(3);
    cluster.node(1).disk_hangs = true;
    let _pending = cluster.propose(1, put("a", "1"));
    let ticks = (0..100).find(|_| {
        cluster.settle_without(0);
        cluster.node(1).replica.tick(|_| false);
        !cluster.node(1).replica.is_leader()
    });
    assert_eq!(ticks, Some(31));
    assert_eq!(revision_after_one_more_put(&mut cluster), Some(3));
}
