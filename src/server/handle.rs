//! What the rest of the member can ask of replication.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::leader_response::Verdict;
use chainfire_proto::internal::{
    Caller, Command, Entry, LeaderRequest, LeaderResponse, leader_request,
};
use crossbeam_channel::Sender;
use futures_util::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot, watch};

use super::lessor::Lessor;
use super::metrics::Metrics;
use super::service_calls::Desks;
use super::{Error, Peers, Result, applier};
use crate::clock;
use crate::config::Config;
use crate::halt::Halt;
use crate::raft::driver::{Request, Status};
use crate::raft::replica::{Applied, Leadership, Proposal, Waiter};
use crate::storage::Footprint;
use crate::store::changes_members;
use crate::watch::Hub;

pub struct Consensus {
    pub member_id: u64,
    pub cluster_id: u64,
    pub hub: Arc<Hub>,
    pub(crate) config: Arc<Config>,
    pub metrics: Arc<Metrics>,
    pub(crate) footprint: Footprint,
    pub(crate) halt: Halt,
    pub(crate) status: Arc<Status>,
    pub(crate) requests: mpsc::Sender<Request>,
    pub(crate) applier: Sender<applier::Job>,
    pub(crate) peers: Arc<dyn Peers>,
    pub(crate) lessor: Lessor,
    /// Starts at a random value, so that no command of an earlier run answers one of this.
    pub(crate) next_request: AtomicU64,
    /// The view holds every write that was answered before this.
    pub(crate) fresh_as_of: Mutex<Option<Instant>>,
    pub(crate) desks: Desks,
}

impl Consensus {
    pub fn leadership(&self) -> Leadership {
        *self.status.leadership.borrow()
    }

    pub fn leadership_changes(&self) -> watch::Receiver<Leadership> {
        self.status.leadership.subscribe()
    }

    pub fn leads(&self) -> bool {
        self.leadership().leader == self.member_id
    }

    pub fn is_connected_to(&self, member: u64) -> bool {
        member == self.member_id || self.peers.connected_for(member).is_some()
    }

    pub fn committed_index(&self) -> u64 {
        self.status.committed.load(Ordering::Acquire)
    }

    /// Queues a command at once, in order of calling. The future completes when a quorum has it
    /// on disk and this member has applied it; dropping it does not withdraw the command.
    pub fn propose(&self, kind: Kind) -> impl Future<Output = Result<Applied>> + use<> {
        self.propose_for(None, kind)
    }

    /// Like [`Self::propose`], for a user whose rights are to be checked when it is applied.
    pub fn propose_for(
        &self,
        caller: Option<Caller>,
        kind: Kind,
    ) -> impl Future<Output = Result<Applied>> + use<> {
        self.submit(Command { caller, kind: Some(kind), ..Default::default() })
    }

    /// Like [`Self::propose`], for the server's own keys under the reserved prefix.
    pub fn propose_reserved(&self, kind: Kind) -> impl Future<Output = Result<Applied>> + use<> {
        self.submit(Command { internal: true, kind: Some(kind), ..Default::default() })
    }

    /// Like [`Self::propose`], but completes without waiting for the applier, once the command is
    /// committed. It gives the term of the command's entry.
    pub(crate) fn commit(&self, kind: Kind) -> impl Future<Output = Result<u64>> + use<> {
        self.enqueue(Command { kind: Some(kind), ..Default::default() }, Waiter::Committed)
    }

    fn submit(&self, command: Command) -> impl Future<Output = Result<Applied>> + use<> {
        self.enqueue(command, Waiter::Applied)
    }

    fn enqueue<T>(
        &self,
        command: Command,
        waiter: fn(oneshot::Sender<Result<T>>) -> Waiter,
    ) -> impl Future<Output = Result<T>> + use<T> {
        let is_refused = self.status.is_overloaded.load(Ordering::Relaxed)
            && !command.kind.as_ref().is_some_and(is_exempt_from_overload);
        let answer = if is_refused {
            Answer(Err(Error::TooManyRequests))
        } else {
            let request = self.next_request.fetch_add(1, Ordering::Relaxed);
            let entry = Entry {
                changes_members: command.kind.as_ref().is_some_and(changes_members),
                command: Command { origin: self.member_id, request, ..command }
                    .encode_to_vec()
                    .into(),
                ..Default::default()
            };
            self.ask_driver(|reply| {
                Request::Propose(Proposal { request, entry, reply: waiter(reply) })
            })
        };
        let pending = Pending::new(self.metrics.clone());
        within(self.request_timeout(), answer.map(|answer| answer?)).inspect_err(move |error| {
            if !matches!(error, Error::Refused(_)) {
                pending.fail();
            }
        })
    }

    /// Completes once every voter has on disk all that this member has applied.
    pub async fn await_all_voters(&self) -> Result<()> {
        let question = leader_request::Kind::AwaitVoters(self.hub.view().applied.index);
        let answer = within(2 * self.config.election_timeout, self.ask_leader(question)).await;
        answer.map(drop).map_err(|_| Error::NotOnAllVoters)
    }

    /// Rewrites the backend without its free space, while the member goes on serving.
    pub async fn defragment(&self) -> Result<()> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.applier.send(applier::Job::Defragment(reply));
        outcome.await.map_err(|_| Error::Stopped)?
    }

    /// etcd's allowance: five seconds, and time for two elections.
    pub fn request_timeout(&self) -> Duration {
        Duration::from_secs(5) + 2 * self.config.election_timeout
    }

    /// Has the leader answer, wherever it is. Only for questions that are safe to repeat.
    pub(crate) async fn ask_leader(
        &self,
        question: leader_request::Kind,
    ) -> Result<LeaderResponse> {
        within(self.request_timeout(), async {
            let mut changes = self.leadership_changes();
            loop {
                let leader = changes.borrow_and_update().leader;
                let reply = if leader == self.member_id {
                    Some(self.answer(question.clone()).await?)
                } else {
                    let request = LeaderRequest { kind: Some(question.clone()) };
                    // A leader that hangs must not hold up a question that its successor can take.
                    tokio::select! {
                        biased;
                        reply = self.peers.ask(leader, request) => reply,
                        _ = changes.changed() => continue,
                    }
                };
                if let Some(reply) = reply.filter(|reply| reply.verdict() != Verdict::NotLeader) {
                    return Ok(reply);
                }
                let _ = clock::timeout(self.config.heartbeat_interval, changes.changed()).await;
            }
        })
        .await
    }

    /// The leader's side of [`Self::ask_leader`].
    pub async fn answer(&self, question: leader_request::Kind) -> Result<LeaderResponse> {
        use leader_request::Kind;
        match question {
            Kind::RenewLease(id) => self.renew_as_leader(id).await,
            Kind::InspectLease(id) => self.inspect_as_leader(id).await,
            Kind::CheckLearner(id) => {
                Ok(verdict(self.ask_driver(|reply| Request::HasCaughtUp(id, reply)).await?))
            }
            Kind::AwaitVoters(index) => {
                let leads = self.ask_driver(|reply| Request::AwaitVoters(index, reply)).await?;
                Ok(verdict(leads.then_some(true)))
            }
            Kind::HandOver(id) => Ok(verdict(Some(id != self.member_id || self.hand_over().await))),
            Kind::Errand(errand) => self.take_errand(errand).await,
        }
    }

    pub(crate) fn ask_driver<T, F: FnOnce(oneshot::Sender<T>) -> Request>(
        &self,
        request: F,
    ) -> Answer<T> {
        let (reply, answer) = oneshot::channel();
        let queued = self.requests.try_send(request(reply)).map_err(|error| match error {
            TrySendError::Full(_) => Error::TooManyRequests,
            TrySendError::Closed(_) => Error::Stopped,
        });
        Answer(queued.map(|()| answer))
    }
}

/// Whether the cluster needs a command in order to work, or to be repaired. Each of these is rare,
/// or waits for the one before it.
fn is_exempt_from_overload(kind: &Kind) -> bool {
    changes_members(kind)
        || matches!(
            kind,
            Kind::ReviewLeases(_)
                | Kind::AnnounceMember(_)
                | Kind::UpdateMember(_)
                | Kind::Alarm(_)
        )
}

/// Counts a proposal as pending until its caller has an answer, or stops waiting.
struct Pending(Arc<Metrics>);

impl Pending {
    fn new(metrics: Arc<Metrics>) -> Self {
        metrics.proposals_pending.inc();
        Self(metrics)
    }

    fn fail(self) {
        self.0.proposals_failed.inc();
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.proposals_pending.dec();
    }
}

/// The driver's answer to a request that is already in its queue.
pub(crate) struct Answer<T>(Result<oneshot::Receiver<T>>);

impl<T> Future for Answer<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<T>> {
        match &mut self.0 {
            Ok(answer) => Pin::new(answer).poll(context).map_err(|_| Error::Stopped),
            Err(error) => Poll::Ready(Err(error.clone())),
        }
    }
}

/// `None` stands for "not the leader".
pub(crate) fn verdict(answer: Option<bool>) -> LeaderResponse {
    let verdict =
        answer.map_or(Verdict::NotLeader, |yes| if yes { Verdict::Yes } else { Verdict::No });
    LeaderResponse { verdict: verdict.into(), ..Default::default() }
}

/// As an `async fn` it would hold `work` twice, in the future of every call.
pub(crate) fn within<T, F: Future<Output = Result<T>>>(
    limit: Duration,
    work: F,
) -> impl Future<Output = Result<T>> + use<T, F> {
    clock::timeout(limit, work).map(|outcome| outcome.map_err(|_| Error::Timeout)?)
}
