//! The leader's record of when each lease ends. The record is not replicated, but the expiries and
//! checkpoints that follow from it are.
//!
//! A new leader cannot know when a lease was last renewed, so it restarts the time of each. To keep
//! elections from prolonging a dead lease for ever, the time left is checkpointed through the log
//! once a renewal is overdue. A client that renews on time causes no writes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use chainfire_proto::internal::{LeaseRemainder, LeaseRow, ReviewLeases};

use crate::ids::Term;
use crate::store::{LeaseId, View};

const MIN_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
const MAX_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(300);
/// An expiry is proposed again after this long. That is harmless, since it cannot affect a
/// later grant of the same id.
const EXPIRY_RETRY: Duration = Duration::from_secs(3);
/// The most leases in one command. The rest wait for the next.
const REVIEW_LIMIT: usize = 1000;

/// The deadlines of all leases, during one term of this member as the leader. At other times it
/// is empty. It has no clock: each method is given the time.
pub struct ExpiryQueue {
    /// The election timeout, which is how long clients may need to find a new leader.
    grace: Duration,
    term: Term,
    /// The applied index that the queue reflects.
    as_of: u64,
    /// The time since this leadership began, less any pause of the process.
    now: Duration,
    last_read: Instant,
    timers: BTreeMap<i64, Timer>,
    /// When each lease is next due for a checkpoint or its expiry, soonest first.
    reviews: BTreeSet<(Duration, i64)>,
    /// The renewed leases whose checkpoints have yet to be removed, oldest first.
    removals: VecDeque<i64>,
    /// How many removals have committed in this term.
    removed: u64,
    /// False while the cluster is shared with etcd, which would never clear a checkpoint.
    makes_checkpoints: bool,
}

struct Timer {
    ttl: Duration,
    deadline: Duration,
    review_at: Duration,
    expired: bool,
    /// Whether a checkpoint has been proposed since the last renewal.
    is_checkpointed: bool,
    /// A renewal counts once [`ExpiryQueue::removed`] has reached this.
    removal: u64,
}

#[derive(Debug, PartialEq)]
pub enum Renewal {
    Unknown,
    /// Its expiry has been proposed.
    Expired,
    Renewed,
    /// The lease is renewed here, but until its checkpoint is removed, the next leader would end it
    /// early. See
    /// [`ExpiryQueue::removals_through`], which takes this number.
    Checkpointed(u64),
}

impl ExpiryQueue {
    pub fn new(grace: Duration, now: Instant) -> Self {
        Self {
            grace,
            term: Term(0),
            as_of: 0,
            now: Duration::ZERO,
            last_read: now,
            timers: BTreeMap::new(),
            reviews: BTreeSet::new(),
            removals: VecDeque::new(),
            removed: 0,
            makes_checkpoints: true,
        }
    }

    /// Returns the term in which this member is the leader, or term 0 while the queue is idle.
    pub fn term(&self) -> Term {
        self.term
    }

    /// Catches up with a view, in which the leases in `touched` were granted or revoked. `is_leader`
    /// says whether this member is the leader of the view's term.
    pub fn handle_applied(
        &mut self,
        view: &View,
        touched: &[LeaseId],
        is_leader: bool,
        now: Instant,
    ) {
        let term = Term(if is_leader { view.applied.term } else { 0 });
        if term != self.term {
            *self = Self { term, ..Self::new(self.grace, now) };
            if is_leader {
                view.leases.for_each(|id, lease| self.start(id.0, lease, MIN_CHECKPOINT_INTERVAL));
            }
        } else if is_leader {
            self.advance(now);
            for &LeaseId(id) in touched {
                if let Some(timer) = self.timers.remove(&id) {
                    self.reviews.remove(&(timer.review_at, id));
                }
                if let Some(lease) = view.leases.get(id) {
                    self.start(id, lease, overdue_after(ttl(lease)));
                }
            }
        }
        self.as_of = view.applied.index;
        self.makes_checkpoints = view.mixed.is_none();
    }

    pub fn renew(&mut self, id: i64, now: Instant) -> Renewal {
        self.advance(now);
        let Some(timer) = self.timers.get_mut(&id) else { return Renewal::Unknown };
        if timer.expired {
            return Renewal::Expired;
        }
        timer.deadline = self.now + timer.ttl;
        if std::mem::take(&mut timer.is_checkpointed) {
            self.removals.push_back(id);
            timer.removal = self.removed + self.removals.len() as u64;
        }
        let (removal, review_in) = (timer.removal, overdue_after(timer.ttl));
        self.schedule(id, review_in);
        if removal > self.removed { Renewal::Checkpointed(removal) } else { Renewal::Renewed }
    }

    /// The next command that removes checkpoints, unless the removal with this number has
    /// committed. Report its commit to [`Self::removals_committed`] before asking for another.
    pub fn removals_through(&self, removal: u64) -> Option<ReviewLeases> {
        let ids = self.removals.iter().take(REVIEW_LIMIT);
        let checkpoints = ids.map(|&id| LeaseRemainder { id, remaining_millis: 0 });
        (removal > self.removed)
            .then(|| ReviewLeases { checkpoints: checkpoints.collect(), ..self.empty_review() })
    }

    /// Records that the oldest `count` removals have committed in this queue's term.
    pub fn removals_committed(&mut self, count: usize) {
        self.removals.drain(..count);
        self.removed += count as u64;
    }

    pub fn remaining(&mut self, id: i64, now: Instant) -> Option<Duration> {
        self.advance(now);
        Some(self.timers.get(&id)?.deadline.saturating_sub(self.now))
    }

    /// Whether [`Self::review`] has anything to look at. Call it often, since a gap longer than
    /// the grace period is taken for a pause of the process.
    pub fn is_due(&mut self, now: Instant) -> bool {
        self.advance(now);
        self.reviews.first().is_some_and(|&(at, _)| at <= self.now)
    }

    /// The expiries and checkpoints to propose now.
    pub fn review(&mut self, now: Instant) -> Option<ReviewLeases> {
        let mut review = self.empty_review();
        while review.expired.len() + review.checkpoints.len() < REVIEW_LIMIT && self.is_due(now) {
            let &(_, id) = self.reviews.first()?;
            let timer = self.timers.get_mut(&id)?;
            let remaining = timer.deadline.saturating_sub(self.now);
            let review_in = if remaining.is_zero() && self.now >= self.grace {
                timer.expired = true;
                review.expired.push(id);
                EXPIRY_RETRY
            } else if !self.makes_checkpoints {
                timer.ttl.max(MIN_CHECKPOINT_INTERVAL)
            } else {
                timer.is_checkpointed = true;
                let remaining_millis = remaining.as_millis() as u64 + 1;
                review.checkpoints.push(LeaseRemainder { id, remaining_millis });
                checkpoint_interval(timer.ttl)
            };
            self.schedule(id, review_in);
        }
        (review != self.empty_review()).then_some(review)
    }

    fn start(&mut self, id: i64, lease: &LeaseRow, review_in: Duration) {
        let (remaining, is_checkpointed) = match lease.remaining_millis {
            0 => (ttl(lease), false),
            millis => (Duration::from_millis(millis), true),
        };
        let (ttl, deadline, review_at) = (ttl(lease), self.now + remaining, Duration::ZERO);
        let timer = Timer { ttl, deadline, review_at, expired: false, is_checkpointed, removal: 0 };
        self.timers.insert(id, timer);
        self.schedule(id, review_in);
    }

    /// Sets a lease's next review, which is at its end if that comes sooner.
    fn schedule(&mut self, id: i64, review_in: Duration) {
        let Some(timer) = self.timers.get_mut(&id) else { return };
        self.reviews.remove(&(timer.review_at, id));
        timer.review_at = self.now + review_in;
        if !timer.expired {
            timer.review_at = timer.review_at.min(timer.deadline.max(self.grace));
        }
        self.reviews.insert((timer.review_at, id));
    }

    /// Nobody could renew while this process was paused, so that time counts against no lease.
    fn advance(&mut self, now: Instant) {
        self.now += now.saturating_duration_since(self.last_read).min(self.grace);
        self.last_read = self.last_read.max(now);
    }

    fn empty_review(&self) -> ReviewLeases {
        ReviewLeases { term: self.term.0, as_of: self.as_of, ..Default::default() }
    }
}

fn ttl(lease: &LeaseRow) -> Duration {
    Duration::from_secs(lease.ttl_seconds.max(0) as u64)
}

/// Clients renew after a third of the TTL, so by half of it they are late.
fn overdue_after(ttl: Duration) -> Duration {
    ttl / 2
}

fn checkpoint_interval(ttl: Duration) -> Duration {
    (ttl / 10).clamp(MIN_CHECKPOINT_INTERVAL, MAX_CHECKPOINT_INTERVAL)
}

#[cfg(test)]
mod tests {
    use chainfire_proto::internal::command::Kind;

    use super::*;
    use crate::store::testing::{TestStore, grant};

    const SECOND: Duration = Duration::from_secs(1);

    /// A leader with one lease, of id 1.
    struct Leader {
        store: TestStore,
        clock: ExpiryQueue,
        now: Instant,
    }

    impl Leader {
        fn with_lease(ttl: i64) -> Self {
            let now = Instant::now();
            let mut leader =
                Self { store: TestStore::new(), clock: ExpiryQueue::new(SECOND, now), now };
            leader.elect();
            leader.commit(grant(1, ttl));
            leader
        }

        fn commit(&mut self, kind: Kind) {
            self.store.apply(kind).unwrap();
            let touched = self.store.machine.take_effects().leases;
            self.clock.handle_applied(self.store.view(), &touched, true, self.now);
        }

        fn elect(&mut self) {
            self.store.term += 1;
            self.commit(Kind::Alarm(Default::default()));
        }

        /// Returns whether the lease is still there.
        fn run(&mut self, tenths: u32) -> bool {
            for _ in 0..tenths {
                self.now += SECOND / 10;
                if let Some(review) = self.clock.review(self.now) {
                    self.commit(Kind::ReviewLeases(review));
                }
            }
            self.store.view().leases.get(1).is_some()
        }
    }

    #[test]
    fn a_lease_ends_on_time_and_timely_renewals_write_nothing() {
        let mut leader = Leader::with_lease(6);
        let applied = leader.store.view().applied;
        for _ in 0..5 {
            assert!(leader.run(29));
            assert_eq!(leader.clock.renew(1, leader.now), Renewal::Renewed);
        }
        assert_eq!(leader.store.view().applied, applied);
        assert!(leader.run(59));
        assert!(!leader.run(1));
    }

    #[test]
    fn elections_neither_keep_a_dead_lease_nor_end_it_early() {
        let mut leader = Leader::with_lease(20);
        let terms = (1..100).find(|_| {
            leader.elect();
            !leader.run(15)
        });
        // Each term of 1.5 s checkpoints its first second.
        assert_eq!(terms, Some(20));
    }

    #[test]
    fn a_checkpoint_must_be_removed_before_a_renewal_counts() {
        let mut leader = Leader::with_lease(10);
        assert!(leader.run(80));
        for _ in 0..2 {
            assert_eq!(leader.clock.renew(1, leader.now), Renewal::Checkpointed(1));
        }
        leader.commit(Kind::ReviewLeases(leader.clock.removals_through(1).unwrap()));
        leader.clock.removals_committed(1);
        assert_eq!(leader.clock.removals_through(1), None);
        assert_eq!(leader.clock.renew(1, leader.now), Renewal::Renewed);
        leader.elect();
        assert!(leader.run(99));
    }

    #[test]
    fn renewals_share_one_removal_of_their_checkpoints() {
        let mut leader = Leader::with_lease(10);
        (2..=3).for_each(|id| leader.commit(grant(id, 10)));
        assert!(leader.run(60));
        let renewals = [1, 2].map(|id| leader.clock.renew(id, leader.now));
        assert_eq!(renewals, [1, 2].map(Renewal::Checkpointed));
        let removal = leader.clock.removals_through(1).unwrap();
        assert_eq!(leader.clock.renew(3, leader.now), Renewal::Checkpointed(3));
        leader.clock.removals_committed(removal.checkpoints.len());
        assert_eq!(leader.clock.removals_through(2), None);
        let rest = leader.clock.removals_through(3).unwrap().checkpoints;
        assert_eq!(rest, [LeaseRemainder { id: 3, remaining_millis: 0 }]);
    }

    #[test]
    fn a_pause_costs_a_lease_at_most_the_grace_period() {
        let mut leader = Leader::with_lease(5);
        leader.now += 60 * SECOND;
        assert_eq!(leader.clock.remaining(1, leader.now), Some(4 * SECOND));
    }

    #[test]
    fn an_expiry_cannot_be_undone_and_spares_a_new_lease_of_the_same_id() {
        let mut leader = Leader::with_lease(2);
        assert!(leader.run(19));
        let expiry = leader.clock.review(leader.now + SECOND).unwrap();
        assert_eq!(leader.clock.renew(1, leader.now), Renewal::Expired);
        leader.commit(Kind::RevokeLease(1));
        leader.commit(grant(1, 2));
        leader.commit(Kind::ReviewLeases(expiry));
        assert_eq!(leader.clock.renew(1, leader.now), Renewal::Renewed);
    }
}
