//! The set of links to peers, kept in step with the members.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::peer_client::PeerClient;
use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{Description, Empty, Hello, PeerMessage};
use parking_lot::Mutex;
use tonic::Request;
use tonic::transport::Channel;
use tracing::warn;

use super::endpoint::Endpoint;
use super::link::{Foreign, Link};
use super::snapshot;
use crate::ids::{MemberId, Term};
use crate::net::{self, Dialer};
use crate::raft::peers::Peers;
use crate::raft::state_machine::SnapshotSource;
use crate::store::Members;

/// Once there are this many links, none is opened to an unknown peer.
const MAX_LINKS: usize = 64;

/// The production implementation of [`Peers`]. It has one [`Link`] to each peer.
pub struct Transport {
    pub(super) endpoint: Arc<Endpoint>,
    foreign: Foreign,
    links: Mutex<BTreeMap<MemberId, Arc<Link>>>,
}

impl Transport {
    pub fn new(endpoint: Arc<Endpoint>, foreign: Foreign) -> Arc<Self> {
        Arc::new(Self { endpoint, foreign, links: Mutex::default() })
    }

    /// Returns a gRPC client on the connection to a peer, if there is one.
    pub fn client(&self, peer: MemberId) -> Option<PeerClient<Channel>> {
        self.link(peer)?.client()
    }

    /// Makes a request that identifies this member to the peer `to`.
    pub fn request<T>(&self, to: MemberId, body: T) -> Request<T> {
        self.endpoint.request(to, body)
    }

    /// Waits for a connection to a peer, for as long as a few attempts take.
    pub async fn await_connection(&self, peer: MemberId) {
        if let Some(link) = self.link(peer) {
            let timeout = 3 * self.endpoint.config.heartbeat_interval;
            let _ = tokio::time::timeout(timeout, link.connected()).await;
        }
    }

    /// Returns the link to a peer that has connected to this member, and opens one if need be. A
    /// member that is behind may not know that its leader was added, or has moved, and it can only
    /// catch up by responding.
    pub fn link_to_caller(&self, hello: &Hello) -> Option<Arc<Link>> {
        let (mut links, id) = (self.links.lock(), MemberId(hello.from));
        if links.len() < MAX_LINKS {
            links.entry(id).or_insert_with(|| {
                Link::open(&self.endpoint, &self.foreign, id, hello.peer_urls.clone())
            });
        }
        links.get(&id).cloned().inspect(|link| link.handle_inbound_connection(&hello.peer_urls))
    }

    fn link(&self, id: MemberId) -> Option<Arc<Link>> {
        self.links.lock().get(&id).cloned()
    }
}

impl Peers for Transport {
    fn set_members(&self, members: &Members) {
        let own_id = self.endpoint.member_id();
        if let Some(own) = members.find(own_id) {
            self.endpoint.own_urls.lock().clone_from(&own.peer_urls);
        }
        let mut links = self.links.lock();
        links.retain(|&id, link| {
            let has_moved = members.find(id).is_some_and(|member| member.peer_urls != link.urls);
            let is_stale = has_moved || members.was_removed(id);
            if is_stale {
                link.close();
            }
            !is_stale
        });
        for member in members.iter().filter(|member| own_id != member.id) {
            let id = MemberId(member.id);
            links.entry(id).or_insert_with(|| {
                Link::open(&self.endpoint, &self.foreign, id, member.peer_urls.clone())
            });
        }
    }

    fn send(&self, to: MemberId, message: PeerMessage) -> bool {
        let Some(link) = self.link(to) else { return false };
        if message.kind() == Kind::Heartbeat
            && let Some(gap) = link.record_heartbeat(Term(message.term))
            && gap > 2 * self.endpoint.config.heartbeat_interval
        {
            self.endpoint.metrics.late_heartbeats.inc();
            warn!(%to, ?gap, "leader failed to send out heartbeat on time");
        }
        link.send(message)
    }

    fn send_snapshot(&self, to: MemberId, term: Term, source: Arc<dyn SnapshotSource>) {
        let urls = self.link(to).map(|link| link.urls.clone());
        self.endpoint.runtime.spawn(snapshot::send(
            self.endpoint.clone(),
            self.foreign.clone(),
            to,
            urls,
            term,
            source,
        ));
    }

    fn connected_for(&self, id: MemberId) -> Option<Duration> {
        self.link(id)?.connected_for()
    }

    fn seems_dead(&self, id: MemberId) -> bool {
        self.link(id).is_some_and(|link| link.seems_dead())
    }
}

/// Asks the member at `urls` what cluster it is in.
pub async fn describe(dialer: &Dialer, urls: &[String]) -> Result<Description, String> {
    let channel = dialer.connect(urls).await.map_err(|error| error.to_string())?;
    let mut client = PeerClient::new(channel);
    match tokio::time::timeout(dialer.timeout, client.describe(Empty {})).await {
        Ok(Ok(description)) => Ok(description.into_inner()),
        Ok(Err(status)) => Err(format!("{}: {:?}", urls.join(","), net::explain(&status))),
        Err(_) => Err(format!("{}: no response", urls.join(","))),
    }
}
