//! When to stand for election.
//!
//! A follower waits out an election timeout because silence proves nothing. A closed connection
//! and then a refused one are better evidence, so with those it waits only until a heartbeat is
//! overdue. All that this skips is waiting: it must still win a pre-vote, which a member grants
//! only if it too has given the leader up, and one word from the leader starts the wait afresh.

use raft_rs::StateRole;
use rand::Rng;

use super::Replica;

/// After this many ticks of silence from a leader that seems dead, a member will vote for another.
/// The first to ask does so a tick later, by when the silence has lasted two heartbeat intervals.
const MOURNING_TICKS: usize = 2;

impl Replica {
    /// To be called before each of raft's ticks. Its own timeouts would follow from no seed.
    pub(super) fn set_election_timer(&mut self, seems_dead: impl Fn(u64) -> bool) {
        let raft = &mut self.node.raft;
        let timeout = raft.election_timeout();
        if raft.election_elapsed == 0 {
            self.campaign_after = self.random.gen_range(timeout..2 * timeout);
        }
        // Without a pre-vote, one mistaken member could raise the term.
        if raft.pre_vote
            && raft.state == StateRole::Follower
            && (MOURNING_TICKS..timeout).contains(&(raft.election_elapsed + 1))
            && seems_dead(raft.leader_id)
        {
            // They stand in order of id, a tick apart, so as not to split the vote.
            let rivals = self.members.voters().filter(|voter| voter.id != raft.leader_id);
            let ahead = rivals.filter(|voter| voter.id < raft.id).count();
            raft.election_elapsed = timeout - 1;
            self.campaign_after = (timeout + 1 + ahead).min(2 * timeout - 1);
        }
        if self.abstains && raft.state != StateRole::Leader {
            raft.election_elapsed =
                raft.election_elapsed.min(self.campaign_after.saturating_sub(2));
        }
        raft.set_randomized_election_timeout(self.campaign_after);
    }

    pub(super) fn lead_if_alone(&mut self) {
        if self.is_sole_voter() && !self.leads() && self.may_campaign() {
            let _ = self.node.campaign();
        }
    }

    /// raft insists that a new leader's log is on disk, and that its unapplied part is readable.
    pub(super) fn may_campaign(&self) -> bool {
        let log = &self.node.raft.raft_log;
        self.installing.is_none() && log.persisted == log.last_index() && self.writes.is_empty()
    }
}
