//! What ends a long-lived stream from the server's side.

use std::error::Error;

use futures_util::{Stream, StreamExt, stream};
use http::HeaderMap;
use prost::Message;
use tonic::Status;
use tonic::metadata::MetadataMap;

use super::encode::Frame;
use crate::api::grpc::decode::RequestStream;
use crate::api::grpc::encode::Response;
use crate::api::{Api, status};
use crate::server;

/// A stream that requires a leader outlasts an ordinary election.
const LEADERLESS_ELECTIONS: u32 = 3;

pub fn requires_leader(headers: &HeaderMap) -> bool {
    headers.get("hasleader").is_some_and(|value| value == "true")
}

impl Api {
    /// The client's next request, or `None` once it has closed its side. `api` is what the
    /// metrics call this kind of stream.
    pub(in crate::api) async fn next_request<T: Message + Default>(
        &self,
        api: &str,
        requests: &mut RequestStream<T>,
    ) -> Result<Option<T>, Status> {
        requests.next().await.inspect_err(|error| {
            // An error with a source is the connection's: the client has gone away.
            if error.source().is_none() {
                self.metrics.stream_failures.with_label_values(&["receive", api]).inc();
            }
        })
    }

    /// Passes `replies` on until the member stops or, if the client asked, is long without a
    /// leader. The client then gets an error on which it tries another member.
    pub(in crate::api) fn stream<T: Message + 'static>(
        &self,
        metadata: &MetadataMap,
        replies: impl Stream<Item = Result<Frame<T>, Status>> + Send + 'static,
    ) -> Response<T> {
        self.stream_until(self.stopping.clone().cancelled_owned(), metadata, replies)
    }

    /// Like [`Self::stream`], for replies that end by themselves. A member that stops gives them
    /// the same time to finish as a unary call.
    pub(in crate::api) fn finite_stream<T: Message + 'static>(
        &self,
        metadata: &MetadataMap,
        replies: impl Stream<Item = Result<Frame<T>, Status>> + Send + 'static,
    ) -> Response<T> {
        self.stream_until(std::future::pending(), metadata, replies)
    }

    fn stream_until<T: Message + 'static>(
        &self,
        stop: impl Future<Output = ()> + Send + 'static,
        metadata: &MetadataMap,
        replies: impl Stream<Item = Result<Frame<T>, Status>> + Send + 'static,
    ) -> Response<T> {
        let (api, requires_leader) = (self.clone(), requires_leader(metadata.as_ref()));
        let interruption = async move {
            tokio::select! {
                () = stop => server::Error::Stopped.into(),
                () = api.long_leaderless(), if requires_leader => status::no_leader(),
            }
        };
        let mut replies = replies.boxed().take_until(Box::pin(interruption));
        let replies = stream::poll_fn(move |context| {
            let reply = replies.poll_next_unpin(context);
            reply.map(|reply| reply.or_else(|| replies.take_result().map(Err)))
        });
        Response::stream(replies)
    }

    async fn long_leaderless(&self) {
        let patience = self.config.election_timeout * LEADERLESS_ELECTIONS;
        let mut changes = self.server.raft.leadership_changes();
        while changes.wait_for(|now| now.leader == 0).await.is_ok()
            && tokio::time::timeout(patience, changes.wait_for(|now| now.leader != 0)).await.is_ok()
        {
        }
    }
}
