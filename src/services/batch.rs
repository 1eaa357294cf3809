//! The leader's end of forwarding: the requests that have arrived from all members, as one batch.

use bytes::Bytes;
use chainfire_proto::internal::{
    ServiceRequest, ServiceRequests, ServiceResponse, ServiceResponses,
};
use prost::Message;
use tokio::sync::oneshot;
use tonic::Status;

use crate::server::{CallQueue, LeaderCall};
use crate::store::Revision;

/// The requests of one topic that were waiting on the leader.
///
/// End a batch with [`Self::respond`] or [`Self::decline`].
pub struct RequestBatch {
    pub requests: Vec<ServiceRequest>,
    /// For each member's batch, its number of requests and where their responses go.
    responders: Vec<(usize, oneshot::Sender<Option<Bytes>>)>,
}

impl RequestBatch {
    /// Waits for requests, and takes all that are queued. Returns `None` once the queue is closed.
    pub async fn next(queue: &mut CallQueue) -> Option<Self> {
        let (mut arrived, mut batch) = (Vec::new(), Self { requests: vec![], responders: vec![] });
        let count = queue.recv_many(&mut arrived, queue.max_capacity()).await;
        for LeaderCall { request, responder } in arrived {
            if let Ok(ServiceRequests { requests }) = ServiceRequests::decode(request)
                && !responder.is_closed()
            {
                batch.responders.push((requests.len(), responder));
                batch.requests.extend(requests);
            }
        }
        (count > 0).then_some(batch)
    }

    /// Sends the responses, which must be in the order of the requests.
    pub fn respond(self, responses: impl IntoIterator<Item = ServiceResponse>) {
        let mut responses = responses.into_iter();
        for (count, responder) in self.responders {
            let responses =
                ServiceResponses { responses: responses.by_ref().take(count).collect() };
            let _ = responder.send(Some(responses.encode_to_vec().into()));
        }
    }

    /// Tells the senders that nothing was done, so that they try the current leader.
    pub fn decline(self) {
        self.responders.into_iter().for_each(|(_, responder)| drop(responder.send(None)));
    }
}

pub fn success(revision: Revision, response: Vec<u8>) -> ServiceResponse {
    ServiceResponse { revision: revision.0, response: response.into(), ..Default::default() }
}

pub fn failure(error: impl Into<Status>) -> ServiceResponse {
    let status = error.into();
    ServiceResponse {
        code: status.code().into(),
        message: status.message().into(),
        ..Default::default()
    }
}
