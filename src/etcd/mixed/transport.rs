//! Carrying the link to an etcd member.
//!
//! In etcd's protocol the receiver opens the stream. So this member reads from a stream that it
//! requests, and writes to one that the peer has requested. A peer that is behind may not know this
//! member yet, and then neither stream exists, and each message is a request of its own.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::internal::EtcdMessage;
use http::{Method, Response, StatusCode};
use http_body_util::Full;
use prost::Message;
use tokio::time::{sleep, timeout};
use tonic::Status;
use tonic::body::Body;

use super::client::{EtcdClient, refusal};
use super::peers::EtcdPeers;
use super::protocol::{self, SILENCE_LIMIT};
use super::requests::MixedRequests;
use super::routes::Routes;
use super::{snapshot, wire};
use crate::ids::{MemberId, Term};
use crate::net::read_whole;
use crate::raft::transport::{ForeignProtocol, Link, REMOVED, Transport};
use crate::server::{
    ForeignPeers, ForeignRoutes, PeerRequests, Server, SnapshotReceiver, max_peer_message_bytes,
};

/// etcd's peer protocol, as the server plugs it in.
pub struct EtcdTransport(pub Arc<EtcdPeers>);

impl ForeignPeers for EtcdTransport {
    fn requests(&self, native: Arc<Transport>) -> Arc<dyn PeerRequests> {
        Arc::new(MixedRequests { peers: self.0.clone(), native })
    }

    fn routes(
        &self,
        server: Arc<Server>,
        transport: Arc<Transport>,
        snapshots: Arc<SnapshotReceiver>,
    ) -> ForeignRoutes {
        let routes = Arc::new(Routes { peers: self.0.clone(), server, transport, snapshots });
        Arc::new(move |request| Box::pin(routes.clone().serve(request)))
    }
}

#[tonic::async_trait]
impl ForeignProtocol for EtcdTransport {
    async fn carry(&self, link: &Link, urls: &[String]) -> Option<Result<(), Status>> {
        let peers = Some(&*self.0).filter(|peers| peers.store.is_mixed())?;
        let client = Arc::new(EtcdClient::probe(&peers.endpoint.dialer, urls).await?);
        if let Some(obstacle) = peers.obstacle(client.version) {
            return Some(Err(Status::failed_precondition(obstacle)));
        }
        Some(Connection { peers, link, client }.run().await)
    }

    async fn send_snapshot(&self, to: MemberId, term: Term) -> Option<Result<(), Status>> {
        let client = self.0.client(to)?;
        Some(snapshot::send(&self.0, &client, to, term).await.map_err(Status::from))
    }
}

struct Connection<'a> {
    peers: &'a EtcdPeers,
    link: &'a Link,
    client: Arc<EtcdClient>,
}

impl Connection<'_> {
    async fn run(&self) -> Result<(), Status> {
        // The first response shows whether the peer is the right member of the right cluster.
        let stream = self.request_stream().await?;
        self.peers.connected.lock().insert(self.link.to, self.client.clone());
        self.link.mark_connected(&self.peers.endpoint);
        tokio::select! {
            outcome = self.receive(stream) => outcome,
            outcome = self.send() => outcome,
            _ = self.peers.store.view_when(|view| view.mixed.is_none()) => {
                Err(Status::unavailable("the cluster no longer uses etcd's protocol"))
            }
        }
    }

    /// Returns `None` if the peer has yet to apply the addition of this member.
    async fn request_stream(&self) -> Result<Option<hyper::body::Incoming>, Status> {
        let path = format!("{}{}", protocol::MESSAGE_STREAM, self.peers.endpoint.member_id());
        let request = self.peers.request(Method::GET, &path, self.link.to, Body::empty())?;
        let exchange = async {
            let response = self.client.http.send(request).await?;
            // etcd may have been swapped since the probe. The next attempt uses Chainfire's protocol.
            if response.headers().contains_key(protocol::CHAINFIRE_VERSION) {
                return Err(Status::unavailable("the peer now runs Chainfire"));
            }
            match response.status() {
                StatusCode::OK => Ok(Some(response.into_body())),
                StatusCode::NOT_FOUND => Ok(None),
                _ => Err(status_of(&read_whole(response).await?)),
            }
        };
        timeout(SILENCE_LIMIT, exchange).await.map_err(io::Error::from)?
    }

    async fn receive(&self, mut stream: Option<hyper::body::Incoming>) -> Result<(), Status> {
        let config = &self.peers.endpoint.config;
        let mut reader = loop {
            match stream {
                Some(body) => break wire::reader_of(body, SILENCE_LIMIT),
                None => sleep(config.heartbeat_interval).await,
            }
            stream = self.request_stream().await?;
        };
        loop {
            let message = wire::read_frame(&mut reader, max_peer_message_bytes(config)).await;
            let message = message.inspect_err(|_| self.link.metrics.receive_failures.inc())?;
            self.link.metrics.received_bytes.inc_by(message.encoded_len() as u64);
            self.peers.deliver(message).await;
        }
    }

    async fn send(&self) -> Result<(), Status> {
        let (from, to) = (self.peers.endpoint.member_id(), self.link.to);
        while let Some(batch) = self.link.next_batch().await {
            let messages = batch.messages.into_iter().filter_map(|it| wire::to_etcd(from, to, it));
            let messages = Vec::from_iter(messages);
            self.peers.record_exchange();
            let stream = self.peers.streams.lock().get(&to).cloned();
            // A stream that refuses the frames has sent none of them.
            if let Some(stream) = stream
                && let Ok(()) = timeout(SILENCE_LIMIT, stream.send(wire::frames(&messages)))
                    .await
                    .map_err(io::Error::from)?
            {
                continue;
            }
            for message in messages {
                self.post(message).await?;
            }
        }
        Ok(())
    }

    async fn post(&self, message: EtcdMessage) -> Result<(), Status> {
        let body = Body::new(Full::new(Bytes::from(message.encode_to_vec())));
        let request = self.peers.request(Method::POST, protocol::RAFT, self.link.to, body)?;
        let exchange = async { read_whole(self.client.http.send(request).await?).await };
        let response = timeout(SILENCE_LIMIT, exchange).await.map_err(io::Error::from)??;
        if response.status().is_success() { Ok(()) } else { Err(status_of(&response)) }
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        // A link to the peer's new URLs may have connected before this one has ended.
        let mut connected = self.peers.connected.lock();
        if connected.get(&self.link.to).is_some_and(|client| Arc::ptr_eq(client, &self.client)) {
            connected.remove(&self.link.to);
            self.peers.streams.lock().remove(&self.link.to);
        }
    }
}

/// etcd gives the status 403 to a misaddressed message too, so its text decides.
fn status_of(response: &Response<Bytes>) -> Status {
    let error = refusal(response).to_string();
    let may_mean_removed = [StatusCode::GONE, StatusCode::FORBIDDEN].contains(&response.status());
    match may_mean_removed && error.contains(protocol::REMOVED_MEMBER) {
        true => Status::permission_denied(REMOVED),
        false => Status::failed_precondition(error),
    }
}
