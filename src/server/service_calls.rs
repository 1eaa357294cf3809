//! Work that a service on any member hands to the same service on the leader.

use std::collections::BTreeMap;

use bytes::Bytes;
use chainfire_proto::internal::leader_request::Kind as Question;
use chainfire_proto::internal::leader_response::Verdict;
use chainfire_proto::internal::{self, LeaderRequest, LeaderResponse};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::handle::{verdict, within};
use super::{Consensus, Error, Result};
use crate::clock;

/// A service sends one errand at a time from each member, so this is seldom reached.
const WAITING_ERRANDS: usize = 64;

pub struct Errand {
    pub request: Bytes,
    /// `None` leaves it, undone, to whoever leads now.
    pub reply: oneshot::Sender<Option<Bytes>>,
}

/// Where the errands of one topic arrive.
pub type Desk = mpsc::Receiver<Errand>;
pub(crate) type Desks = Mutex<BTreeMap<u32, mpsc::Sender<Errand>>>;

impl Consensus {
    pub fn open_desk(&self, topic: u32) -> Desk {
        let (errands, desk) = mpsc::channel(WAITING_ERRANDS);
        self.desks.lock().insert(topic, errands);
        desk
    }

    /// For an errand that does no harm if it is done twice.
    pub async fn send_errand(&self, topic: u32, request: Bytes) -> Result<Bytes> {
        Ok(self.ask_leader(Question::Errand(internal::Errand { topic, request })).await?.response)
    }

    /// Sends it again only if it was certainly not done. [`Error::Timeout`] leaves that open.
    pub async fn send_errand_once(&self, topic: u32, request: Bytes) -> Result<Bytes> {
        let question = Question::Errand(internal::Errand { topic, request });
        within(self.request_timeout(), async {
            let mut changes = self.leadership_changes();
            loop {
                let leader = changes.borrow_and_update().leader;
                if self.is_connected_to(leader) {
                    let reply = self.ask_once(leader, question.clone()).await?;
                    if reply.verdict() != Verdict::NotLeader {
                        return Ok(reply.response);
                    }
                }
                let _ = clock::timeout(self.config.heartbeat_interval, changes.changed()).await;
            }
        })
        .await
    }

    async fn ask_once(&self, leader: u64, question: Question) -> Result<LeaderResponse> {
        if leader == self.member_id {
            return self.answer(question).await;
        }
        // A leader that has handed over can still finish, but one that hangs is not waited for.
        let superseded = async {
            let _ = self.leadership_changes().wait_for(|now| now.leader != leader).await;
            clock::sleep(self.config.election_timeout).await;
        };
        tokio::select! {
            biased;
            reply = self.peers.ask(leader, LeaderRequest { kind: Some(question) }) => {
                reply.ok_or(Error::Timeout)
            }
            () = superseded => Err(Error::Timeout),
        }
    }

    pub(crate) async fn take_errand(&self, errand: internal::Errand) -> Result<LeaderResponse> {
        let (internal::Errand { topic, request }, (reply, outcome)) = (errand, oneshot::channel());
        let desk = self.desks.lock().get(&topic).filter(|_| self.leads()).cloned();
        if desk.is_none_or(|desk| desk.try_send(Errand { request, reply }).is_err()) {
            return Ok(verdict(None));
        }
        Ok(match outcome.await.map_err(|_| Error::Stopped)? {
            Some(response) => LeaderResponse { response, ..verdict(Some(true)) },
            None => verdict(None),
        })
    }
}
