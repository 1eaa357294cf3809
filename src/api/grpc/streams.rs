//! Ends streams from the server's side, when the member stops, diverges or has long had no leader.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use futures_util::{Stream, StreamExt, stream};
use http::HeaderMap;
use prometheus::IntCounterVec;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::decode::RequestStream;
use super::encode::{Response, ResponseMessage};
use super::errors;
use crate::config::Config;
use crate::metrics::Registry;
use crate::server::{self, Divergence, RaftGroup, Server};

/// A stream that requires a leader ends after this many election timeouts without one, so that it
/// survives an ordinary election.
const LEADERLESS_ELECTION_TIMEOUTS: u32 = 3;

/// What a request's metadata says about when its stream should end.
#[derive(Clone, Copy)]
pub struct StreamOptions {
    /// Whether the client would rather get an error than stay on a member without a leader.
    pub requires_leader: bool,
}

impl StreamOptions {
    pub fn of(metadata: &HeaderMap) -> Self {
        Self { requires_leader: metadata.get("hasleader").is_some_and(|value| value == "true") }
    }
}

/// Wraps the streams that handlers return. When it ends one, the client gets an error on which it
/// tries another member.
pub struct StreamTerminator {
    raft: Arc<RaftGroup>,
    /// Present if the cluster was shared with etcd when the member started.
    divergence: Option<Arc<Divergence>>,
    stopping: CancellationToken,
    leaderless_timeout: Duration,
    failures: IntCounterVec,
}

impl StreamTerminator {
    pub fn new(
        config: &Config,
        server: &Server,
        stopping: CancellationToken,
        registry: &Registry,
    ) -> Self {
        Self {
            raft: server.raft.clone(),
            divergence: server.store.is_mixed().then(|| server.divergence.clone()),
            stopping,
            leaderless_timeout: config.election_timeout * LEADERLESS_ELECTION_TIMEOUTS,
            failures: registry.counters(
                "etcd_network_server_stream_failures_total",
                "Streams that ended at a request that could not be read.",
                &["Type", "API"],
            ),
        }
    }

    /// Returns the client's next request, or `None` once it has closed its side. A faulty request
    /// is counted in the metrics under the label `api`.
    pub async fn next_request<T: Message + Default>(
        &self,
        api: &str,
        requests: &mut RequestStream<T>,
    ) -> Result<Option<T>, Status> {
        requests.next().await.inspect_err(|error| {
            // An error with a source comes from the connection, and means that the client has gone.
            if error.source().is_none() {
                self.failures.with_label_values(&["receive", api]).inc();
            }
        })
    }

    /// Responds with a stream that has no end of its own. It ends as soon as the member stops.
    pub fn open_ended<T: Message + 'static>(
        &self,
        options: StreamOptions,
        frames: impl Stream<Item = Result<ResponseMessage<T>, Status>> + Send + 'static,
    ) -> Response<T> {
        self.until(self.stopping.clone().cancelled_owned(), options, frames)
    }

    /// Responds with a stream that ends by itself. A member that stops gives it the same time to
    /// finish as a unary RPC.
    pub fn finite<T: Message + 'static>(
        &self,
        options: StreamOptions,
        frames: impl Stream<Item = Result<ResponseMessage<T>, Status>> + Send + 'static,
    ) -> Response<T> {
        self.until(std::future::pending(), options, frames)
    }

    fn until<T: Message + 'static>(
        &self,
        stop: impl Future<Output = ()> + Send + 'static,
        options: StreamOptions,
        frames: impl Stream<Item = Result<ResponseMessage<T>, Status>> + Send + 'static,
    ) -> Response<T> {
        let (raft, timeout) = (self.raft.clone(), self.leaderless_timeout);
        let divergence = self.divergence.clone();
        let interruption = async move {
            let diverged = divergence.as_ref().map(|it| Box::pin(it.diverged()));
            tokio::select! {
                () = stop => server::Error::Stopped.into(),
                Some(()) = OptionFuture::from(diverged) => server::Error::Diverged.into(),
                () = leaderless_for(timeout, &raft), if options.requires_leader => errors::no_leader(),
            }
        };
        let mut frames = frames.boxed().take_until(Box::pin(interruption));
        Response::stream(stream::poll_fn(move |context| {
            let frame = frames.poll_next_unpin(context);
            frame.map(|frame| frame.or_else(|| frames.take_result().map(Err)))
        }))
    }
}

/// Returns once the member has had no leader for `timeout`.
async fn leaderless_for(timeout: Duration, raft: &RaftGroup) {
    let mut changes = raft.leadership_changes();
    while changes.wait_for(|state| state.leader == 0).await.is_ok()
        && tokio::time::timeout(timeout, changes.wait_for(|state| state.leader != 0)).await.is_ok()
    {
    }
}
