//! How calls reach the leader: in batches, one at a time from each member.

use bytes::Bytes;
use chainfire_proto::internal::{
    Caller, ServiceRequest, ServiceRequests, ServiceResponse, ServiceResponses,
};
use prost::Message;
use tokio::sync::{Mutex, mpsc, oneshot};
use tonic::{Code, Status};

use super::error::require;
use super::{Outcome, Services};
use crate::clock;
use crate::server::{CallQueue, Error, LeaderCall, Server};

const WAITING_CALLS: usize = 65_536;
const BATCH_CALLS: usize = 256;
/// More than any sound call takes.
const CALL_BYTES: usize = 8 << 10;

/// The numbers are part of the protocol between members.
#[derive(Clone, Copy)]
pub enum Topic {
    Timestamps = 1,
    Ids = 2,
    Regions = 3,
    Fs = 4,
}

type Job = (ServiceRequest, oneshot::Sender<ServiceResponse>);

pub struct Forwarder {
    topic: Topic,
    entrance: mpsc::Sender<Job>,
    waiting: Mutex<mpsc::Receiver<Job>>,
}

impl Forwarder {
    pub fn new(topic: Topic) -> Self {
        let (entrance, waiting) = mpsc::channel(WAITING_CALLS);
        Self { topic, entrance, waiting: Mutex::new(waiting) }
    }

    /// Never returns.
    pub async fn carry(&self, server: &Server) {
        let (mut waiting, mut jobs) = (self.waiting.lock().await, Vec::new());
        while waiting.recv_many(&mut jobs, BATCH_CALLS).await > 0 {
            let (requests, replies): (_, Vec<_>) =
                jobs.drain(..).filter(|(_, reply)| !reply.is_closed()).unzip();
            let responses = self.send(server, ServiceRequests { requests }).await;
            let responses = responses.unwrap_or_else(|error| vec![failure(error); replies.len()]);
            replies.into_iter().zip(responses).for_each(|(reply, answer)| drop(reply.send(answer)));
        }
    }

    async fn send(
        &self,
        server: &Server,
        requests: ServiceRequests,
    ) -> Result<Vec<ServiceResponse>, Error> {
        let (topic, request) = (self.topic as u32, requests.encode_to_vec().into());
        let response = match self.topic {
            // Numbers that nobody received are only a gap.
            Topic::Timestamps | Topic::Ids => server.service_calls.call(topic, request).await?,
            Topic::Regions | Topic::Fs => {
                server.service_calls.call_at_most_once(topic, request).await?
            }
        };
        Ok(ServiceResponses::decode(response).map_err(|_| Error::Timeout)?.responses)
    }
}

impl Services {
    pub(super) async fn call<T: Message + Default>(
        &self,
        forwarder: &Forwarder,
        caller: Option<Caller>,
        request: impl Message,
    ) -> Outcome<T> {
        self.check_releases()?;
        require!(request.encoded_len() <= CALL_BYTES, Invalid, "the request is too large");
        let (call, (reply, answer)) = (
            ServiceRequest { caller, request: request.encode_to_vec().into() },
            oneshot::channel(),
        );
        forwarder.entrance.try_send((call, reply)).map_err(|_| Error::TooManyRequests)?;
        let answer = clock::timeout(self.server.proposer.timeout(), answer).await;
        let ServiceResponse { code, message, revision, response } =
            answer.map_err(|_| Error::Timeout)?.map_err(|_| Error::Stopped)?;
        match Code::from(code) {
            Code::Ok => Ok((revision, T::decode(response).map_err(|_| Error::Timeout)?)),
            code => Err(Status::new(code, message)),
        }
    }
}

/// The leader's end: the calls of every errand that has come.
pub struct RequestBatch {
    pub requests: Vec<ServiceRequest>,
    /// Each errand's number of calls, and where their answers go.
    senders: Vec<(usize, oneshot::Sender<Option<Bytes>>)>,
}

impl RequestBatch {
    pub async fn next(desk: &mut CallQueue) -> Option<Self> {
        let (mut errands, mut batch) = (Vec::new(), Self { requests: vec![], senders: vec![] });
        let count = desk.recv_many(&mut errands, desk.max_capacity()).await;
        for LeaderCall { request, responder: reply } in errands {
            if let (Ok(ServiceRequests { requests }), false) =
                (ServiceRequests::decode(request), reply.is_closed())
            {
                batch.senders.push((requests.len(), reply));
                batch.requests.extend(requests);
            }
        }
        (count > 0).then_some(batch)
    }

    /// One for each call, in their order.
    pub fn answer(self, responses: impl IntoIterator<Item = ServiceResponse>) {
        let mut responses = responses.into_iter();
        for (count, sender) in self.senders {
            let responses =
                ServiceResponses { responses: responses.by_ref().take(count).collect() };
            let _ = sender.send(Some(responses.encode_to_vec().into()));
        }
    }

    /// Leaves them all to whoever leads now.
    pub fn decline(self) {
        self.senders.into_iter().for_each(|(_, sender)| drop(sender.send(None)));
    }
}

pub fn success(revision: i64, response: Vec<u8>) -> ServiceResponse {
    ServiceResponse { revision, response: response.into(), ..Default::default() }
}

pub fn failure(error: impl Into<Status>) -> ServiceResponse {
    let status = error.into();
    ServiceResponse {
        code: status.code().into(),
        message: status.message().into(),
        ..Default::default()
    }
}
