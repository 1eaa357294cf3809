//! The handle through which the rest of the member uses the group.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::Duration;

use chainfire_proto::internal::Entry;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot, watch};
use tracing::info;

use super::error::{Error, Result};
use super::inputs::Request;
use super::leader_lease::ValidLeaderLease;
use super::peers::Peers;
use super::replica::{Proposal, Waiter};
use super::state_machine::StateMachine;
use super::status::{Leadership, SharedStatus};
use crate::clock;
use crate::ids::{LogIndex, MemberId, Term};

/// This member's handle on its Raft group. Any thread may use it.
///
/// A method that returns a [`ResponseFuture`] has queued its request when it returns, so requests
/// reach the driver in the order of the calls. A response may never come: the caller sets the
/// timeout.
pub struct Group<S: StateMachine> {
    pub(super) member_id: MemberId,
    pub(super) status: Arc<SharedStatus>,
    pub(super) requests: mpsc::Sender<Request<S>>,
    pub(super) peers: Arc<dyn Peers>,
}

impl<S: StateMachine> Group<S> {
    pub fn member_id(&self) -> MemberId {
        self.member_id
    }

    pub fn leadership(&self) -> Leadership {
        *self.status.leadership.borrow()
    }

    pub fn leadership_changes(&self) -> watch::Receiver<Leadership> {
        self.status.leadership.subscribe()
    }

    /// Returns whether this member believes that it is the leader. Another may have been elected.
    pub fn is_leader(&self) -> bool {
        self.leadership().leader == self.member_id
    }

    /// Returns the age of the connection to a peer, if there is one.
    pub fn connected_for(&self, peer: MemberId) -> Option<Duration> {
        self.peers.connected_for(peer)
    }

    /// A member is always connected to itself.
    pub fn is_connected_to(&self, member: MemberId) -> bool {
        member == self.member_id || self.connected_for(member).is_some()
    }

    pub fn commit_index(&self) -> LogIndex {
        LogIndex(self.status.commit_index.load(Ordering::Acquire))
    }

    /// Returns whether so many committed entries wait to be applied that writes should be refused.
    pub fn is_overloaded(&self) -> bool {
        self.status.is_overloaded.load(Ordering::Relaxed)
    }

    /// Proposes an entry, which has no index or term yet. It must hold
    /// [`request_id`](StateMachine::request_id). The response comes when this member has applied the entry.
    /// Dropping the response does not withdraw the proposal.
    pub fn propose(&self, request_id: u64, entry: Entry) -> ResponseFuture<Result<S::Output>> {
        self.send(|to| {
            Request::Propose(Proposal { request_id, entry, waiter: Waiter::Applied(to) })
        })
    }

    /// Like [`Self::propose`], but the entry is appended only by this member as the leader of
    /// `term`, and is never proposed again.
    pub fn propose_as_leader(
        &self,
        term: Term,
        request_id: u64,
        entry: Entry,
    ) -> ResponseFuture<Result<S::Output>> {
        self.send(|to| {
            Request::Propose(Proposal { request_id, entry, waiter: Waiter::AsLeader(term, to) })
        })
    }

    /// Like [`Self::propose`], but responds with the entry's term as soon as it is committed.
    pub fn propose_and_await_commit(
        &self,
        request_id: u64,
        entry: Entry,
    ) -> ResponseFuture<Result<Term>> {
        self.send(|to| {
            Request::Propose(Proposal { request_id, entry, waiter: Waiter::Committed(to) })
        })
    }

    /// Responds with an index at or after that of every entry that was committed before the call.
    /// Requests that wait together share one ReadIndex round.
    pub fn read_index(&self) -> ResponseFuture<LogIndex> {
        self.send(Request::ReadIndex)
    }

    /// Returns a read index without a round, if this member is the leader and the only voter.
    pub fn single_voter_read_index(&self) -> Option<LogIndex> {
        let index = self.status.single_voter_read_index.load(Ordering::SeqCst);
        (index != 0).then_some(LogIndex(index))
    }

    /// Returns the leader lease, if this member holds one at this moment.
    pub fn read_lease(&self) -> Option<ValidLeaderLease> {
        let lease = self.status.read_lease.read();
        lease.as_ref().filter(|lease| clock::now() < lease.until).cloned()
    }

    /// Responds with the committed entries after `index`. Those already applied may be left out.
    pub fn committed_after(&self, index: LogIndex) -> ResponseFuture<Vec<Entry>> {
        self.send(|responder| Request::CommittedAfter(index, responder))
    }

    /// Responds with whether a learner has enough of the log to be promoted, or with `None` if
    /// this member is not the leader.
    pub fn has_caught_up(&self, learner: MemberId) -> ResponseFuture<Option<bool>> {
        self.send(|responder| Request::HasCaughtUp(learner, responder))
    }

    /// Responds with true once every voter has the entry at `index` on disk, or with false if this
    /// member is not the leader.
    pub fn wait_until_on_all_voters(&self, index: LogIndex) -> ResponseFuture<bool> {
        self.send(|responder| Request::WaitUntilOnAllVoters(index, responder))
    }

    /// If this member is the leader, transfers the leadership to `to`, or, if `to` is `None`, to
    /// the active voter with the longest log. Returns whether `to`, or with `None` any other
    /// member, becomes the leader within `timeout`.
    pub async fn transfer_leadership(&self, to: Option<MemberId>, timeout: Duration) -> bool {
        let mut changes = self.leadership_changes();
        let is_done = |leader| match to {
            Some(to) => leader == to,
            None => leader != MemberId::NONE && leader != self.member_id,
        };
        if self.send(|responder| Request::TransferLeadership(to, responder)).await == Ok(true) {
            info!("leadership transfer starting");
            let _ = clock::timeout(timeout, changes.wait_for(|now| is_done(now.leader))).await;
        }
        is_done(self.leadership().leader)
    }

    /// While this is set, the member votes, transfers any leadership, and campaigns only after the
    /// others have failed to elect a leader.
    pub fn set_declines_leadership(&self, declines: bool) {
        self.status.declines_leadership.store(declines, Ordering::Relaxed);
    }

    /// Offers a snapshot from the leader. The group installs it if it is ahead of the log.
    pub async fn offer_snapshot(&self, from: MemberId, snapshot: S::Snapshot) -> Result<()> {
        let request = Request::OfferSnapshot { from, snapshot: Box::new(snapshot) };
        self.requests.send(request).await.map_err(|_| Error::Stopped)
    }

    fn send<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request<S>) -> ResponseFuture<T> {
        let (responder, response) = oneshot::channel();
        let queued = self.requests.try_send(request(responder)).map_err(|error| match error {
            TrySendError::Full(_) => Error::TooManyRequests,
            TrySendError::Closed(_) => Error::Stopped,
        });
        ResponseFuture(queued.map(|()| response))
    }
}

/// A future for the driver's response. It fails at once if the request was refused.
pub struct ResponseFuture<T>(Result<oneshot::Receiver<T>>);

impl<T> ResponseFuture<T> {
    /// Returns a future that fails at once with `error`.
    pub fn refused(error: Error) -> Self {
        Self(Err(error))
    }
}

impl<T> Future for ResponseFuture<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<T>> {
        match &mut self.0 {
            Ok(response) => Pin::new(response).poll(context).map_err(|_| Error::Stopped),
            Err(error) => Poll::Ready(Err(*error)),
        }
    }
}
