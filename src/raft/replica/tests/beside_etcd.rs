//! What a replica does for a cluster that is shared with etcd.

use chainfire_proto::internal::{AddMember, EtcdSettings};

use super::*;
use crate::store::mixed;

const SETTINGS: EtcdSettings = EtcdSettings { minor: 6, max_learners: 1, min_lease_ttl: 2 };

/// Returns the entry in which an etcd member would propose a command.
fn wrapped(kind: CommandKind) -> Entry {
    let command = Command { request: u64::MAX, kind: Some(kind), ..Default::default() };
    mixed::encode(command, TestStore::new().view(), SETTINGS).unwrap()
}

impl Cluster {
    fn propose_as_leader(&mut self, origin: u64, term: u64) -> Response {
        self.propose_with(origin, put("a", "1"), |to| Waiter::AsLeader(Term(term), to))
    }

    /// Lets one heartbeat interval pass for each member but `isolated`.
    fn tick_all(&mut self, isolated: u64) {
        let ids = Vec::from_iter(self.nodes.keys().copied().filter(|&id| id != isolated));
        ids.into_iter().for_each(|id| self.tick(id, isolated));
    }
}

fn is_refused_as_not_leader(response: &mut Response) -> bool {
    matches!(response.try_recv(), Ok(Err(Error::NotLeader)))
}

/// Member 3 is the only voter as of entry 1, and must not take the cluster for its own.
#[test]
fn a_new_member_replays_the_log_from_its_start_with_an_empty_configuration() {
    let member = |id| Member { id, learner: id == 4, ..Default::default() };
    let add = |id| CommandKind::AddMember(AddMember { member: Some(member(id)), max_learners: 1 });
    let log = [add(3), add(1), add(2), CommandKind::RemoveMember(2), add(4), put("a", "1")];
    let entries =
        log.into_iter().zip(1..).map(|(it, index)| Entry { index, term: 1, ..wrapped(it) });
    let (kind, entries) = (Kind::Append.into(), entries.collect());
    let append = PeerMessage { kind, term: 2, entries, commit: 6, ..Default::default() };
    let described = Membership { members: [1, 3, 4].map(member).into(), removed: vec![] };

    for id in [3, 4] {
        let mut node =
            Node::new(id, &described.clone().into(), Position::default(), Limits::DEFAULT);
        (0..50).for_each(|_| node.replica.tick(|_| false));
        node.replica.handle_message(1, append.clone()).unwrap();
        let mut committed = Vec::new();
        while committed.is_empty() {
            let actions = node.replica.take_actions(|_| true);
            committed = actions.committed_entries;
            actions.records.iter().for_each(|(number, _)| node.replica.handle_persisted(*number));
            assert!(!committed.is_empty() || !actions.records.is_empty(), "nothing is committed");
        }
        for (entry, _) in committed {
            node.apply(&entry, None);
            node.replica.handle_applied(&applied_state(node.store.view()));
            node.replica.tick(|_| false);
        }
        let mut raft = node.replica.node.raft.prs().conf().to_conf_state();
        raft.voters.sort_unstable();
        assert_eq!((raft.voters, raft.learners), (vec![1, 3], vec![4]));
        assert!(node.store.view().members.was_removed(2) && node.store.view().revision.0 == 2);
        assert_eq!(node.replica.leadership(), Leadership { term: Term(2), leader: MemberId(1) });
    }
}

#[test]
fn only_a_leader_appends_a_proposal_without_a_term() {
    for (to, term, revision) in [(1, 0, 2), (1, 2, 2), (1, 1, 1), (1, 3, 1), (2, 0, 1)] {
        let mut cluster = Cluster::led_by_one(3);
        let (kind, entries) = (Kind::Propose.into(), vec![wrapped(put("a", "1"))]);
        cluster.network.push_back((
            3,
            to,
            PeerMessage { kind, term, entries, ..Default::default() },
        ));
        cluster.settle_without(0);
        assert_eq!(cluster.node(1).store.view().revision.0, revision, "to {to} in term {term}");
    }
}

#[test]
fn a_proposal_for_one_leader_is_appended_only_by_that_leader_in_that_term() {
    let mut cluster = Cluster::led_by_one(3);
    let mut responses =
        [(1, 1), (2, 2), (1, 2)].map(|(id, term)| cluster.propose_as_leader(id, term));
    cluster.settle_without(0);
    let [of_earlier_term, of_follower, of_leader] = &mut responses;
    assert!(is_refused_as_not_leader(of_earlier_term) && is_refused_as_not_leader(of_follower));
    assert_eq!(revision(of_leader), Some(2));
    assert_eq!(cluster.node(1).store.view().revision.0, 2);
}

#[test]
fn a_proposal_for_one_leader_that_an_election_has_lost_is_not_proposed_again() {
    let mut cluster = Cluster::led_by_one(3);
    let mut response = cluster.propose_as_leader(1, 2);
    cluster.depose(1);
    (0..3).for_each(|_| cluster.tick_all(0));
    assert!(is_refused_as_not_leader(&mut response));
    assert_eq!(revision_after_one_more_put(&mut cluster), Some(2));
}

#[test]
fn a_member_that_declines_leadership_transfers_it_and_takes_none() {
    let mut cluster = Cluster::led_by_one(3);
    cluster.node(1).replica.declines_leadership = true;
    (0..3).for_each(|_| cluster.tick_all(0));
    let leadership = cluster.node(1).replica.leadership();
    assert!(leadership.leader != 1 && leadership.term == Term(3), "{leadership:?}");

    cluster.node(leadership.leader.0).replica.transfer_leadership(Some(1));
    (0..100).for_each(|_| cluster.tick_all(0));
    assert_eq!(cluster.node(1).replica.leadership(), leadership);
}

#[test]
fn a_member_that_declines_leadership_still_votes_and_stores_the_log() {
    for (declining, other) in [(2, 3), (3, 2)] {
        let mut cluster = Cluster::led_by_one(3);
        cluster.node(declining).replica.declines_leadership = true;
        cluster.depose(1);
        assert!(cluster.node(other).replica.is_leader());
        assert_eq!(revision_after_one_more_put(&mut cluster), Some(2));
    }
}

#[test]
fn a_response_to_a_read_has_the_context_of_its_request() {
    let (mut cluster, context) = (Cluster::led_by_one(3), Bytes::from("8 bytes."));
    let request = PeerMessage {
        kind: Kind::ReadIndex.into(),
        context: context.clone(),
        ..Default::default()
    };
    cluster.network.push_back((2, 1, request));
    while cluster.network[0].2.kind() != Kind::ReadIndexReply {
        cluster.deliver_next();
    }
    let (_, to, response) = &cluster.network[0];
    assert_eq!((*to, response.index, &response.context), (2, 2, &context));
}

/// No other member can win an election, since this one's log is the longest.
#[test]
fn a_member_that_declines_leadership_leads_for_a_moment_if_no_other_can() {
    let mut cluster = Cluster::led_by_one(3);
    cluster.node(2).replica.declines_leadership = true;
    let _written = cluster.propose(1, put("a", "1"));
    cluster.settle_without(3);
    (0..60).for_each(|_| cluster.tick_all(1));
    assert!(cluster.node(3).replica.is_leader());
    assert_eq!(revision_after_one_more_put(&mut cluster), Some(3));
}
