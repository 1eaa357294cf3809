//! Forwarding a service's requests from any member to the leader, in batches.

use std::sync::Arc;

use chainfire_proto::internal::{
    Caller, ServiceRequest, ServiceRequests, ServiceResponse, ServiceResponses,
};
use prost::Message;
use tokio::sync::{Mutex, mpsc, oneshot};
use tonic::{Code, Status};

use super::batch::failure;
use super::checks::check_protocol_level;
use super::error::{Outcome, require};
use crate::clock;
use crate::server::{Error, Server};
use crate::store::Revision;

const MAX_QUEUED_REQUESTS: usize = 65_536;
const MAX_BATCH_REQUESTS: usize = 256;
/// No valid request is this large.
const MAX_REQUEST_BYTES: usize = 8 << 10;

/// The service that a batch is for. The numbers are part of the protocol between members.
#[derive(Clone, Copy)]
pub enum Topic {
    Timestamps = 1,
    Ids = 2,
    Regions = 3,
    Fs = 4,
}

type Queued = (ServiceRequest, oneshot::Sender<ServiceResponse>);

/// One member's queue of requests for one topic.
///
/// Only one batch is in flight at a time, and the requests that arrive meanwhile form the next.
/// Requests get responses only while [`Self::run`] runs.
pub struct Forwarder {
    server: Arc<Server>,
    topic: Topic,
    sender: mpsc::Sender<Queued>,
    receiver: Mutex<mpsc::Receiver<Queued>>,
}

impl Forwarder {
    pub fn new(server: Arc<Server>, topic: Topic) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED_REQUESTS);
        Self { server, topic, sender, receiver: Mutex::new(receiver) }
    }

    /// Queues a request for the leader, and waits for its response.
    pub async fn forward<T: Message + Default>(
        &self,
        caller: Option<Caller>,
        request: impl Message,
    ) -> Outcome<T> {
        check_protocol_level(&self.server.store.view())?;
        require!(request.encoded_len() <= MAX_REQUEST_BYTES, Invalid, "the request is too large");
        let request = ServiceRequest { caller, request: request.encode_to_vec().into() };
        let (responder, response) = oneshot::channel();
        self.sender.try_send((request, responder)).map_err(|_| Error::TooManyRequests)?;
        let response = clock::timeout(self.server.proposer.timeout(), response).await;
        let ServiceResponse { code, message, revision, response } =
            response.map_err(|_| Error::Timeout)?.map_err(|_| Error::Stopped)?;
        match Code::from(code) {
            Code::Ok => Ok((Revision(revision), T::decode(response).map_err(|_| Error::Timeout)?)),
            code => Err(Status::new(code, message)),
        }
    }

    /// Sends the queued requests to the leader, one batch at a time. It never returns.
    pub async fn run(&self) {
        let (mut receiver, mut queued) = (self.receiver.lock().await, Vec::new());
        while receiver.recv_many(&mut queued, MAX_BATCH_REQUESTS).await > 0 {
            let (requests, responders): (_, Vec<_>) =
                queued.drain(..).filter(|(_, responder)| !responder.is_closed()).unzip();
            let responses = self.send(ServiceRequests { requests }).await;
            let responses =
                responses.unwrap_or_else(|error| vec![failure(error); responders.len()]);
            for (responder, response) in responders.into_iter().zip(responses) {
                let _ = responder.send(response);
            }
        }
    }

    async fn send(&self, requests: ServiceRequests) -> Result<Vec<ServiceResponse>, Error> {
        let (topic, request) = (self.topic as u32, requests.encode_to_vec().into());
        let response = match self.topic {
            // These are safe to repeat, since numbers that nobody received only leave a gap.
            Topic::Timestamps | Topic::Ids => {
                self.server.service_calls.call(topic, request).await?
            }
            Topic::Regions | Topic::Fs => {
                self.server.service_calls.call_at_most_once(topic, request).await?
            }
        };
        Ok(ServiceResponses::decode(response).map_err(|_| Error::Timeout)?.responses)
    }
}
