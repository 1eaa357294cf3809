//! Renewing and expiring leases, which only a leader that has confirmed its leadership may do.

use std::time::Duration;

use chainfire_proto::internal::LeaderReply;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::leader_reply::Verdict;
use chainfire_proto::internal::leader_request::Kind as Question;
use parking_lot::MutexGuard;
use tracing::debug;

use super::clock::{now, sleep};
use super::handle::{verdict, within};
use super::{Consensus, Error, Result};
use crate::state::{LeaseClock, Refusal, Renewal};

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
        let LeaderReply { ttl_seconds: granted_seconds, remaining_seconds, .. } = reply;
        Ok((reply.verdict() == Verdict::Yes)
            .then_some(TimeToLive { granted_seconds, remaining_seconds }))
    }

    /// The ids of the leases. The leader puts those that end soonest first.
    pub fn list_leases(&self) -> Vec<i64> {
        let mut ids = Vec::new();
        self.hub.view().leases.for_each(|id, _| ids.push(id));
        let now = now();
        ids.sort_by_cached_key(|&id| self.lease_clock.lock().remaining(id, now));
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
    pub(super) async fn renew_as_leader(&self, id: i64) -> Result<LeaderReply> {
        let view = self.linearizable_view().await?;
        let (renewal, removing) = {
            let Some(mut clock) = self.running_clock() else { return Ok(verdict(None)) };
            let renewal = clock.renew(id, now());
            let removing = match &renewal {
                Renewal::Checkpointed { removal, .. } => {
                    Some(self.propose(Kind::ReviewLeases(removal.clone())))
                }
                _ => None,
            };
            (renewal, removing)
        };
        if let Some(removing) = removing {
            match removing.await {
                Err(Error::Refused(Refusal::StaleTerm)) => return Ok(verdict(None)),
                outcome => outcome?,
            };
        }
        match renewal {
            Renewal::Renewed => {}
            Renewal::Checkpointed { removal, receipt } => {
                self.lease_clock.lock().checkpoint_removed(id, &removal, receipt, &self.hub.view());
            }
            Renewal::Unknown => return Ok(verdict(Some(false))),
            Renewal::Expired => {
                // Whoever hears that the lease is gone must find its keys gone. If the term ends
                // first, the lease may live on, and the next leader has to answer.
                let settled = self.hub.view_when(|later| {
                    later.leases.get(id).is_none() || later.applied.term != view.applied.term
                });
                let settled = within(self.request_timeout(), async { Ok(settled.await) }).await?;
                return Ok(verdict(settled.leases.get(id).is_none().then_some(false)));
            }
        }
        self.metrics.leases_renewed.inc();
        let ttl = self.hub.view().leases.get(id).map(|lease| lease.ttl_seconds);
        Ok(LeaderReply { ttl_seconds: ttl.unwrap_or(0), ..verdict(Some(ttl.is_some())) })
    }

    pub(super) async fn inspect_as_leader(&self, id: i64) -> Result<LeaderReply> {
        let view = self.linearizable_view().await?;
        let Some(mut clock) = self.running_clock() else { return Ok(verdict(None)) };
        Ok(match view.leases.get(id).zip(clock.remaining(id, now())) {
            Some((lease, remaining)) => LeaderReply {
                ttl_seconds: lease.ttl_seconds,
                remaining_seconds: remaining.as_secs() as i64,
                ..verdict(Some(true))
            },
            None => verdict(Some(false)),
        })
    }

    fn running_clock(&self) -> Option<MutexGuard<'_, LeaseClock>> {
        let leadership = self.leadership();
        let clock = self.lease_clock.lock();
        (leadership.leader == self.member_id && clock.runs_in(leadership.term)).then_some(clock)
    }
}
