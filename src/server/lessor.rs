//! Renewing and expiring leases, which only a leader that has confirmed its leadership may do.
//!
//! A renewal waits for a ReadIndex round. It also waits for any committed grant, revocation or
//! expiry of its own lease to be applied, but for no other entry. So slow commands cannot make a
//! lease expire that is renewed on time.

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::leader_request::Kind;
use chainfire_proto::internal::leader_response::Verdict;
use chainfire_proto::internal::{LeaderResponse, ReviewLeases};
use futures_util::future::{FutureExt, TryFutureExt, join_all};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Mutex as AsyncMutex;
use tracing::debug;

use super::command::Command;
use super::error::{Error, Result};
use super::expiry_queue::{ExpiryQueue, Renewal};
use super::leader_client::{LeaderClient, not_leader, verdict};
use super::metrics::Metrics;
use super::proposer::Proposer;
use super::reads::Reads;
use super::state_machine::RaftGroup;
use super::timeout::{request_timeout, with_timeout};
use super::unapplied_leases::Unapplied;
use crate::clock::{now, sleep};
use crate::config::Config;
use crate::ids::{LogIndex, Term};
use crate::store::{LeaseId, Store, View};

/// Keeps the time of leases. The store knows which leases exist, but not when they end.
///
/// Any member takes a request, and passes it to the leader's lessor.
pub struct Lessor {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) proposer: Arc<Proposer>,
    pub(super) reads: Arc<Reads>,
    pub(super) leader: Arc<LeaderClient>,
    pub(super) metrics: Arc<Metrics>,
    /// The applier shares the queue, and tells it of each grant and revocation.
    pub(super) expiry_queue: Arc<Mutex<ExpiryQueue>>,
    pub(super) unapplied: AsyncMutex<Unapplied>,
    /// Held while a command that removes checkpoints is being committed. The renewals that wait
    /// for the lock share the next such command.
    pub(super) removing_checkpoints: AsyncMutex<()>,
}

pub struct TimeToLive {
    pub granted_seconds: i64,
    pub remaining_seconds: i64,
}

impl Lessor {
    /// Gives a lease its full TTL again, and returns that TTL. Returns `None` if the lease is gone.
    pub async fn renew(&self, id: LeaseId) -> Result<Option<i64>> {
        let response = self.leader.send(Kind::RenewLease(id.0), || self.handle_renew(id)).await?;
        Ok((response.verdict() == Verdict::Yes).then_some(response.ttl_seconds))
    }

    /// Returns `None` if the lease is gone.
    pub async fn time_to_live(&self, id: LeaseId) -> Result<Option<TimeToLive>> {
        let request = Kind::InspectLease(id.0);
        let response = self.leader.send(request, || self.handle_time_to_live(id)).await?;
        let LeaderResponse { ttl_seconds: granted_seconds, remaining_seconds, .. } = response;
        Ok((response.verdict() == Verdict::Yes)
            .then_some(TimeToLive { granted_seconds, remaining_seconds }))
    }

    /// Returns the ids of all leases. On the leader, those that end soonest come first.
    pub fn list(&self) -> Vec<LeaseId> {
        let mut ids = Vec::new();
        self.store.view().leases.for_each(|id, _| ids.push(id));
        let now = now();
        ids.sort_by_cached_key(|&id| self.expiry_queue.lock().remaining(id.0, now));
        ids
    }

    /// Proposes expiries and checkpoints whenever this member is the leader. Never returns.
    pub async fn run(&self) {
        let interval = self.config.heartbeat_interval.min(Duration::from_millis(100));
        loop {
            sleep(interval).await;
            while self.queue_as_leader().is_some_and(|mut queue| queue.is_due(now())) {
                if let Err(error) = self.review_due_leases().await {
                    debug!(?error, "could not review leases");
                    break;
                }
            }
        }
    }

    async fn review_due_leases(&self) -> Result<()> {
        self.reads.linearizable_view().await?;
        // Proposing under the queue's lock gives the log the queue's decisions in their order.
        let proposed = self.queue_as_leader().and_then(|mut queue| {
            let review = queue.review(now())?;
            Some((review.expired.len(), self.propose_review(review)))
        });
        let (expired, applied) = proposed.ok_or(Error::NotLeader)?;
        applied.await?;
        self.metrics.leases_expired.inc_by(expired as u64);
        Ok(())
    }

    /// etcd has no such command, so while the cluster is shared with it, each expiry is proposed as
    /// a revocation. The queue makes no checkpoints then.
    fn propose_review(&self, review: ReviewLeases) -> impl Future<Output = Result<()>> + use<> {
        if !self.store.is_mixed() {
            return self
                .proposer
                .propose(Command::review_leases(review))
                .map_ok(drop)
                .left_future();
        }
        let revoke = |id| {
            self.proposer.propose_as_leader(Term(review.term), Command::revoke_lease(LeaseId(id)))
        };
        let revocations = join_all(review.expired.iter().copied().map(revoke));
        revocations.map(|outcomes| outcomes.into_iter().collect()).right_future()
    }

    /// The leadership is confirmed after the request has arrived. So any later leader starts the
    /// lease's time later than the client did, and the client never overestimates its lease.
    pub(super) async fn handle_renew(&self, id: LeaseId) -> Result<LeaderResponse> {
        with_timeout(request_timeout(&self.config), async {
            self.confirm(id).await?;
            let renewal =
                self.queue_as_leader().map(|mut queue| (queue.term(), queue.renew(id.0, now())));
            let Some((term, renewal)) = renewal else { return Ok(not_leader()) };
            match renewal {
                Renewal::Renewed => {}
                Renewal::Checkpointed(removal) => {
                    if !self.remove_checkpoints(term, removal).await? {
                        return Ok(not_leader());
                    }
                }
                Renewal::Unknown => return Ok(verdict(false)),
                Renewal::Expired => {
                    // A client that is told that the lease is gone must find its keys gone. If the
                    // term ends first, the lease may live on, and the next leader has to respond.
                    let is_gone = |view: &View| view.leases.get(id).is_none();
                    let is_settled = |view: &View| is_gone(view) || term < view.applied.term;
                    let view = self.store.view_when(is_settled).await;
                    return Ok(if is_gone(&view) { verdict(false) } else { not_leader() });
                }
            }
            self.metrics.leases_renewed.inc();
            let ttl = self.store.view().leases.get(id).map(|lease| lease.ttl_seconds);
            Ok(LeaderResponse { ttl_seconds: ttl.unwrap_or(0), ..verdict(ttl.is_some()) })
        })
        .await
    }

    pub(super) async fn handle_time_to_live(&self, id: LeaseId) -> Result<LeaderResponse> {
        with_timeout(request_timeout(&self.config), self.confirm(id)).await?;
        let view = self.store.view();
        let Some(mut queue) = self.queue_as_leader() else { return Ok(not_leader()) };
        Ok(match view.leases.get(id).zip(queue.remaining(id.0, now())) {
            Some((lease, remaining)) => LeaderResponse {
                ttl_seconds: lease.ttl_seconds,
                remaining_seconds: remaining.as_secs() as i64,
                ..verdict(true)
            },
            None => verdict(false),
        })
    }

    /// Completes once a leader has confirmed its leadership, and this member has applied every
    /// grant, revocation and expiry of the lease that was committed before the call.
    async fn confirm(&self, id: LeaseId) -> Result<()> {
        let mut index = self.reads.read_index().await?;
        if index <= self.store.view().applied.index {
            return Ok(());
        }
        // A new leader cannot skip any entry: its queue starts when earlier terms are applied.
        if self.queue_as_leader().is_some() {
            let mut unapplied = self.unapplied.lock().await;
            let applied = self.store.view().applied.index;
            let known = LogIndex(unapplied.examined.max(applied));
            if known < index {
                unapplied.examine(applied, self.raft.committed_after(known).await?);
            }
            index = index.min(LogIndex(unapplied.last_change(id.0).unwrap_or(0)));
        }
        self.store.view_when_applied(index).await;
        Ok(())
    }

    /// Commits the queue's removals of checkpoints, through the one with this number. They need not
    /// be applied, since the next leader applies them before it starts its own queue. Returns false
    /// if `term` ends first.
    async fn remove_checkpoints(&self, term: Term, removal: u64) -> Result<bool> {
        let queue = || self.queue_as_leader().filter(|queue| queue.term() == term);
        let _removing = self.removing_checkpoints.lock().await;
        loop {
            let (count, committed) = {
                let Some(queue) = queue() else { return Ok(false) };
                let Some(review) = queue.removals_through(removal) else { return Ok(true) };
                (
                    review.checkpoints.len(),
                    self.proposer.propose_and_await_commit(Command::review_leases(review)),
                )
            };
            // The command has no effect in an entry of a later term.
            let has_effect = committed.await? == term;
            let Some(mut queue) = queue().filter(|_| has_effect) else { return Ok(false) };
            queue.removals_committed(count);
        }
    }

    /// Locks the expiry queue, if this member is the leader and has started the queue in its term.
    fn queue_as_leader(&self) -> Option<MutexGuard<'_, ExpiryQueue>> {
        let leadership = self.raft.leadership();
        let queue = self.expiry_queue.lock();
        let is_current =
            leadership.leader == self.raft.member_id() && queue.term() == leadership.term;
        is_current.then_some(queue)
    }
}
