//! Renewing and expiring leases, which only a leader that has confirmed its leadership may do.
//!
//! A renewal waits for a ReadIndex round, and for a committed grant or end of its own lease
//! to be applied. It waits for no other entry to be applied, so slow commands cost no one a lease.

pub mod expiry;
mod unapplied;

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::LeaderResponse;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::leader_request::Kind as Question;
use chainfire_proto::internal::leader_response::Verdict;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Mutex as AsyncMutex;
use tracing::debug;

use self::expiry::{LeaseClock, Renewal};
use self::unapplied::Unapplied;
use super::handle::{verdict, within};
use super::{Consensus, Error, Result};
use crate::clock::{now, sleep};
use crate::raft::driver::Request;
use crate::store::View;

/// What a member keeps, beside the replicated state, in order to renew and expire leases.
pub struct Lessor {
    /// Shared with the applier, which tells it of each grant and revocation.
    clock: Arc<Mutex<LeaseClock>>,
    unapplied: AsyncMutex<Unapplied>,
    /// Held while a removal of checkpoints is being committed. Those who wait share the next one.
    removing: AsyncMutex<()>,
}

impl Lessor {
    pub fn new(clock: Arc<Mutex<LeaseClock>>) -> Self {
        Self { clock, unapplied: AsyncMutex::default(), removing: AsyncMutex::default() }
    }
}

pub struct TimeToLive {
    pub granted_seconds: i64,
    pub remaining_seconds: i64,
}

impl Consensus {
    /// Gives the lease its full TTL again, and returns that; or `None` if it is gone.
    pub async fn renew_lease(&self, id: i64) -> Result<Option<i64>> {
        let reply = self.ask_leader(Question::RenewLease(id)).await?;
        Ok((reply.verdict() == Verdict::Yes).then_some(reply.ttl_seconds))
    }

    pub async fn lease_time_to_live(&self, id: i64) -> Result<Option<TimeToLive>> {
        let reply = self.ask_leader(Question::InspectLease(id)).await?;
        let LeaderResponse { ttl_seconds: granted_seconds, remaining_seconds, .. } = reply;
        Ok((reply.verdict() == Verdict::Yes)
            .then_some(TimeToLive { granted_seconds, remaining_seconds }))
    }

    /// The ids of the leases. The leader puts those that end soonest first.
    pub fn list_leases(&self) -> Vec<i64> {
        let mut ids = Vec::new();
        self.hub.view().leases.for_each(|id, _| ids.push(id));
        let now = now();
        ids.sort_by_cached_key(|&id| self.lessor.clock.lock().remaining(id, now));
        ids
    }

    /// Proposes expiries and checkpoints whenever this member leads. Never returns.
    pub async fn review_leases(&self) {
        let interval = self.config.heartbeat_interval.min(Duration::from_millis(100));
        loop {
            sleep(interval).await;
            while self.running_clock().is_some_and(|mut clock| clock.is_due(now())) {
                if let Err(error) = self.review_due_leases().await {
                    debug!(?error, "could not review leases");
                    break;
                }
            }
        }
    }

    async fn review_due_leases(&self) -> Result<()> {
        self.linearizable_view().await?;
        // Proposed under the lock, so that the log has the clock's decisions in their order.
        let proposed = self.running_clock().and_then(|mut clock| {
            let review = clock.review(now())?;
            Some((review.expired.len(), self.propose(Kind::ReviewLeases(review))))
        });
        let (expired, applied) = proposed.ok_or(Error::NotLeader)?;
        applied.await?;
        self.metrics.leases_expired.inc_by(expired as u64);
        Ok(())
    }

    /// The leadership is confirmed after the request arrived, so any later leader starts its
    /// clock later than the client started its own.
    pub(crate) async fn renew_as_leader(&self, id: i64) -> Result<LeaderResponse> {
        within(self.request_timeout(), async {
            self.confirm_lease(id).await?;
            let renewal = self.running_clock().map(|mut it| (it.term(), it.renew(id, now())));
            let Some((term, renewal)) = renewal else { return Ok(verdict(None)) };
            match renewal {
                Renewal::Renewed => {}
                Renewal::Checkpointed(removal) => {
                    if !self.remove_checkpoints(term, removal).await? {
                        return Ok(verdict(None));
                    }
                }
                Renewal::Unknown => return Ok(verdict(Some(false))),
                Renewal::Expired => {
                    // Whoever hears that the lease is gone must find its keys gone. If the term
                    // ends first, the lease may live on, and the next leader has to answer.
                    let is_gone = |view: &View| view.leases.get(id).is_none();
                    let view = self.hub.view_when(|it| is_gone(it) || it.applied.term > term).await;
                    return Ok(verdict(is_gone(&view).then_some(false)));
                }
            }
            self.metrics.leases_renewed.inc();
            let ttl = self.hub.view().leases.get(id).map(|lease| lease.ttl_seconds);
            Ok(LeaderResponse { ttl_seconds: ttl.unwrap_or(0), ..verdict(Some(ttl.is_some())) })
        })
        .await
    }

    pub(crate) async fn inspect_as_leader(&self, id: i64) -> Result<LeaderResponse> {
        within(self.request_timeout(), self.confirm_lease(id)).await?;
        let view = self.hub.view();
        let Some(mut clock) = self.running_clock() else { return Ok(verdict(None)) };
        Ok(match view.leases.get(id).zip(clock.remaining(id, now())) {
            Some((lease, remaining)) => LeaderResponse {
                ttl_seconds: lease.ttl_seconds,
                remaining_seconds: remaining.as_secs() as i64,
                ..verdict(Some(true))
            },
            None => verdict(Some(false)),
        })
    }

    /// Completes once a leader has confirmed its leadership, and this member has applied every
    /// grant, revocation and expiry of the lease that was committed before the call.
    async fn confirm_lease(&self, id: i64) -> Result<()> {
        let mut index = self.read_index().await?;
        if self.hub.view().applied.index >= index {
            return Ok(());
        }
        // A new leader has to apply the entries of earlier terms in any case, to start its clock.
        if self.running_clock().is_some() {
            let mut unapplied = self.lessor.unapplied.lock().await;
            let applied = self.hub.view().applied.index;
            let known = unapplied.examined.max(applied);
            if known < index {
                let entries = self.ask_driver(|reply| Request::CommittedAfter(known, reply));
                unapplied.examine(applied, entries.await?);
            }
            index = unapplied.last_change(id).map_or(0, |changed_at| changed_at.min(index));
        }
        self.hub.view_when(|view| view.applied.index >= index).await;
        Ok(())
    }

    /// Commits the clock's removals of checkpoints, through the one with this number. They need not
    /// be applied: the next leader does that before it starts its clock. Returns false if `term`
    /// ends first.
    async fn remove_checkpoints(&self, term: u64, removal: u64) -> Result<bool> {
        let clock = || self.running_clock().filter(|clock| clock.term() == term);
        let _removing = self.lessor.removing.lock().await;
        loop {
            let (count, committed) = {
                let Some(clock) = clock() else { return Ok(false) };
                let Some(review) = clock.removals_through(removal) else { return Ok(true) };
                (review.checkpoints.len(), self.commit(Kind::ReviewLeases(review)))
            };
            // In an entry of a later term the command is void.
            let is_valid = committed.await? == term;
            let Some(mut clock) = clock().filter(|_| is_valid) else { return Ok(false) };
            clock.removals_committed(count);
        }
    }

    fn running_clock(&self) -> Option<MutexGuard<'_, LeaseClock>> {
        let leadership = self.leadership();
        let clock = self.lessor.clock.lock();
        (leadership.leader == self.member_id && clock.term() == leadership.term).then_some(clock)
    }
}
