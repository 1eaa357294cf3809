//! The simulated network, which carries messages, snapshots and requests between members.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{
    HashRequest, HashResponse, LeaderRequest, LeaderResponse, PeerMessage,
};
use chainfire_proto::v1::{MigrationStatus, Vitals};
use tokio::sync::oneshot;
use tracing::debug;

use super::host::{Running, sleep_with_delay};
use super::random::{self, percent};
use super::world::{count, world};
use super::{clock, executor};
use crate::ids::{MemberId, Term};
use crate::raft::{Event, Peers, SnapshotSource};
use crate::server::{IncomingSnapshot, PeerRequests};
use crate::store::Members;

/// How long a request waits for its response.
const RPC_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Network {
    pub fault_rates: FaultRates,
    /// The links, by sender and receiver.
    links: BTreeMap<(u64, u64), Link>,
}

/// The chance of each fault for one message, in percent.
#[derive(Clone, Copy, Debug, Default)]
pub struct FaultRates {
    pub loss: u64,
    pub duplication: u64,
    /// The chance that a message is overtaken by later ones, by up to seconds.
    pub reordering: u64,
    /// The chance that a message is delayed, with everything behind it.
    pub delay: u64,
}

/// One direction between two members.
#[derive(Default)]
pub struct Link {
    pub cut: Option<Cut>,
    /// The sender is told that the receiver is dead, whatever the truth.
    pub reports_dead: bool,
    /// Nothing sent now arrives earlier in the run than this.
    pub busy_until: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut {
    Silent,
    /// The sender knows that it has no connection.
    Noticed,
}

impl Network {
    pub fn link(&mut self, from: u64, to: u64) -> &mut Link {
        self.links.entry((from, to)).or_default()
    }

    /// How long something sent now takes, if it arrives.
    fn transit(&mut self, from: u64, to: u64) -> Option<Duration> {
        let (fault_rates, link, now) = (self.fault_rates, self.link(from, to), clock::elapsed());
        if link.cut.is_some() {
            count("messages cut off");
            return None;
        }
        if percent(fault_rates.loss) {
            count("messages lost");
            return None;
        }
        if percent(fault_rates.reordering) {
            count("messages overtaken");
            return Some(random::millis(1..random::pick(&[20, 300, 4000])));
        }
        let mut latency = random::millis(0..2);
        if percent(fault_rates.delay) {
            count("messages delayed");
            latency = random::millis(10..300);
        }
        link.busy_until = (now + latency).max(link.busy_until) + Duration::from_nanos(1);
        Some(link.busy_until - now)
    }
}

/// The network, as the member with this id sees it.
pub struct Endpoint(pub u64);

impl Peers for Endpoint {
    /// An id is all the address that a member needs here.
    fn set_members(&self, _: &Members) {}

    fn send(&self, MemberId(to): MemberId, message: PeerMessage) -> bool {
        if message.kind() == Kind::Append {
            world().oracle.borrow_mut().leaders.insert(message.term, MemberId(self.0));
        }
        let duplication = world().network.borrow().fault_rates.duplication;
        if message.kind() != Kind::Propose && percent(duplication) {
            count("messages repeated");
            post(self.0, to, message.clone());
        }
        post(self.0, to, message);
        self.connected_for(MemberId(to)).is_some()
    }

    fn send_snapshot(&self, MemberId(to): MemberId, term: Term, source: Arc<dyn SnapshotSource>) {
        let (from, mut chunks) = (self.0, Vec::new());
        debug!(to, term = term.0, at = ?source.position(), "sending a snapshot");
        let mut keep = |chunk| {
            chunks.push(chunk);
            true
        };
        source.read(term, &mut keep).unwrap();
        if percent(world().network.borrow().fault_rates.loss) {
            chunks.truncate(random::within(0..chunks.len() as u64) as usize);
        }
        let stored = call(from, to, async move |receiver| {
            let permit = receiver.snapshot_slot.clone().try_acquire_owned();
            let permit = permit.inspect_err(|_| count("snapshots offered during another")).ok()?;
            if percent(20) {
                // The operator's defragments would hardly ever coincide with a snapshot.
                let server = receiver.server.clone();
                receiver.process.spawn(async move {
                    clock::sleep(random::millis(0..20)).await;
                    let _ = server.space.defragment().await;
                });
            }
            let usual = random::millis(1..random::pick(&[20, 700]));
            sleep_with_delay(usual, &world().host(to)?.backend_delay).await;
            let cache_bytes = world().config.value_cache_bytes;
            let snapshot =
                IncomingSnapshot::write(chunks.into_iter(), &receiver.files, cache_bytes, permit);
            receiver.server.raft.offer_snapshot(MemberId(from), snapshot.ok()?).await.ok()
        });
        world().host(from).unwrap().call(async move |sender| {
            let arrived = stored.await.is_ok();
            if !arrived {
                count("snapshots failed");
                clock::sleep(world().config.election_timeout).await;
            }
            let _ = sender.events.send(Event::SnapshotSent { to: MemberId(to), arrived }).await;
        });
    }

    fn connected_for(&self, MemberId(id): MemberId) -> Option<Duration> {
        let world = world();
        let since = world.host(id)?.running()?.since;
        let is_cut = world.network.borrow_mut().link(self.0, id).cut == Some(Cut::Noticed);
        (!is_cut).then(|| clock::now() - since)
    }

    fn seems_dead(&self, MemberId(id): MemberId) -> bool {
        let world = world();
        let is_dead = world.host(id).is_some_and(|host| host.refuses_connections());
        let mut network = world.network.borrow_mut();
        let link = network.link(self.0, id);
        if link.reports_dead && !is_dead {
            count("false signs of a leader's death heeded");
        }
        link.reports_dead || is_dead && link.cut.is_none()
    }
}

#[tonic::async_trait]
impl PeerRequests for Endpoint {
    async fn leader_request(&self, to: MemberId, request: LeaderRequest) -> Option<LeaderResponse> {
        self.connected_for(to)?;
        let response = async move |leader: &Running| {
            leader.server.leader_handler.handle(request.kind?).await.ok()
        };
        let responder = call(self.0, to.0, response);
        responder.await.ok()
    }

    /// The oracle compares hashes itself.
    async fn hash(&self, _: MemberId, _: HashRequest) -> Option<HashResponse> {
        None
    }

    async fn status(&self, to: MemberId) -> Option<Vitals> {
        self.connected_for(to)?;
        let status = call(self.0, to.0, async move |member: &Running| {
            let of_etcd = Some(MigrationStatus { is_etcd: true, ..Default::default() });
            Some(match world().host(to.0)?.is_etcd.get() {
                true => Vitals { migration: of_etcd, ..Default::default() },
                false => member.server.status.own(),
            })
        });
        status.await.ok()
    }
}

fn post(from: u64, to: u64, message: PeerMessage) {
    let Some(transit) = world().network.borrow_mut().transit(from, to) else { return };
    executor::spawn(async move {
        clock::sleep(transit).await;
        if let Some(receiver) = reach(from, to) {
            let PeerMessage { term, index, commit, reject, .. } = message;
            let (kind, entries) = (message.kind(), message.entries.len());
            debug!(from, to, term, index, commit, entries, reject, "{kind:?}");
            let _ = receiver
                .events
                .send(Event::Messages { from: MemberId(from), messages: vec![message] })
                .await;
        }
    });
}

/// Has `to` do some work for `from`. The receiver fails if no response comes back.
fn call<T: 'static>(
    from: u64,
    to: u64,
    work: impl AsyncFnOnce(&Running) -> Option<T> + 'static,
) -> oneshot::Receiver<T> {
    let travel = async |from, to| {
        let transit = world().network.borrow_mut().transit(from, to);
        clock::sleep(transit.unwrap_or(RPC_TIMEOUT)).await;
        transit
    };
    let exchange = async move {
        travel(from, to).await?;
        reach(from, to)?;
        let outcome = world().host(to)?.call(work);
        let response = outcome.await.ok()??;
        travel(to, from).await.and(Some(response))
    };
    let (responder, response) = oneshot::channel();
    executor::spawn(async move {
        if let Ok(Some(response)) = clock::timeout(RPC_TIMEOUT, exchange).await {
            let _ = responder.send(response);
        }
    });
    response
}

/// A member does not listen to one that it knows to be removed, and tells it so.
fn reach(from: u64, to: u64) -> Option<Rc<Running>> {
    let world = world();
    let receiver = world.host(to)?.running()?;
    if receiver.server.store.view().members.was_removed(from) {
        world
            .host(from)?
            .call(async move |it| it.events.send(Event::Removed { by: MemberId(to) }).await.ok());
        return None;
    }
    Some(receiver)
}
