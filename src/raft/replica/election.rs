//! When to campaign, and fast failover.
//!
//! A follower waits for a whole election timeout because a silent leader may only be slow. A closed
//! connection followed by a refused one is better evidence that the leader is dead, so the follower
//! then waits only until a heartbeat is overdue. That skips nothing but waiting. It must still win
//! a pre-vote, which a member grants only if it too has given up on the leader, and any message
//! from the leader resets the timer.

use raft_rs::{INVALID_ID, Raft, StateRole};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::log_cache::LogCache;
use super::settings::Settings;
use crate::store::Members;

/// After this many ticks without a message from a leader that seems dead, a member will vote for
/// another. The first campaign begins one tick later, when two whole heartbeat intervals have passed.
const FAST_FAILOVER_TICKS: usize = 2;
/// A member that declines leadership leaves the others this many election timeouts to elect one.
const LAST_RESORT_ELECTION_TIMEOUTS: usize = 3;

/// Replaces raft-rs's randomized election timeout, which cannot be seeded.
pub struct ElectionTimer {
    /// The number of ticks without a message from the leader at which this member campaigns.
    campaign_after: usize,
    /// How long a member that declines leadership has waited for another to be elected.
    leaderless_ticks: usize,
    random: StdRng,
}

impl ElectionTimer {
    pub fn new(settings: &Settings) -> Self {
        let random = StdRng::seed_from_u64(settings.seed);
        Self { campaign_after: settings.election_ticks, leaderless_ticks: 0, random }
    }

    /// Sets raft-rs's timer. Call it before each of raft-rs's ticks.
    pub fn set(
        &mut self,
        raft: &mut Raft<LogCache>,
        members: &Members,
        is_bound_by_leader_lease: bool,
        seems_dead: impl Fn(u64) -> bool,
    ) {
        let timeout = raft.election_timeout();
        if raft.election_elapsed == 0 {
            self.campaign_after = self.random.gen_range(timeout..2 * timeout);
        }
        // Fast failover needs pre-votes, or one mistaken member could raise the term.
        if raft.pre_vote
            && raft.state == StateRole::Follower
            && (FAST_FAILOVER_TICKS..timeout).contains(&(raft.election_elapsed + 1))
            && seems_dead(raft.leader_id)
        {
            // The voters campaign in order of id, one tick apart, so as not to split the vote.
            let candidates = members.voters().filter(|voter| voter.id != raft.leader_id);
            let ahead = candidates.filter(|voter| voter.id < raft.id).count();
            raft.election_elapsed = timeout - 1;
            self.campaign_after = (timeout + 1 + ahead).min(2 * timeout - 1);
        }
        if is_bound_by_leader_lease && raft.state != StateRole::Leader {
            raft.election_elapsed =
                raft.election_elapsed.min(self.campaign_after.saturating_sub(2));
        }
        raft.set_randomized_election_timeout(self.campaign_after);
    }

    /// Takes the place of raft-rs's tick on a member that declines leadership. The time since the
    /// last message from the leader still counts, since a member grants no vote within an election
    /// timeout of one.
    ///
    /// Returns whether the member should campaign after all. If its log is the longest of a bare
    /// quorum, no other member can win until it has passed that log on.
    pub fn tick_while_declining(&mut self, raft: &mut Raft<LogCache>) -> bool {
        let timeout = raft.election_timeout();
        raft.election_elapsed = (raft.election_elapsed + 1).min(timeout);
        let has_leader = raft.leader_id != INVALID_ID && raft.election_elapsed < timeout;
        let ticks = if has_leader { 0 } else { self.leaderless_ticks + 1 };
        let is_due = ticks >= LAST_RESORT_ELECTION_TIMEOUTS * timeout;
        self.leaderless_ticks = if is_due { 0 } else { ticks };
        is_due
    }
}
