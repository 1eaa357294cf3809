//! One node's gossip protocol, as a state machine over the foca crate, with no socket and no clock.
//!
//! foca implements SWIM, which spreads only which nodes are up and which are down. Everything else
//! about a node is in its metadata, which is requested from it directly. A member of the control
//! plane collects the metadata of every node, and a worker only that of the control plane.
//!
//! foca retransmits each update only for a while. So a node that joins late fetches the rest of the
//! node list from a member, one page at a time.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZero;
use std::time::Duration;

use chainfire_proto::internal::gossip_packet::Kind;
use chainfire_proto::internal::{ControlPlane, GossipPacket, NodeMeta, PageRequest};
use foca::{
    Codec, Foca, Member, NoCustomBroadcast, Notification, PeriodicParams, PostcardCodec, Timer,
};
use foca_rand::SeedableRng;
use foca_rand::rngs::Xoshiro256PlusPlus;
use tracing::debug;

use super::envelope;
use super::identity::Identity;
use super::member_table::{GossipView, MemberTable, Presence};

/// The largest datagram that is sent. It fits the minimum MTU of IPv6, and overlay networks.
const DATAGRAM_BYTES: usize = 1200;
/// The bytes that a packet's encoding adds to foca's message.
const FRAMING_BYTES: usize = 3;
/// A page of the node list is full once it has this many bytes.
const PAGE_BYTES: usize = 1000;
const ROUND: Duration = Duration::from_millis(500);
/// The rounds between a worker's requests for the state of the control plane.
const CONTROL_PLANE_ROUNDS: usize = 2;
/// The rounds between requests for a page of the node list.
const PAGE_ROUNDS: usize = 4;
/// The rounds between requests to a seed.
const SEED_ROUNDS: usize = 10;
/// The most requests for metadata in one round, so that the responses fit in the socket's buffer.
const META_REQUESTS_PER_ROUND: usize = 100;
const DEPARTED_RETENTION: Duration = Duration::from_secs(600);

/// The gossip state of one node.
///
/// The caller passes each packet to [`receive`](Self::receive), and calls
/// [`advance`](Self::advance) at the [`deadline`](Self::deadline). After any call, it sends what
/// [`take_packets`](Self::take_packets) returns. All times are measured from one start, which the
/// caller chooses.
pub struct Protocol {
    foca: Foca<Identity, PostcardCodec, Xoshiro256PlusPlus, NoCustomBroadcast>,
    effects: Effects,
    meta: NodeMeta,
    pub seeds: Vec<SocketAddr>,
    /// The number of rounds so far. It starts at a random count, so that the nodes do not all
    /// contact the same member at once.
    rounds: usize,
    next_round: Duration,
    paged_to: Option<SocketAddr>,
}

#[derive(Default)]
struct Effects {
    now: Duration,
    outbox: Vec<(SocketAddr, GossipPacket)>,
    /// The pending timers, ordered by deadline and then by creation, as foca requires.
    timers: BTreeMap<(Duration, u64), Timer<Identity>>,
    timers_made: u64,
    table: MemberTable,
}

impl Protocol {
    /// Creates the state of a node. It returns `None` if `meta` has no valid socket address.
    pub fn new(meta: NodeMeta, seed: u64) -> Option<Self> {
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        Some(Self {
            foca: Foca::new(Identity::of(&meta)?, foca_config(0), random, PostcardCodec),
            effects: Effects::default(),
            meta,
            seeds: Vec::new(),
            rounds: (seed % 1000) as usize,
            next_round: Duration::ZERO,
            paged_to: None,
        })
    }

    pub fn receive(&mut self, from: SocketAddr, packet: GossipPacket, now: Duration) {
        self.effects.now = now;
        match packet.kind {
            Some(Kind::Swim(message)) => {
                log_error(self.foca.handle_data(&message, &mut self.effects))
            }
            Some(Kind::MetaRequest(meta)) => {
                self.send(from, Kind::Meta);
                Identity::of(&meta)
                    .inspect(|&sender| self.effects.table.record_meta(sender, meta, now));
            }
            Some(Kind::Meta(meta)) => {
                let Some(sender) = Identity::of(&meta) else { return };
                // This is how a node joins, and how the sides of a partition find each other.
                if !self.effects.table.is_alive(sender)
                    && sender.address != self.foca.identity().address
                {
                    log_error(self.foca.announce(sender, &mut self.effects));
                }
                self.effects.table.record_meta(sender, meta, now);
            }
            Some(Kind::Leave(meta)) => {
                let Some(sender) = Identity::of(&meta) else { return };
                self.effects.table.record_state(sender, Presence::Left, now);
                self.effects.table.record_meta(sender, meta, now);
                let update = std::iter::once(Member::new(sender, 0, foca::State::Down));
                log_error(self.foca.apply_many(update, true, &mut self.effects));
            }
            Some(Kind::PageRequest(request)) => self.send_page(from, &request),
            Some(Kind::Page(mut page)) => {
                let nodes = Vec::from_iter(std::iter::from_fn(|| {
                    PostcardCodec.decode_member(&mut page).ok()
                }));
                let last = nodes.last().map(|node: &Member<Identity>| node.id().address);
                log_error(self.foca.apply_many(nodes.into_iter(), false, &mut self.effects));
                self.paged_to = last;
                last.inspect(|_| self.request_page(from));
            }
            None => {}
        }
    }

    /// Returns the time at which [`Self::advance`] next has work to do.
    pub fn deadline(&self) -> Duration {
        let timer = self.effects.timers.first_key_value().map(|((at, _), _)| *at);
        timer.map_or(self.next_round, |at| at.min(self.next_round))
    }

    pub fn advance(&mut self, now: Duration) {
        self.effects.now = now;
        while let Some(timer) =
            self.effects.timers.first_entry().filter(|timer| timer.key().0 <= now)
        {
            let timer = timer.remove();
            log_error(self.foca.handle_timer(timer, &mut self.effects));
        }
        if now >= self.next_round {
            self.next_round = now + ROUND;
            self.round(now);
        }
    }

    /// Sends this node's metadata to `address`, and asks for that node's in return.
    pub fn request_meta(&mut self, address: SocketAddr) {
        self.send(address, Kind::MetaRequest);
    }

    /// Sets the state of the control plane that this member sends with its metadata.
    pub fn report(&mut self, state: ControlPlane) {
        self.meta.control_plane = Some(state);
    }

    /// Announces that this node is leaving. [`Self::advance`] must not be called afterwards.
    pub fn leave(&mut self) {
        let control_plane = Vec::from_iter(self.effects.table.control_plane());
        // The message is sent three times, because it is not acknowledged. If every copy is lost,
        // the worker is reported as failed.
        for &member in [&control_plane; 3].into_iter().flatten() {
            self.send(member, Kind::Leave);
        }
        log_error(self.foca.leave_cluster(&mut self.effects));
    }

    pub fn take_packets(&mut self) -> Vec<(SocketAddr, GossipPacket)> {
        std::mem::take(&mut self.effects.outbox)
    }

    /// Returns the current view, or `None` if nothing has changed since the last call.
    pub fn gossip_view(&mut self) -> Option<GossipView> {
        self.effects.table.gossip_view()
    }

    /// Returns the number of other nodes that this node believes to be alive.
    pub fn alive_count(&self) -> usize {
        self.foca.num_members()
    }

    fn round(&mut self, now: Duration) {
        self.rounds += 1;
        log_error(self.foca.set_config(foca_config(self.alive_count())));
        let nth = |period: usize, among: &[SocketAddr]| {
            let nth = (self.rounds / period).checked_rem(among.len())?;
            self.rounds.is_multiple_of(period).then(|| among[nth])
        };
        let table = &mut self.effects.table;
        let members = Vec::from_iter(table.control_plane());
        let page_source = nth(PAGE_ROUNDS, &members);
        let mut targets = match self.meta.control_plane {
            Some(_) => table.without_meta().take(META_REQUESTS_PER_ROUND).collect(),
            None => Vec::from_iter(nth(CONTROL_PLANE_ROUNDS, &members)),
        };
        match self.foca.num_members() {
            0 => targets.extend(&self.seeds),
            _ => targets.extend(nth(SEED_ROUNDS, &self.seeds)),
        }
        if self.rounds.is_multiple_of(SEED_ROUNDS) {
            table.forget_departed(now.saturating_sub(DEPARTED_RETENTION));
        }
        targets.into_iter().for_each(|address| self.request_meta(address));
        page_source.inspect(|&member| self.request_page(member));
    }

    fn request_page(&mut self, member: SocketAddr) {
        let after = self.paged_to.map(|address| address.to_string()).unwrap_or_default();
        let kind =
            Some(Kind::PageRequest(PageRequest { alive_count: self.alive_count() as u32, after }));
        self.effects.outbox.push((member, GossipPacket { kind }));
    }

    fn send_page(&mut self, to: SocketAddr, request: &PageRequest) {
        if self.alive_count() <= request.alive_count as usize {
            return;
        }
        let mut page = Vec::new();
        for node in self.effects.table.alive_after(request.after.parse().ok()) {
            if page.len() >= PAGE_BYTES
                || PostcardCodec.encode_member(&Member::alive(node), &mut page).is_err()
            {
                break;
            }
        }
        self.effects.outbox.push((to, GossipPacket { kind: Some(Kind::Page(page.into())) }));
    }

    fn send(&mut self, to: SocketAddr, kind: fn(NodeMeta) -> Kind) {
        let meta = NodeMeta { generation: self.foca.identity().generation, ..self.meta.clone() };
        self.effects.outbox.push((to, GossipPacket { kind: Some(kind(meta)) }));
    }
}

impl foca::Runtime<Identity> for Effects {
    fn notify(&mut self, notification: Notification<'_, Identity>) {
        match notification {
            Notification::MemberUp(&node) => {
                self.table.record_state(node, Presence::Alive, self.now)
            }
            Notification::MemberDown(&node) => {
                self.table.record_state(node, Presence::Failed, self.now)
            }
            // foca follows a rename with `MemberUp` or `MemberDown` only if the state differs from
            // that of the earlier identity.
            Notification::Rename(&before, &after) if self.table.is_alive(before) => {
                self.table.record_state(after, Presence::Alive, self.now);
            }
            _ => {}
        }
    }

    fn send_to(&mut self, to: Identity, data: &[u8]) {
        let kind = Some(Kind::Swim(data.to_vec().into()));
        self.outbox.push((to.address, GossipPacket { kind }));
    }

    fn submit_after(&mut self, timer: Timer<Identity>, after: Duration) {
        self.timers_made += 1;
        self.timers.insert((self.now + after, self.timers_made), timer);
    }
}

/// Returns foca's configuration for a number of other nodes. An update takes longer to spread among
/// many nodes, so it is retransmitted more often, and a suspected node gets more time.
fn foca_config(alive_count: usize) -> foca::Config {
    let count = |count| NonZero::new(count).expect("none of these is 0");
    let every = |millis, members| {
        Some(PeriodicParams {
            frequency: Duration::from_millis(millis),
            num_members: count(members),
        })
    };
    let scale = (alive_count.max(1) as f64).log10();
    foca::Config {
        probe_period: ROUND,
        probe_rtt: Duration::from_millis(200),
        num_indirect_probes: count(4),
        max_transmissions: NonZero::new((4.0 * scale).max(6.0) as u8).expect("it is 6 or more"),
        suspect_to_down_after: Duration::from_secs_f64((2.5 * scale).max(3.5)),
        remove_down_after: Some(DEPARTED_RETENTION),
        max_packet_size: count(DATAGRAM_BYTES - envelope::OVERHEAD - FRAMING_BYTES),
        notify_down_members: true,
        periodic_announce: every(30_000, 1),
        periodic_announce_to_down_members: every(10_000, 2),
        periodic_gossip: every(200, 3),
    }
}

/// Logs an error of foca's. Each concerns one packet or one timer, and foca recovers from all of
/// them.
fn log_error(outcome: Result<(), foca::Error>) {
    if let Err(error) = outcome {
        debug!(%error, "the gossip protocol reported an error");
    }
}
