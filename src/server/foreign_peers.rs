//! What the server needs in order to have peers that speak another protocol, as etcd does.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{Request, Response};
use tonic::body::Body;

use super::handles::Server;
use super::peer_client::PeerRequests;
use super::snapshot::SnapshotReceiver;
use crate::net::RequestBody;
use crate::raft::transport::{ForeignProtocol, Transport};

/// Serves the requests on the peer URLs that are not for our own gRPC service.
pub type ForeignRoutes =
    Arc<dyn Fn(Request<RequestBody>) -> BoxFuture<'static, Response<Body>> + Send + Sync>;

pub trait ForeignPeers: ForeignProtocol {
    /// Returns a client for peers of both kinds. `native` reaches those that speak our protocol.
    fn requests(&self, native: Arc<Transport>) -> Arc<dyn PeerRequests>;

    fn routes(
        &self,
        server: Arc<Server>,
        transport: Arc<Transport>,
        snapshots: Arc<SnapshotReceiver>,
    ) -> ForeignRoutes;
}
