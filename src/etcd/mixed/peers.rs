//! What a member knows about the etcd members of its cluster.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use chainfire_proto::internal::{EtcdMessage, EtcdSettings};
use http::{Method, Request};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tonic::body::Body;

use super::client::EtcdClient;
use super::{entering, protocol, wire};
use crate::etcd::releases::{Minor, Version};
use crate::ids::MemberId;
use crate::raft::Event;
use crate::raft::transport::Endpoint;
use crate::store::{Store, mixed};

/// The state that the links to etcd members share with the routes that those members call.
pub struct EtcdPeers {
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) store: Arc<Store>,
    pub(super) release: Minor,
    pub(super) settings: EtcdSettings,
    /// The members that are connected, and run a release that Chainfire matches.
    pub(super) connected: Mutex<BTreeMap<MemberId, Arc<EtcdClient>>>,
    /// The stream that each member has opened in order to receive messages.
    pub(super) streams: Mutex<BTreeMap<MemberId, mpsc::Sender<Bytes>>>,
    /// Set while this member's data differs from etcd's, so that it does not spread.
    pub(super) withholds_snapshots: AtomicBool,
    has_met_etcd: AtomicBool,
}

impl EtcdPeers {
    /// Returns `None` unless the store is in the mixed mode.
    pub fn new(endpoint: &Arc<Endpoint>, store: &Arc<Store>) -> Option<Arc<Self>> {
        let release = Minor::from_number(store.view().mixed?.etcd_minor)?;
        Some(Arc::new(Self {
            endpoint: endpoint.clone(),
            store: store.clone(),
            release,
            settings: mixed::settings(&endpoint.config, release.number()),
            connected: Mutex::default(),
            streams: Mutex::default(),
            withholds_snapshots: AtomicBool::new(false),
            has_met_etcd: AtomicBool::new(false),
        }))
    }

    /// Whether this process has exchanged a Raft message with etcd.
    pub fn has_met_etcd(&self) -> bool {
        self.has_met_etcd.load(Ordering::Relaxed)
    }

    pub(super) fn record_exchange(&self) {
        self.has_met_etcd.store(true, Ordering::Relaxed);
    }

    pub(super) fn client(&self, id: MemberId) -> Option<Arc<EtcdClient>> {
        self.connected.lock().get(&id).cloned()
    }

    /// Returns the reason for which this member must not talk to that release, if there is one.
    pub(super) fn obstacle(&self, version: Version) -> Option<String> {
        entering::check_release(version, self.release).err().map(|error| error.to_string())
    }

    /// Makes a request to one of etcd's Raft routes, with the headers that identify this member.
    pub(super) fn request(
        &self,
        method: Method,
        path: &str,
        to: MemberId,
        body: Body,
    ) -> io::Result<Request<Body>> {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(protocol::CLUSTER_ID, format!("{:x}", self.endpoint.identity.cluster_id))
            .header(protocol::FROM, self.endpoint.member_id().to_string())
            .header(protocol::TO, to.to_string())
            .header(protocol::SERVER_VERSION, self.release.least_release().to_string())
            .header(protocol::MIN_CLUSTER_VERSION, "3.0.0")
            .header(protocol::PEER_URLS, self.endpoint.own_urls.lock().join(","));
        request.body(body).map_err(io::Error::other)
    }

    /// Passes a message from etcd to the Raft driver, unless it is not for this member.
    pub(super) async fn deliver(&self, message: EtcdMessage) {
        // A follower relays proposals and reads under the id of their first sender.
        let (from, own_id) = (MemberId(message.from), self.endpoint.member_id());
        if own_id != message.to
            || [MemberId::NONE, own_id].contains(&from)
            || !self.store.is_mixed()
            || self.store.view().members.was_removed(from)
        {
            return;
        }
        if let Some(message) = wire::from_etcd(message, self.settings) {
            self.record_exchange();
            let _ =
                self.endpoint.events.send(Event::Messages { from, messages: vec![message] }).await;
        }
    }
}
