//! Serving etcd's routes on the peer URLs.
//!
//! The listener has made the same TLS checks as for Chainfire's own peer service. As there, whoever
//! passes them is trusted with the log.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{
    LeaseKeepAliveRequest, LeaseKeepAliveResponse, LeaseTimeToLiveResponse,
};
use chainfire_proto::internal::leader_request::Kind;
use chainfire_proto::internal::leader_response::Verdict;
use chainfire_proto::internal::{
    EtcdMessage, EtcdTimeToLiveRequest, EtcdTimeToLiveResponse, Hello, LeaderResponse,
};
use futures_util::stream::{self, Stream};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use prost::Message;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::{interval, timeout};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::body::Body;

use super::peers::EtcdPeers;
use super::protocol::{self, Versions};
use super::{snapshot, wire};
use crate::ids::MemberId;
use crate::net::RequestBody;
use crate::raft::transport::{CLUSTER_MISMATCH, Link, STALL_LIMIT, Transport};
use crate::server::{self, Server, SnapshotReceiver, max_peer_message_bytes};
use crate::store::mixed::MemberJson;
use crate::store::{Members, Refusal};

/// The bound on a request about a lease.
const MAX_LEASE_REQUEST_BYTES: usize = 64 << 10;
/// The heartbeat of the `msgappv2` encoding.
const MSGAPP_HEARTBEAT: &[u8] = &[0];

pub struct Routes {
    pub peers: Arc<EtcdPeers>,
    pub server: Arc<Server>,
    pub transport: Arc<Transport>,
    pub snapshots: Arc<SnapshotReceiver>,
}

/// A refusal's status and text.
struct Refused(StatusCode, String);

type Outcome<T = Response<Body>> = Result<T, Refused>;

impl Routes {
    pub async fn serve(self: Arc<Self>, request: Request<RequestBody>) -> Response<Body> {
        let outcome = self.route(request).await;
        let mut response =
            outcome.unwrap_or_else(|Refused(status, text)| respond(status, text + "\n"));
        for (name, value) in [
            (protocol::CLUSTER_ID, format!("{:x}", self.server.cluster_id)),
            (protocol::SERVER_VERSION, self.peers.release.least_release().to_string()),
            (protocol::CHAINFIRE_VERSION, env!("CARGO_PKG_VERSION").into()),
        ] {
            response.headers_mut().insert(name, HeaderValue::try_from(value).expect("it is ASCII"));
        }
        response
    }

    async fn route(&self, request: Request<RequestBody>) -> Outcome {
        let (head, body) = request.into_parts();
        let (path, headers) = (head.uri.path(), &head.headers);
        match (&head.method, path) {
            (&Method::POST, protocol::RAFT) => self.message(headers, body).await,
            (&Method::POST, protocol::SNAPSHOT) => self.snapshot(headers, body).await,
            (&Method::POST, protocol::RENEW) => self.renew(body).await,
            (&Method::POST, protocol::TIME_TO_LIVE) => self.time_to_live(body).await,
            (&Method::POST, _) if path.starts_with(protocol::PROMOTE) => {
                self.promote(&path[protocol::PROMOTE.len()..]).await
            }
            (&Method::GET, _) if path.starts_with(protocol::MESSAGE_STREAM) => {
                self.message_stream(headers)
            }
            // etcd counts a peer as inactive if it cannot open this stream, though it needs none.
            (&Method::GET, _) if path.starts_with(protocol::MSGAPP_STREAM) => {
                self.check_stream(headers)?;
                Ok(stream_of(stream::pending(), MSGAPP_HEARTBEAT.into()))
            }
            (&Method::GET, protocol::MEMBERS) => Ok(list(&self.server.store.view().members)),
            (&Method::GET, protocol::VERSION) => Ok(self.version()),
            (&Method::GET, protocol::DOWNGRADE_ENABLED) => Ok(respond(StatusCode::OK, "false")),
            (&Method::GET, protocol::PROBING) => {
                let health = json!({ "OK": true, "Now": jiff::Timestamp::now().to_string() });
                Ok(respond(StatusCode::OK, health.to_string()))
            }
            // On a hash that differed, etcd would raise the CORRUPT alarm and stop all writes.
            (&Method::GET, protocol::HASH_KV) => Err(Refused(
                StatusCode::NOT_IMPLEMENTED,
                "this member is Chainfire, which compares its hash with etcd's itself".into(),
            )),
            _ => Err(Refused(StatusCode::NOT_FOUND, "there is no such route".into())),
        }
    }

    /// An etcd leader raises the cluster version to the lowest that the members report, and a member
    /// stops at a cluster version above its own. So this member reports the cluster's release.
    fn version(&self) -> Response<Body> {
        let versions = Versions {
            etcdserver: self.peers.release.least_release().to_string(),
            etcdcluster: self.peers.release.cluster_version().to_string(),
            chainfire: Some(env!("CARGO_PKG_VERSION").into()),
        };
        respond(StatusCode::OK, json!(versions).to_string())
    }

    /// Checks that the caller is a member of this cluster, and returns the link on which to respond
    /// to it. etcd stops if it gets the status `when_removed`.
    fn check_caller(&self, headers: &HeaderMap, when_removed: StatusCode) -> Outcome<Arc<Link>> {
        let text = |name| headers.get(name).and_then(|it| it.to_str().ok()).unwrap_or_default();
        let failed = |text: &str| Refused(StatusCode::PRECONDITION_FAILED, text.into());
        if protocol::id_in(headers, protocol::CLUSTER_ID) != Some(self.server.cluster_id) {
            return Err(failed(CLUSTER_MISMATCH));
        }
        let from = protocol::id_in(headers, protocol::FROM);
        let from = from.filter(|&id| id != 0 && self.server.member_id != id);
        let from =
            from.ok_or_else(|| failed("the caller does not identify itself as another member"))?;
        if self.server.store.view().members.was_removed(from) {
            return Err(Refused(when_removed, protocol::REMOVED_MEMBER.into()));
        }
        let version = text(protocol::SERVER_VERSION).parse().ok();
        if version.is_none_or(|version| self.peers.obstacle(version).is_some()) {
            return Err(failed("incompatible version"));
        }
        let peer_urls = text(protocol::PEER_URLS).split_terminator(',').map(Into::into).collect();
        let link = self.transport.link_to_caller(&Hello { from, peer_urls, ..Hello::default() });
        link.ok_or_else(|| {
            Refused(StatusCode::SERVICE_UNAVAILABLE, "too many unknown peers".into())
        })
    }

    fn check_stream(&self, headers: &HeaderMap) -> Outcome<MemberId> {
        if protocol::id_in(headers, protocol::TO) != Some(self.server.member_id.0) {
            return Err(Refused(StatusCode::PRECONDITION_FAILED, "to field mismatch".into()));
        }
        Ok(self.check_caller(headers, StatusCode::GONE)?.to)
    }

    /// Responds with the stream of this member's messages for the caller. It ends any earlier one.
    fn message_stream(&self, headers: &HeaderMap) -> Outcome {
        let (from, (sender, frames)) = (self.check_stream(headers)?, mpsc::channel(1));
        self.peers.streams.lock().insert(from, sender);
        Ok(stream_of(ReceiverStream::new(frames), wire::link_heartbeat()))
    }

    async fn message(&self, headers: &HeaderMap, body: RequestBody) -> Outcome {
        let link = self.check_caller(headers, StatusCode::FORBIDDEN)?;
        let limit = max_peer_message_bytes(&self.peers.endpoint.config);
        let message: EtcdMessage = read(body, limit).await?;
        link.metrics.received_bytes.inc_by(message.encoded_len() as u64);
        self.peers.deliver(message).await;
        Ok(respond(StatusCode::NO_CONTENT, ""))
    }

    async fn snapshot(&self, headers: &HeaderMap, body: RequestBody) -> Outcome {
        let link = self.check_caller(headers, StatusCode::FORBIDDEN)?;
        let received = snapshot::receive(&self.peers, &self.snapshots, &link, body);
        let snapshot = link.metrics.snapshots_received.measure(received).await;
        let snapshot = snapshot
            .map_err(|error| Refused(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
        self.server.raft.offer_snapshot(link.to, snapshot).await.map_err(server::Error::from)?;
        Ok(respond(StatusCode::NO_CONTENT, ""))
    }

    async fn renew(&self, body: RequestBody) -> Outcome {
        let LeaseKeepAliveRequest { id } = read(body, MAX_LEASE_REQUEST_BYTES).await?;
        let ttl = self.ask_lessor(Kind::RenewLease(id)).await?.ttl_seconds;
        Ok(respond(
            StatusCode::OK,
            LeaseKeepAliveResponse { header: None, id, ttl }.encode_to_vec(),
        ))
    }

    async fn time_to_live(&self, body: RequestBody) -> Outcome {
        let request: EtcdTimeToLiveRequest = read(body, MAX_LEASE_REQUEST_BYTES).await?;
        let request = request.request.unwrap_or_default();
        let lease = self.ask_lessor(Kind::InspectLease(request.id)).await?;
        let keys = request.keys.then(|| self.server.store.view().leases.keys(request.id));
        let response = Some(LeaseTimeToLiveResponse {
            // etcd fills the header in, and takes it to be present.
            header: Some(Default::default()),
            id: request.id,
            ttl: lease.remaining_seconds,
            granted_ttl: lease.ttl_seconds,
            keys: keys.unwrap_or_default(),
        });
        Ok(respond(StatusCode::OK, EtcdTimeToLiveResponse { response }.encode_to_vec()))
    }

    /// etcd takes the status 404 to mean that the lease is gone, and tries again after any other.
    async fn ask_lessor(&self, request: Kind) -> Outcome<LeaderResponse> {
        let response = self.server.leader_handler.handle(request).await?;
        match response.verdict() {
            Verdict::Yes => Ok(response),
            Verdict::No => Err(Refused(StatusCode::NOT_FOUND, protocol::LEASE_NOT_FOUND.into())),
            Verdict::NotLeader => Err(server::Error::NotLeader.into()),
        }
    }

    /// The etcd member that forwards this request has checked its client's permission.
    async fn promote(&self, id: &str) -> Outcome {
        let id = id.parse().map_err(|_| server::Error::from(Refusal::MemberNotFound))?;
        Ok(list(&*self.server.membership.promote(MemberId(id), Default::default()).await?))
    }
}

/// etcd tells the refusals of a promotion apart by their status and their text.
impl From<server::Error> for Refused {
    fn from(error: server::Error) -> Self {
        let status = match error {
            server::Error::Refused(Refusal::MemberNotFound) => StatusCode::NOT_FOUND,
            server::Error::Refused(Refusal::MemberNotLearner) => {
                let text = "membership: can only promote a learner member";
                return Self(StatusCode::PRECONDITION_FAILED, text.into());
            }
            server::Error::LearnerNotReady => StatusCode::PRECONDITION_FAILED,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, tonic::Status::from(error).message().to_owned())
    }
}

async fn read<T: Message + Default>(body: RequestBody, limit: usize) -> Outcome<T> {
    let malformed =
        |error: &dyn std::fmt::Display| Refused(StatusCode::BAD_REQUEST, error.to_string());
    let body = timeout(STALL_LIMIT, Limited::new(body, limit).collect()).await;
    let body = body.map_err(|error| malformed(&error))?.map_err(|error| malformed(&error))?;
    T::decode(body.to_bytes()).map_err(|error| malformed(&error))
}

fn respond(status: StatusCode, body: impl Into<Bytes>) -> Response<Body> {
    let mut response = Response::new(Body::new(Full::new(body.into())));
    *response.status_mut() = status;
    response
}

fn list(members: &Members) -> Response<Body> {
    respond(StatusCode::OK, json!(Vec::from_iter(members.iter().map(MemberJson::from))).to_string())
}

/// Responds with `frames` until they end, and with `heartbeat` whenever none has come for a while.
fn stream_of(
    frames: impl Stream<Item = Bytes> + Send + 'static,
    heartbeat: Bytes,
) -> Response<Body> {
    let frames = frames.timeout_repeating(interval(protocol::LINK_HEARTBEAT_INTERVAL));
    let frames = frames.map(move |frame| {
        Ok::<_, Infallible>(Frame::data(frame.unwrap_or_else(|_| heartbeat.clone())))
    });
    Response::new(Body::new(StreamBody::new(frames)))
}
