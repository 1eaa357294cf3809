//! The duties that raft-rs leaves to its caller. If one is neglected, it misbehaves or panics.

use chainfire_proto::internal::AddMember;

use super::*;

fn add_learner(id: u64) -> CommandKind {
    let member = Some(Member { id, learner: true, ..Default::default() });
    CommandKind::AddMember(AddMember { member, max_learners: 2 })
}

fn message(kind: Kind, term: u64) -> PeerMessage {
    PeerMessage { kind: kind.into(), term, ..Default::default() }
}

impl Cluster {
    /// Member 4 is a learner that has nothing yet.
    fn with_joiner() -> Self {
        let mut cluster = Self::led_by_one(3);
        let _added = cluster.propose(1, add_learner(4));
        cluster.settle_without(4);
        let members = cluster.node(1).store.view().members.clone();
        cluster.nodes.insert(4, Node::new(4, &members, Position::default(), Limits::DEFAULT));
        cluster
    }
}

#[test]
fn a_forwarded_read_that_arrives_twice_does_not_let_a_deposed_leader_serve_a_later_one() {
    let mut cluster = Cluster::led_by_one(3);
    let _earlier = cluster.read(2);
    cluster.run(2);
    let (.., request) = cluster.network[0].clone();
    cluster.deliver_next();
    let late = cluster.network.iter().position(|&(_, to, _)| to == 3).unwrap();
    cluster.network.rotate_left(late);
    cluster.deliver_next();
    let (.., acknowledgement) = cluster.network.pop_back().unwrap();
    cluster.settle_without(0);

    cluster.depose(1);
    let mut later = cluster.read(1);
    cluster.run(1);
    cluster.node(1).replica.handle_message(2, request).unwrap();
    cluster.node(1).replica.handle_message(3, acknowledgement).unwrap();
    cluster.settle_without(1);
    assert!(later.try_recv().is_err());
}

#[test]
fn no_two_rounds_of_any_members_or_runs_share_a_context() {
    let contexts = [(1, 0), (2, 0), (1, 1)].into_iter().flat_map(|(member, seed)| {
        let mut reads = Reads::new(member, seed, 5);
        reads.add(oneshot::channel().0);
        [2, 3].map(|term| reads.begin_round(Term(term)).unwrap())
    });
    let contexts = std::collections::BTreeSet::from_iter(contexts);
    assert_eq!(contexts.iter().filter(|context| !context.is_empty()).count(), 6);
}

#[test]
fn a_read_outlasts_the_lack_of_a_leader_of_a_first_commit_and_of_a_response() {
    let mut cluster = Cluster::new(3, 0);
    let mut readers = [cluster.read(1), cluster.read(2)];
    cluster.settle_without(0);
    cluster.node(1).replica.node.campaign().unwrap();
    cluster.settle_without(0);
    assert_eq!(
        readers.each_mut().map(|reader| reader.try_recv()),
        [Ok(LogIndex(2)), Ok(LogIndex(2))]
    );

    let mut reader = cluster.read(2);
    cluster.settle_without(1);
    assert!(reader.try_recv().is_err());
    (0..5).for_each(|_| cluster.tick(2, 0));
    assert_eq!(reader.try_recv(), Ok(LogIndex(2)));
}

#[test]
fn a_read_never_joins_a_round_that_began_before_it() {
    let mut cluster = Cluster::led_by_one(3);
    let mut earlier = cluster.read(2);
    cluster.run(2);
    cluster.deliver_next();
    let held = std::mem::take(&mut cluster.network);
    let _written = cluster.propose(1, put("a", "1"));
    cluster.settle_without(2);
    let mut later = cluster.read(2);
    cluster.network = held;
    cluster.settle_without(0);
    assert_eq!((earlier.try_recv(), later.try_recv()), (Ok(LogIndex(2)), Ok(LogIndex(3))));
}

#[test]
fn a_sole_voter_serves_its_learner_and_a_leader_that_has_left_serves_nobody() {
    let mut cluster = Cluster::new(1, 1);
    cluster.settle_without(0);
    let mut reader = cluster.read(2);
    cluster.settle_without(0);
    assert_eq!(reader.try_recv(), Ok(LogIndex(2)));

    let mut cluster = Cluster::led_by_one(2);
    cluster.depose_by_removal(1);
    let mut reader = cluster.read(1);
    cluster.settle_without(1);
    assert!(reader.try_recv().is_err() && !cluster.node(1).replica.is_single_voter_leader());
}

#[test]
fn a_leader_whose_clock_stood_still_serves_no_read_on_its_own() {
    let mut cluster = Cluster::led_by_one(3);
    cluster.depose(1);
    let mut reader = cluster.read(1);
    cluster.settle_without(1);
    assert!(cluster.node(1).replica.is_leader() && reader.try_recv().is_err());
}

#[test]
fn changes_of_members_that_are_seen_together_leave_no_joint_configuration() {
    let mut cluster = Cluster::led_by_one(5);
    let _removed = [4, 5].map(|id| cluster.propose(1, CommandKind::RemoveMember(id)));
    cluster.settle_without(3);
    cluster.tick(1, 4);
    let configuration = cluster.node(3).replica.node.raft.prs().conf().to_conf_state();
    assert_eq!((configuration.voters.len(), configuration.voters_outgoing.len()), (3, 0));
}

#[test]
fn a_change_of_members_is_logged_with_the_commit_of_the_one_before() {
    let mut cluster = Cluster::led_by_one(3);
    let _added = [4, 5].map(|id| cluster.propose(1, add_learner(id)));
    cluster.settle_without(0);
    for node in cluster.nodes.values() {
        let second = node.written.iter().find(|it| it.entries.iter().any(|entry| entry.index == 4));
        assert_eq!(second.unwrap().hard_state.unwrap().commit, 3);
    }
}

#[test]
fn a_refused_change_of_members_leaves_raft_alone() {
    let mut cluster = Cluster::led_by_one(3);
    let mut response = cluster.propose(1, add_learner(2));
    cluster.settle_without(0);
    assert!(response.try_recv().unwrap().unwrap().is_err());
    assert_eq!(cluster.node(1).replica.node.raft.prs().conf().to_conf_state().voters.len(), 3);
}

#[test]
fn neither_a_learner_nor_a_member_with_unsynced_entries_stands_for_election() {
    let mut cluster = Cluster::new(3, 1);
    cluster.node(1).replica.node.campaign().unwrap();
    cluster.settle_without(0);
    cluster.node(2).disk_hangs = true;
    let _written = cluster.propose(1, put("a", "1"));
    cluster.settle_without(0);
    for id in [2, 4] {
        (0..50).for_each(|_| cluster.tick(id, 1));
        assert_eq!(
            cluster.node(id).replica.leadership(),
            Leadership { term: Term(2), leader: MemberId(1) }
        );
    }
}

#[test]
fn a_vote_that_comes_before_the_candidates_log_is_on_disk_is_not_counted() {
    let mut cluster = Cluster::led_by_one(3);
    cluster.node(2).disk_hangs = true;
    let _written = cluster.propose(1, put("a", "1"));
    cluster.settle_without(0);
    cluster.node(2).replica.handle_message(1, message(Kind::TimeoutNow, 2)).unwrap();
    cluster.node(2).replica.handle_message(3, message(Kind::VoteReply, 3)).unwrap();
    assert_eq!(
        cluster.node(2).replica.leadership(),
        Leadership { term: Term(3), leader: MemberId(0) }
    );
}

#[test]
fn a_member_with_an_empty_log_responds_to_a_pre_vote() {
    let mut cluster = Cluster::with_joiner();
    cluster.node(4).replica.handle_message(2, message(Kind::PreVote, 1)).unwrap();
    cluster.run(4);
    let (.., responder) = cluster.network.pop_front().unwrap();
    assert_eq!((responder.kind(), responder.term), (Kind::PreVoteReply, 1));
}

#[test]
fn a_snapshot_waits_for_a_flushed_state_that_lists_its_receiver_and_is_sent_again_if_it_fails() {
    let mut cluster = Cluster::with_joiner();
    (0..3).for_each(|_| cluster.tick(1, 0));
    assert!(cluster.snapshots.is_empty());

    cluster.node(1).store.flush();
    (0..3).for_each(|_| cluster.tick(1, 0));
    assert_eq!(cluster.snapshots.len(), 1);
    assert!(cluster.snapshots[0].members.find(4).is_some());

    cluster.node(1).replica.handle_snapshot_sent(4, false);
    (0..3).for_each(|_| cluster.tick(1, 0));
    assert_eq!(cluster.snapshots.len(), 2);
}

#[test]
fn a_member_does_not_stand_for_election_while_it_installs_a_snapshot() {
    let mut cluster = Cluster::led_by_one(3);
    let _written = cluster.propose(1, put("a", "1"));
    cluster.settle_without(3);
    cluster.node(1).store.flush();
    let flushed = cluster.node(1).store.view().flushed.clone();
    assert!(cluster.node(3).replica.handle_snapshot(1, Term(2), &*flushed));
    (0..50).for_each(|_| cluster.tick(3, 3));
    cluster.node(3).replica.handle_message(1, message(Kind::TimeoutNow, 2)).unwrap();
    assert_eq!(
        cluster.node(3).replica.leadership(),
        Leadership { term: Term(2), leader: MemberId(1) }
    );
}

#[test]
fn a_follower_that_was_unreachable_is_judged_by_what_it_holds() {
    let mut cluster = Cluster::led_by_one(3);
    cluster.node(1).replica.handle_unreachable(2);
    assert_eq!(cluster.node(1).replica.has_caught_up(2), Some(true));
    assert!(cluster.node(1).replica.transfer_leadership(Some(2)));
    cluster.settle_without(0);
    assert!(cluster.node(2).replica.is_leader());
}
