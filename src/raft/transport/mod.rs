//! The connections between members: gRPC, on the peer URLs.
//!
//! Each member keeps one ordered stream to each other. Messages may be dropped, as Raft allows,
//! but are never repeated. A snapshot has a connection of its own, so it delays no heartbeat.

mod inbound;
mod link;
mod snapshot;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::peer_client::PeerClient;
use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{
    Description, Empty, HashRequest, HashResponse, Hello, Identity, LeaderRequest, LeaderResponse,
    PeerMessage,
};
use chainfire_proto::v1::Vitals;
use parking_lot::Mutex;
use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Request;
use tonic::metadata::MetadataValue;
use tracing::warn;

pub use self::inbound::Inbound;
use self::link::Link;
use super::driver::Event;
use crate::config::Config;
use crate::halt::Halt;
use crate::net::Dialer;
use crate::server::Peers;
use crate::server::metrics::Metrics;
use crate::store::{FlushedState, Members};
use crate::{net, version};

const HELLO_KEY: &str = "chainfire-hello-bin";
/// What a removed member is told, with the code `PermissionDenied`.
const REMOVED: &str = "the member has been permanently removed from the cluster";
/// How the refusal of a caller from another cluster begins.
const CLUSTER_MISMATCH: &str = "cluster ID mismatch";
/// How many links there may be before callers outside the known members get none.
const MAX_LINKS: usize = 64;

pub struct Transport {
    config: Arc<Config>,
    identity: Identity,
    dialer: Dialer,
    runtime: Handle,
    events: mpsc::Sender<Event>,
    halt: Halt,
    metrics: Arc<Metrics>,
    links: Mutex<BTreeMap<u64, Arc<Link>>>,
    /// This member's peer URLs, as the cluster has them.
    own_urls: Mutex<Vec<String>>,
}

impl Transport {
    pub fn new(
        config: Arc<Config>,
        identity: Identity,
        dialer: Dialer,
        runtime: Handle,
        events: mpsc::Sender<Event>,
        halt: Halt,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        Arc::new(Self {
            config,
            identity,
            dialer,
            runtime,
            events,
            halt,
            metrics,
            links: Mutex::default(),
            own_urls: Mutex::default(),
        })
    }

    /// A member that is behind may hear from a leader that it has not yet seen added, or moved.
    /// It can catch up only by answering.
    fn meet(self: &Arc<Self>, hello: &Hello) -> Option<Arc<Link>> {
        let mut links = self.links.lock();
        if links.len() < MAX_LINKS {
            links
                .entry(hello.from)
                .or_insert_with(|| Link::open(self, hello.from, hello.peer_urls.clone()));
        }
        links.get(&hello.from).cloned().inspect(|link| link.hear_of(&hello.peer_urls))
    }

    fn link(&self, id: u64) -> Option<Arc<Link>> {
        self.links.lock().get(&id).cloned()
    }

    fn request<T>(&self, to: u64, body: T) -> Request<T> {
        let hello = Hello {
            protocol: version::PROTOCOL,
            cluster_id: self.identity.cluster_id,
            from: self.identity.member_id,
            to,
            peer_urls: self.own_urls.lock().clone(),
        };
        let mut request = Request::new(body);
        request
            .metadata_mut()
            .insert_bin(HELLO_KEY, MetadataValue::from_bytes(&hello.encode_to_vec()));
        request
    }
}

#[tonic::async_trait]
impl Peers for Arc<Transport> {
    fn set_members(&self, members: &Members) {
        if let Some(me) = members.find(self.identity.member_id) {
            self.own_urls.lock().clone_from(&me.peer_urls);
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
        for member in members.iter().filter(|member| member.id != self.identity.member_id) {
            links
                .entry(member.id)
                .or_insert_with(|| Link::open(self, member.id, member.peer_urls.clone()));
        }
    }

    fn send(&self, to: u64, message: PeerMessage) -> bool {
        let Some(link) = self.link(to) else { return false };
        if message.kind() == Kind::Heartbeat
            && let Some(gap) = link.note_heartbeat(message.term)
            && gap > 2 * self.config.heartbeat_interval
        {
            self.metrics.late_heartbeats.inc();
            warn!(to = format_args!("{to:x}"), ?gap, "leader failed to send out heartbeat on time");
        }
        link.send(message)
    }

    fn send_snapshot(&self, to: u64, term: u64, flushed: Arc<FlushedState>) {
        self.runtime.spawn(self.clone().deliver_snapshot(to, term, flushed));
    }

    async fn ask(&self, to: u64, question: LeaderRequest) -> Option<LeaderResponse> {
        let mut client = self.link(to)?.client()?;
        Some(client.ask(self.request(to, question)).await.ok()?.into_inner())
    }

    async fn hash(&self, to: u64, question: HashRequest) -> Option<HashResponse> {
        let link = self.link(to)?;
        // At a start, the link may be one attempt short of connecting.
        let _ = tokio::time::timeout(3 * self.config.heartbeat_interval, link.connected()).await;
        Some(link.client()?.hash(self.request(to, question)).await.ok()?.into_inner())
    }

    async fn vitals(&self, of: u64) -> Option<Vitals> {
        let mut client = self.link(of)?.client()?;
        Some(client.report(self.request(of, Empty {})).await.ok()?.into_inner())
    }

    fn connected_for(&self, id: u64) -> Option<Duration> {
        self.link(id)?.connected_for()
    }

    fn seems_dead(&self, id: u64) -> bool {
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
        Err(_) => Err(format!("{}: no answer", urls.join(","))),
    }
}
