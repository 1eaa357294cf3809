//! Tests of many gossip nodes on a seeded network that loses packets.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::{ControlPlane, GossipPacket, NodeMeta};
use prost::Message;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::envelope::OVERHEAD;
use super::protocol::Protocol;
use super::{GossipView, Presence};

const MEMBERS: usize = 3;
const LOSS: f64 = 0.05;
const IP_AND_UDP_BYTES: usize = 28;
const STEP: Duration = Duration::from_millis(100);
const SECOND: Duration = Duration::from_secs(1);

/// A simulated network. Its first nodes are the control plane, and are every node's seeds.
struct Network {
    random: StdRng,
    now: Duration,
    nodes: Vec<Node>,
    /// The pending events, ordered by time and then by creation. An event without a packet is the
    /// node's timer.
    events: BTreeMap<(Duration, u64), (usize, Option<Sent>)>,
    scheduled: u64,
    /// The nodes from this index on are partitioned from those before it.
    partition: usize,
    bytes: usize,
    /// The workers, with their generations, that a member reported as failed while they were
    /// running.
    false_failures: BTreeSet<(String, u64)>,
}

/// A packet, with the index of its sender.
type Sent = (usize, GossipPacket);

#[derive(Default)]
struct Node {
    protocol: Option<Protocol>,
    wakes_at: Duration,
    gossip_view: Arc<GossipView>,
}

impl Network {
    /// Starts all the nodes within five seconds.
    fn start(seed: u64, workers: usize) -> Self {
        let mut network = Self {
            random: StdRng::seed_from_u64(seed),
            now: Duration::ZERO,
            nodes: (0..MEMBERS + workers).map(|_| Node::default()).collect(),
            events: BTreeMap::new(),
            scheduled: 0,
            partition: 0,
            bytes: 0,
            false_failures: BTreeSet::new(),
        };
        for nth in 0..network.nodes.len() {
            network.launch(nth);
            network.run_for(5 * SECOND / network.nodes.len() as u32);
        }
        network
    }

    fn launch(&mut self, nth: usize) {
        let meta = NodeMeta {
            address: address(nth).to_string(),
            generation: (1 << 41) + self.now.as_millis() as u64,
            id: nth.to_string(),
            name: format!("node-{nth}"),
            labels: vec!["zone=a".into()],
            control_plane: (nth < MEMBERS)
                .then(|| ControlPlane { leader: 7, ..Default::default() }),
        };
        let mut protocol = Protocol::new(meta, self.random.r#gen()).unwrap();
        protocol.seeds = (0..MEMBERS).map(address).collect();
        self.nodes[nth] = Node { protocol: Some(protocol), wakes_at: self.now, ..Node::default() };
        self.schedule(self.now, nth, None);
    }

    fn schedule(&mut self, at: Duration, to: usize, packet: Option<Sent>) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), (to, packet));
    }

    fn run_for(&mut self, length: Duration) {
        let end = self.now + length;
        while let Some(event) = self.events.first_entry().filter(|event| event.key().0 <= end) {
            let ((now, _), (nth, packet)) = event.remove_entry();
            self.now = now;
            let Node { protocol: Some(protocol), wakes_at, .. } = &mut self.nodes[nth] else {
                continue;
            };
            match packet {
                Some((from, packet)) => protocol.receive(address(from), packet, now),
                None if *wakes_at == now => protocol.advance(now),
                None => continue,
            }
            let deadline = protocol.deadline().max(now);
            if std::mem::replace(wakes_at, deadline) != deadline {
                self.schedule(deadline, nth, None);
            }
            self.transmit(nth);
        }
        self.now = end;
        self.update_views();
    }

    fn transmit(&mut self, from: usize) {
        for (to, packet) in self.nodes[from].protocol.as_mut().unwrap().take_packets() {
            self.bytes += IP_AND_UDP_BYTES + OVERHEAD + packet.encoded_len();
            let to = usize::from(to.port() - address(0).port());
            if (from < self.partition) == (to < self.partition) && !self.random.gen_bool(LOSS) {
                let delay = Duration::from_micros(self.random.gen_range(200..5000));
                self.schedule(self.now + delay, to, Some((from, packet)));
            }
        }
    }

    fn update_views(&mut self) {
        for node in &mut self.nodes {
            if let Some(gossip_view) = node.protocol.as_mut().and_then(Protocol::gossip_view) {
                node.gossip_view = Arc::new(gossip_view);
            }
        }
        let failed =
            self.nodes[..MEMBERS].iter().flat_map(|member| member.gossip_view.workers.values());
        let falsely = failed.filter(|worker| {
            let runs = self.nodes[worker.meta.id.parse::<usize>().unwrap()].protocol.is_some();
            worker.presence == Presence::Failed && runs
        });
        self.false_failures
            .extend(falsely.map(|worker| (worker.meta.id.clone(), worker.meta.generation)));
    }

    /// Runs until `holds` is true, and returns how long that took.
    fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Duration {
        let began = self.now;
        while !holds(self) {
            assert!(self.now < began + 300 * SECOND, "waited five minutes until {what}");
            self.run_for(STEP);
        }
        self.now - began
    }

    fn members_see(&self, nth: usize, presence: Presence) -> bool {
        let sees = |member: &Node| {
            member.gossip_view.workers.get(&nth.to_string()).map(|worker| worker.presence)
        };
        self.nodes[..MEMBERS].iter().all(|member| sees(member) == Some(presence))
    }

    /// Whether every member has every worker's metadata, and every worker knows the leader.
    fn is_registered(&self) -> bool {
        (MEMBERS..self.nodes.len()).all(|nth| {
            let state = self.nodes[nth].gossip_view.control_plane.as_ref();
            self.members_see(nth, Presence::Alive) && state.is_some_and(|state| state.leader == 7)
        })
    }

    /// Whether all workers are registered, and every node counts every other as alive.
    fn has_converged(&self) -> bool {
        let knows_all =
            |node: &Node| node.protocol.as_ref().unwrap().alive_count() == self.nodes.len() - 1;
        self.nodes.iter().all(knows_all) && self.is_registered()
    }
}

fn address(nth: usize) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 2381 + nth as u16).into()
}

#[test]
fn a_killed_worker_fails_within_ten_seconds_and_rejoins_and_one_that_stops_has_left() {
    for seed in 0..20 {
        let (mut network, victim) = (Network::start(seed, 30), MEMBERS + seed as usize);
        network.run_until("all have met", Network::has_converged);
        network.nodes[victim].protocol = None;
        let took = network.run_until("it fails", |net| net.members_see(victim, Presence::Failed));
        assert!(took < 9 * SECOND, "seed {seed}: {took:?}");
        assert_eq!(network.false_failures, BTreeSet::new(), "seed {seed}");

        for _ in 0..2 {
            network.launch(victim);
            network.run_until("it is back", Network::has_converged);
            network.nodes[victim].protocol.as_mut().unwrap().leave();
            network.transmit(victim);
            network.nodes[victim].protocol = None;
            network.run_for(STEP);
            assert!(network.members_see(victim, Presence::Left), "seed {seed}");
        }
    }
}

#[test]
fn a_healed_partition_converges_even_once_the_sides_have_forgotten_each_other() {
    for (seed, partition, seconds) in [(0, 2, 30), (1, 10, 30), (2, 17, 4), (3, 10, 700)] {
        let mut network = Network::start(seed, 15);
        network.run_until("all have met", Network::has_converged);
        network.partition = partition;
        network.run_for(seconds * SECOND);
        assert!(seconds < 30 || !network.has_converged());
        network.partition = 0;
        let took = network.run_until("all have met again", Network::has_converged);
        assert!(took < 30 * SECOND, "seed {seed}: {took:?}");
    }
}

/// `scripts/simulate --workers` chooses another number through `SIMULATION_WORKERS`.
#[test]
fn many_workers_converge() {
    let workers = std::env::var("SIMULATION_WORKERS").map_or(100, |count| count.parse().unwrap());
    let mut network = Network::start(0, workers);
    network.run_until("all are enrolled", Network::is_registered);
    println!("{workers} workers are enrolled after {:.1?}", network.now);
    network.run_until("all have met", Network::has_converged);
    let each = |bytes: usize| bytes / (MEMBERS + workers);
    println!("all know all after {:.1?}, and {} bytes each", network.now, each(network.bytes));

    (0..300).for_each(|_| network.run_for(STEP));
    network.bytes = 0;
    (0..600).for_each(|_| network.run_for(STEP));
    println!("at rest each sends {} bytes a second", each(network.bytes) / 60);
    network.nodes[MEMBERS].protocol = None;
    let took = network.run_until("it fails", |net| net.members_see(MEMBERS, Presence::Failed));
    println!("a killed one has failed after {took:.1?}");
    println!("{} false failures in {:.0?}", network.false_failures.len(), network.now);
    assert!(network.false_failures.len() <= workers / 100);
}
