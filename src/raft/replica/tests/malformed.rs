//! Whatever a peer sends, a member does not panic. A peer that sends plausible but false messages
//! can do other harm, which only the authentication of peers prevents.

use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{RequestOp, TxnRequest};
use chainfire_proto::internal::{AuthCommand, Confined, LeaseRemainder, ReviewLeases};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::*;
use crate::storage::backend::Backend;
use crate::store::first_batch;
use crate::store::testing::{delete, grant, put_request};

#[test]
fn no_message_or_snapshot_panics_a_member() {
    let (mut obeyed, mut installed) = (0, 0);
    for seed in 0..400 {
        println!("seed {seed}");
        let mut faulty_peer = FaultyPeer(StdRng::seed_from_u64(seed));
        let mut cluster = Cluster::new(faulty_peer.pick(&[1, 2, 3, 3]), faulty_peer.pick(&[0, 1]));
        if cluster.nodes.len() > 1 && seed % 4 != 0 {
            cluster.node(1).replica.node.campaign().unwrap();
            cluster.settle_without(0);
        }
        for _ in 0..200 {
            // A member may stop with an error, and takes no further part.
            let Some(&to) =
                Vec::from_iter(cluster.nodes.keys()).choose(&mut faulty_peer.0).copied()
            else {
                break;
            };
            let from = (to + faulty_peer.pick(&[0, 1, 2])) % 4 + 1;
            let node = cluster.nodes.get_mut(&to).unwrap();
            let before = (node.replica.leadership(), node.replica.commit_index());
            match faulty_peer.0.gen_range(0..20) {
                0 => node.disk_hangs = !node.disk_hangs,
                1 => (0..faulty_peer.pick(&[1, 20]))
                    .for_each(|_| node.replica.tick(|_| seed % 2 == 0)),
                2 => drop(cluster.propose(to, put("a", "1"))),
                3 => installed += u32::from(faulty_peer.offer_snapshot(node, from)),
                4..10 if !cluster.network.is_empty() => cluster.deliver_next(),
                _ => {
                    let message = faulty_peer.message(&node.replica);
                    node.has_stopped |= node.replica.handle_message(from, message).is_err();
                    obeyed += u32::from(
                        before != (node.replica.leadership(), node.replica.commit_index()),
                    );
                }
            }
            if faulty_peer.0.gen_bool(0.7) {
                cluster.run(to);
            }
            cluster.nodes.retain(|_, node| !node.has_stopped);
        }
    }
    assert!(obeyed > 1000 && installed > 50, "{obeyed} obeyed, {installed} installed");
}

#[test]
fn a_forwarded_command_that_would_stop_every_member_stays_out_of_the_log() {
    let mut cluster = Cluster::led_by_one(3);
    let command = |kind| Command { kind, ..Default::default() };
    let confined = |kind| {
        let command = Some(Box::new(command(kind)));
        Some(CommandKind::Confined(Box::new(Confined { command, ..Default::default() })))
    };
    let (empty, removal) =
        (Some(CommandKind::Auth(AuthCommand::default())), Some(CommandKind::RemoveMember(3)));
    let nested = confined(confined(Some(CommandKind::Compact(1))));
    let entries = [empty.clone(), confined(None), confined(empty), confined(removal), nested]
        .map(|kind| Entry { command: command(kind).encode_to_vec().into(), ..Default::default() })
        .into();
    let message =
        PeerMessage { kind: Kind::Propose.into(), term: 2, entries, ..Default::default() };
    cluster.node(1).replica.handle_message(2, message).unwrap();
    cluster.settle_without(0);
    assert_eq!(cluster.node(1).replica.commit_index(), 2);
}

/// Makes messages that are close enough to valid ones to pass the first checks.
struct FaultyPeer(StdRng);

impl FaultyPeer {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).unwrap().clone()
    }

    fn near(&mut self, truth: u64) -> u64 {
        match self.0.gen_range(0..100) {
            0..60 => truth,
            60..95 => truth.saturating_add_signed(self.0.gen_range(-2..=2)),
            _ => self.pick(&[0, 0, 1, 1000, wire::MAX_INDEX_OR_TERM, u64::MAX]),
        }
    }

    fn message(&mut self, receiver: &Replica<ApplierHandle>) -> PeerMessage {
        let (term, log) = (receiver.node.raft.term, &receiver.node.raft.raft_log);
        let place = self.pick(&[log.committed, log.last_index()]);
        let any_kind = self.0.gen_range(0..14);
        let kind = self.pick(&[any_kind, any_kind, any_kind, Kind::Append as i32]);
        let index = self.near(place);
        let has_entries = [Kind::Append as i32, Kind::Propose as i32].contains(&kind);
        let count = if has_entries || self.0.gen_bool(0.05) { self.0.gen_range(0..4) } else { 0 };
        PeerMessage {
            kind,
            term: if self.0.gen_bool(0.1) { 0 } else { self.near(term) },
            log_term: self.near(log.term(index).unwrap_or(0)),
            index,
            entries: (1..=count).map(|n| self.entry(index.wrapping_add(n), term)).collect(),
            commit: self.near(place),
            commit_term: self.near(log.last_term()),
            reject: self.0.gen_bool(0.3),
            reject_hint: self.near(place),
            context: self.pick(&["", "x", "CampaignTransfer"]).into(),
            lease: None,
        }
    }

    fn entry(&mut self, index: u64, term: u64) -> Entry {
        let (id, number) = (self.0.gen_range(0..5), self.pick(&[i64::MIN, -1, 0, 1, 2, i64::MAX]));
        let operation = RequestOp { request: Some(Request::RequestPut(put_request("a", "2"))) };
        let checkpoints = vec![LeaseRemainder { id: number, remaining_millis: u64::MAX }];
        let kind = self.pick(&[
            put("", "1"),
            delete("", "\0"),
            CommandKind::Txn(TxnRequest {
                success: vec![operation.clone(), RequestOp::default(), operation],
                ..Default::default()
            }),
            CommandKind::Compact(number),
            grant(number, number),
            CommandKind::RevokeLease(number),
            CommandKind::ReviewLeases(ReviewLeases {
                term,
                as_of: index,
                expired: vec![1],
                checkpoints,
            }),
            CommandKind::AddMember(Default::default()),
            CommandKind::RemoveMember(id),
            CommandKind::PromoteMember(id),
        ]);
        let changes_members = is_conf_change(&kind) != self.0.gen_bool(0.1);
        let mut command = Command { kind: Some(kind), ..Default::default() }.encode_to_vec();
        if self.0.gen_bool(0.05) {
            *command.choose_mut(&mut self.0).unwrap() = self.0.r#gen();
        }
        let (index, term) = match self.0.gen_bool(0.9) {
            true => (index, term),
            false => (self.near(index), self.near(term)),
        };
        Entry { index, term, changes_members, command: command.into() }
    }

    /// Returns whether it was accepted.
    fn offer_snapshot(&mut self, node: &mut Node, from: u64) -> bool {
        let (term, committed) = (node.replica.leadership().term.0, node.replica.commit_index());
        let members = (0..self.0.gen_range(0..5)).map(|n| Member {
            id: self.near(n + 1),
            learner: self.0.gen_bool(0.3),
            ..Default::default()
        });
        let members = Members::from(Membership { members: members.collect(), removed: vec![] });
        let at = Position { index: self.near(committed + 1), term: self.near(term) };
        let mut engine = Backend::in_memory();
        engine.commit(&first_batch(&members, at)).unwrap();
        let machine = Machine::load(engine.reader().unwrap(), 0).unwrap();
        let is_accepted =
            node.replica.handle_snapshot(from, Term(self.near(term)), &*machine.view().flushed);
        if is_accepted {
            node.accepted = Some(machine);
        }
        is_accepted
    }
}
