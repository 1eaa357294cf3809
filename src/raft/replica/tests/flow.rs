//! What members send to a peer that is behind, slow or stuck, and what they keep for it.

use super::*;

const VALUE_BYTES: usize = 1000;
const BOUNDS: Limits = Limits {
    max_size_per_msg: 3000,
    max_inflight_bytes: 10_000,
    max_log_cache_bytes: 5000,
    max_log_bytes_for_inactive_follower: 200_000,
    max_log_bytes_for_lagging_follower: 500_000,
    ..Limits::DEFAULT
};
/// This allows for the bound, one message past it, and the error in measuring entries that are only
/// on disk.
const MOST_IN_FLIGHT: usize = BOUNDS.max_inflight_bytes + 3 * BOUNDS.max_size_per_msg;

impl Cluster {
    fn large_put(&mut self, origin: u64) -> Response {
        self.propose(origin, put("a", &"v".repeat(VALUE_BYTES)))
    }

    /// Commits and flushes `count` writes on member 1, and keeps the store small.
    fn write_without(&mut self, isolated: u64, count: usize) {
        for _ in 0..count {
            let revision = self.node(1).store.view().revision.0;
            let _answers = (self.large_put(1), self.propose(1, CommandKind::Compact(revision)));
            self.settle_without(isolated);
            self.node(1).store.machine.prune(usize::MAX);
            self.node(1).store.flush();
            self.run(1);
        }
    }

    fn ticks(&mut self, count: usize, isolated: u64) {
        (0..count).for_each(|_| self.tick(1, isolated));
    }

    fn has_caught_up(&self, id: u64) -> bool {
        self.nodes[&id].store.view().applied == self.nodes[&1].store.view().applied
    }

    /// Checks that member 3 was sent each of these writes once, with its few bytes of overhead.
    fn assert_sent_once(&self, writes: usize) {
        let per_write = self.nodes[&3].received_bytes / writes;
        assert!((VALUE_BYTES..VALUE_BYTES + 60).contains(&per_write), "{per_write}");
    }

    /// Member 3 was disconnected for too long, and its snapshot is under way.
    fn with_snapshot_under_way() -> Self {
        let mut cluster = Self::bounded(3, BOUNDS);
        cluster.ticks(11, 3);
        cluster.write_without(3, 60);
        cluster.ticks(2, 0);
        assert_eq!(cluster.snapshots.len(), 1);
        cluster
    }

    fn deliver_snapshot(&mut self) {
        let flushed = self.snapshots[0].clone();
        assert!(self.node(3).replica.handle_snapshot(1, Term(2), &*flushed));
        self.node(3).accepted = Some(Machine::load(flushed.reader.clone(), 0).unwrap());
        self.node(1).replica.handle_snapshot_sent(3, true);
        self.ticks(3, 0);
    }
}

#[test]
fn a_follower_that_returns_is_sent_the_log_on_disk_once() {
    let mut cluster = Cluster::bounded(3, BOUNDS);
    cluster.node(1).replica.handle_unreachable(3);
    cluster.write_without(3, 40);
    let cache = cluster.node(1).replica.node.store();
    assert!(cache.bytes_after(cache.last_evicted_index()) <= BOUNDS.max_log_cache_bytes);

    cluster.node(3).received_bytes = 0;
    cluster.ticks(2, 0);
    assert!(cluster.has_caught_up(3) && cluster.snapshots.is_empty());
    cluster.assert_sent_once(40);
}

#[test]
fn the_log_is_held_for_a_snapshot_under_way_even_while_its_receiver_is_silent() {
    let mut cluster = Cluster::with_snapshot_under_way();
    cluster.ticks(11, 3);
    cluster.write_without(3, 300);
    cluster.deliver_snapshot();
    assert!(cluster.has_caught_up(3) && cluster.snapshots.len() == 1);

    cluster.write_without(0, 1);
    let leader = &cluster.node(1).replica;
    assert_eq!(leader.commit_index() - leader.truncatable_index().0, CATCH_UP_ENTRIES);
}

#[test]
fn the_log_is_let_go_when_a_snapshot_fails_or_outlasts_the_bound() {
    for (fails, writes) in [(true, 60), (false, 450)] {
        let mut cluster = Cluster::with_snapshot_under_way();
        cluster.ticks(11, 3);
        if fails {
            cluster.node(1).replica.handle_snapshot_sent(3, false);
        }
        cluster.write_without(3, writes);
        let leader = &cluster.node(1).replica;
        assert_eq!(leader.commit_index() - leader.truncatable_index().0, CATCH_UP_ENTRIES);
    }
}

#[test]
fn the_log_for_a_follower_that_is_away_is_bounded_in_bytes() {
    let mut cluster =
        Cluster::bounded(3, Limits { max_log_bytes_for_inactive_follower: 20_000, ..BOUNDS });
    cluster.node(1).replica.handle_unreachable(3);
    cluster.write_without(3, 40);
    let retained = cluster.node(1).replica.node.store().bytes_after(0);
    assert!((15_000..=20_000).contains(&retained), "{retained}");
}

#[test]
fn a_log_that_cannot_be_read_costs_the_follower_a_snapshot() {
    let mut cluster = Cluster::bounded(3, BOUNDS);
    cluster.node(1).replica.handle_unreachable(3);
    cluster.write_without(3, 40);
    cluster.node(1).written.clear();
    cluster.ticks(3, 0);
    assert_eq!(cluster.snapshots.len(), 1);
}

#[test]
fn a_follower_with_a_hung_disk_is_sent_one_window_and_holds_few_messages() {
    for is_probed in [false, true] {
        let mut cluster = Cluster::bounded(3, BOUNDS);
        cluster.node(3).disk_hangs = true;
        cluster.node(3).received_bytes = 0;
        cluster.write_without(0, 60);
        if is_probed {
            cluster.node(1).replica.handle_unreachable(3);
        }
        // Each read's round of heartbeats would let raft-rs send one more message.
        for _ in 0..500 {
            let _reader = cluster.read(1);
            cluster.tick(1, 0);
        }
        let follower = cluster.node(3);
        assert!(follower.received_bytes <= MOST_IN_FLIGHT, "{}", follower.received_bytes);
        assert!(follower.replica.writes.iter().all(|write| write.held_messages.len() <= 2));

        follower.disk_hangs = false;
        cluster.ticks(2, 0);
        assert!(cluster.has_caught_up(3) && cluster.snapshots.is_empty());
    }
}

#[test]
fn a_window_of_entries_that_is_lost_is_sent_again() {
    let mut cluster = Cluster::bounded(3, BOUNDS);
    cluster.write_without(3, 30);
    cluster.ticks(2, 0);
    assert!(cluster.has_caught_up(3) && cluster.snapshots.is_empty());
}

#[test]
fn a_follower_whose_backend_is_behind_slows_the_leader_and_drops_nothing() {
    let mut cluster = Cluster::bounded(3, Limits { max_unflushed_bytes: 50_000, ..BOUNDS });
    cluster.node(3).received_bytes = 0;
    for _ in 0..100 {
        cluster.node(2).store.flush();
        cluster.write_without(0, 1);
    }
    assert!(cluster.node(3).received_bytes <= 25_000 + MOST_IN_FLIGHT);
    for _ in 0..10 {
        cluster.node(3).store.flush();
        cluster.tick(1, 0);
    }
    assert!(cluster.has_caught_up(3));
    cluster.assert_sent_once(100);
}

#[test]
fn a_follower_catches_up_no_faster_than_its_backend() {
    let mut cluster =
        Cluster::bounded(3, Limits { unflushed_bytes_to_delay_catch_up: 5000, ..BOUNDS });
    cluster.node(1).replica.handle_unreachable(3);
    cluster.write_without(3, 45);
    cluster.ticks(5, 0);
    assert!((5000..=5000 + MOST_IN_FLIGHT).contains(&cluster.node(3).received_bytes));
    for _ in 0..5 {
        cluster.node(3).store.flush();
        cluster.tick(1, 0);
    }
    assert!(cluster.has_caught_up(3));
    cluster.assert_sent_once(45);
}

#[test]
fn a_follower_forwards_one_window_of_proposals_at_a_time() {
    let mut cluster = Cluster::bounded(3, BOUNDS);
    let mut responses = Vec::from_iter((0..100).map(|_| cluster.large_put(2)));
    cluster.run(2);
    let forwarded = cluster.network.iter().map(|(.., message)| message.entries.len());
    assert_eq!(forwarded.sum::<usize>(), 9);
    cluster.settle_without(0);
    assert!(responses.iter_mut().map(revision).eq((2..102).map(Some)));
}

#[test]
fn proposals_that_were_lost_with_a_connection_do_not_hold_up_later_ones_for_long() {
    let mut cluster = Cluster::bounded(3, BOUNDS);
    let _lost = Vec::from_iter((0..9).map(|_| cluster.large_put(2)));
    cluster.settle_without(2);
    let mut responses = Vec::from_iter((0..30).map(|_| cluster.large_put(2)));
    for _ in 0..10 {
        cluster.tick(1, 0);
        cluster.tick(2, 0);
    }
    assert!(responses.iter_mut().all(|response| revision(response).is_some()));
}

#[test]
fn a_leader_that_refuses_its_own_clients_still_takes_forwarded_proposals() {
    let mut cluster = Cluster::led_by_one(3);
    let command = Bytes::from(vec![0; 1 << 20]);
    let mut own = Vec::from_iter((0..257).map(|request| {
        let (responder, response) = oneshot::channel();
        let entry = Entry { command: command.clone(), ..Default::default() };
        let waiter = Waiter::Applied(responder);
        cluster.node(1).replica.propose(Proposal { request_id: request, entry, waiter });
        response
    }));
    assert!(matches!(own[256].try_recv(), Ok(Err(Error::TooManyRequests))));

    let mut forwarded = cluster.propose(2, put("a", "1"));
    cluster.run(2);
    let (.., message) = cluster.network.pop_front().unwrap();
    cluster.node(1).replica.handle_message(2, message).unwrap();
    drop(own);
    cluster.tick(1, 0);
    assert_eq!(revision(&mut forwarded), Some(2));
}
