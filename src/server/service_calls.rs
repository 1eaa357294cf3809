//! Calls from a service on any member to the same service on the leader.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::internal::leader_request::Kind;
use chainfire_proto::internal::{LeaderResponse, ServiceCall};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::error::{Error, Result};
use super::leader_client::{LeaderClient, not_leader, verdict};
use super::state_machine::RaftGroup;

/// The length of a service's queue. Each member sends one call at a time, so it is seldom full.
const QUEUED_CALLS: usize = 64;

/// A call that has reached the leader.
pub struct LeaderCall {
    pub request: Bytes,
    /// Sending `None` declines the call, which then goes to whichever member is the leader now.
    pub responder: oneshot::Sender<Option<Bytes>>,
}

/// The calls for one topic, in order of arrival.
pub type CallQueue = mpsc::Receiver<LeaderCall>;

/// Carries opaque requests to the leader. A topic is a number that names the service.
pub struct ServiceCalls {
    pub(super) raft: Arc<RaftGroup>,
    pub(super) leader: Arc<LeaderClient>,
    pub(super) handlers: Mutex<BTreeMap<u32, mpsc::Sender<LeaderCall>>>,
}

impl ServiceCalls {
    /// Returns the queue at which a topic's calls arrive while this member is the leader.
    pub fn register(&self, topic: u32) -> CallQueue {
        let (handler, queue) = mpsc::channel(QUEUED_CALLS);
        self.handlers.lock().insert(topic, handler);
        queue
    }

    /// Makes a call that does no harm if it is handled twice.
    pub async fn call(&self, topic: u32, request: Bytes) -> Result<Bytes> {
        let call = ServiceCall { topic, request };
        let sent = self.leader.send(Kind::ServiceCall(call.clone()), || self.handle(call.clone()));
        Ok(sent.await?.response)
    }

    /// Makes a call that must not be handled twice. After [`Error::Timeout`], it may or may not
    /// have been handled.
    pub async fn call_at_most_once(&self, topic: u32, request: Bytes) -> Result<Bytes> {
        let call = ServiceCall { topic, request };
        let request = Kind::ServiceCall(call.clone());
        Ok(self.leader.send_at_most_once(request, || self.handle(call.clone())).await?.response)
    }

    pub(super) async fn handle(&self, call: ServiceCall) -> Result<LeaderResponse> {
        let (ServiceCall { topic, request }, (responder, response)) = (call, oneshot::channel());
        let handler = self.handlers.lock().get(&topic).filter(|_| self.raft.is_leader()).cloned();
        if handler.is_none_or(|queue| queue.try_send(LeaderCall { request, responder }).is_err()) {
            return Ok(not_leader());
        }
        Ok(match response.await.map_err(|_| Error::Stopped)? {
            Some(response) => LeaderResponse { response, ..verdict(true) },
            None => not_leader(),
        })
    }
}
