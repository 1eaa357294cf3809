//! This member's end of all its peer connections, and how it identifies itself on them.

use std::sync::Arc;

use chainfire_proto::internal::{Hello, Identity};
use parking_lot::Mutex;
use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Request;
use tonic::metadata::MetadataValue;

use crate::config::Config;
use crate::halt::Halt;
use crate::ids::MemberId;
use crate::net::Dialer;
use crate::raft::inputs::Event;
use crate::raft::metrics::{Metrics, PeerMetrics};
use crate::version;

/// The metadata key under which a request carries its `Hello`.
pub const HELLO_KEY: &str = "chainfire-hello-bin";
/// The error that a removed member gets, with the code `PermissionDenied`.
pub const REMOVED: &str = "the member has been permanently removed from the cluster";
/// The beginning of the error that a member of another cluster gets.
pub const CLUSTER_MISMATCH: &str = "cluster ID mismatch";

/// What every connection to a peer shares.
pub struct Endpoint {
    pub config: Arc<Config>,
    pub identity: Identity,
    pub dialer: Dialer,
    /// The runtime of the driver's thread, on which the connections run.
    pub runtime: Handle,
    pub events: mpsc::Sender<Event>,
    pub halt: Halt,
    pub metrics: Arc<Metrics>,
    /// This member's peer URLs, as the cluster has recorded them.
    pub own_urls: Mutex<Vec<String>>,
}

impl Endpoint {
    pub fn member_id(&self) -> MemberId {
        MemberId(self.identity.member_id)
    }

    pub fn metrics_of(&self, peer: MemberId) -> PeerMetrics {
        self.metrics.peers.between(self.member_id(), peer)
    }

    /// Makes a request that identifies this member to the peer `to`.
    pub(super) fn request<T>(&self, to: MemberId, body: T) -> Request<T> {
        let hello = Hello {
            protocol: version::PROTOCOL,
            cluster_id: self.identity.cluster_id,
            from: self.identity.member_id,
            to: to.0,
            peer_urls: self.own_urls.lock().clone(),
        };
        let mut request = Request::new(body);
        let hello = MetadataValue::from_bytes(&hello.encode_to_vec());
        request.metadata_mut().insert_bin(HELLO_KEY, hello);
        request
    }
}
